"""Expand a configuration into cells: one design and one method, with every setting fixed."""

import itertools
import json
import math
from collections.abc import Collection
from dataclasses import MISSING, asdict, dataclass, fields, is_dataclass
from typing import Any

from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from risa_torch.datasets import Design
from risa_torch.errors import InputError
from risa_torch.sweep.batch import Dataset
from risa_torch.sweep.config import EMPTY, KINDS, composed
from risa_torch.sweep.designs.table import Table
from risa_torch.sweep.designs.trial import Trial
from risa_torch.sweep.methods import Default, PublishedRISA, RISAOracle
from risa_torch.sweep.own_code import imported

PARTS = ("design", "method")
MOST_CELLS = 10_000  # Each is composed and checked before the sweep starts, and is a row of its summary.
Level = tuple[str, str, dict[str, Any]]  # the axis, the label, and the fields that it sets


@dataclass(frozen=True)
class Cell:
    """``labels`` holds the design's name, the level of each axis, and the method's name."""

    labels: dict[str, str]
    design: Any
    method: Any
    seed: int

    @property
    def settings(self) -> dict[str, Any]:
        """All that decides the cell's rows, defaults included, as JSON would give it back."""
        parts = {"design": self.design, "method": self.method}
        described = {
            name: {"kind": type(part).__name__, **(getattr(part, "stored_settings", None) or asdict(part))}
            for name, part in parts.items()
        }
        return json.loads(json.dumps({**described, "seed": self.seed}))

    def sample(self, replication: int) -> Any:
        """A ``Sample`` or a ``Dataset``."""
        return self.design.sample([self.seed, replication])

    def check(self) -> None:
        """Stop before any work if the design lacks its file, say, or the method cannot fit its data."""
        if not callable(getattr(self.design, "sample", None)) or not callable(self.method):
            raise InputError("A design needs a method sample(seed), and a method needs __call__(batch).")
        dataset = Dataset.of(self.sample(0))
        if hasattr(self.method, "check"):
            self.method.check(dataset)


def check_count(cells: int) -> None:
    if cells > MOST_CELLS:
        raise InputError(
            f"The sweep has more than {MOST_CELLS:,} combinations of values, which is the limit. Give fewer "
            "values, or split the sweep among several commands."
        )


def typed_values(config: DictConfig) -> dict[str, str]:
    """What the command line sets, by key."""
    parts = (text.partition("=") for text in config.hydra.overrides.task)
    return {key.lstrip("+"): value for key, _, value in parts}


def expand(config: DictConfig) -> list[Cell]:
    """The cells of ``config.study``, where ``config`` is ``composed``.

    A chosen ``design`` or ``method`` replaces the study's list. A field that the command line sets is not
    varied.
    """
    chosen = config.hydra.runtime.choices
    try:
        if OmegaConf.is_missing(config.design, "rho"):
            changes = _set_fields(config.design)
            designs = {name: OmegaConf.merge(_load("design", name), changes) for name in config.study.designs}
        else:
            designs = {chosen["design"]: config.design}
        if config.method is None:
            methods = {name: _load("method", name) for name in config.study.methods}
        else:
            methods = {chosen["method"]: config.method}
        axes = _axes(config.study.vary, [*designs.values(), *methods.values()])
        cells: list[Cell] = []
        for names in itertools.product(designs, methods):
            pair = designs[names[0]], methods[names[1]]
            opened = _open_axes(axes, names, *pair, typed_values(config))
            check_count(len(cells) + math.prod(map(len, opened)))
            cells += [_cell(names, *pair, levels, config.seed) for levels in itertools.product(*opened)]
        return cells
    except (OmegaConfBaseException, HydraException) as error:
        raise InputError(f"The study's configuration is faulty: {error}") from None


def _load(group: str, name: str) -> DictConfig:
    return composed(EMPTY, f"+{group}={name}")[group]


def _set_fields(node: Any) -> dict[str, Any]:
    plain: Any = OmegaConf.to_container(node, resolve=True)
    return {name: value for name, value in plain.items() if value != "???" and name != "_target_"}


def _kind(node: Any) -> Any:
    kind = imported("_target_", node["_target_"]) if "_target_" in node else None
    if not is_dataclass(kind):
        raise InputError(
            f"The file that sets {sorted(_set_fields(node))} has no type: list another design or method "
            "under `defaults`, or set _target_ to a dataclass."
        )
    return kind


def _names(kind: Any) -> set[str]:
    return {item.name for item in fields(kind)}


def _axes(vary: DictConfig, nodes: list[Any]) -> list[list[Level]]:
    kinds = [*map(_kind, nodes), *KINDS["design"].values(), *KINDS["method"].values()]
    known, axes = set().union(*map(_names, kinds)), []
    for axis, given in _with_dots(_set_fields(vary)).items():
        levels = (
            {value: {axis: value} for value in map(_hashable, given)} if isinstance(given, list) else given
        )
        if not (levels and isinstance(levels, dict) and all(isinstance(v, dict) for v in levels.values())):
            raise InputError(f"study.vary.{axis} is {given!r}: give [values] or {{label: {{field: value}}}}.")
        levels = {label: _with_dots(level) for label, level in levels.items()}
        named = {name for level in levels.values() for name in level}
        if unknown := named - known - {f"{part}.{name}" for part in PARTS for name in known}:
            raise InputError(f"study.vary sets {sorted(unknown)}: choose among {', '.join(sorted(known))}.")
        axes.append([(axis, str(label), level) for label, level in levels.items()])
    return axes


def _with_dots(node: dict[str, Any]) -> dict[str, Any]:
    """``{method: {errors: …}}``, as the command line nests it, becomes ``{method.errors: …}``."""
    flat: dict[str, Any] = {}
    for name, value in node.items():
        is_nested = (
            name in PARTS and isinstance(value, dict) and not any(isinstance(v, dict) for v in value.values())
        )
        flat |= {f"{name}.{key}": inner for key, inner in value.items()} if is_nested else {name: value}
    return flat


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _keys_by_name(design: Any, method: Any) -> dict[str, list[str]]:
    """For each name that ``study.vary`` may use with this pair, the keys that it sets, such as ``design.n``.

    ``RISAModel`` has settings, such as ``errors`` and ``start``, that mean something else in a design or in
    the paper's methods. Only ``method.NAME`` reaches those.
    """
    names = {part: _names(_kind(node)) for part, node in zip(PARTS, (design, method), strict=True)}
    taken: set[str] = set()
    if issubclass(_kind(method), Default):
        taken = (names["design"] | _names(Design) | _names(PublishedRISA)) - {"tau", "n_groups"}
    keys: dict[str, list[str]] = {}
    for part in PARTS:
        for name in names[part]:
            key = f"{part}.{name}"
            keys[key] = [key]
            if part == "design" or name not in taken:
                keys.setdefault(name, []).append(key)
    return keys


def _open_axes(
    axes: list[list[Level]], names: tuple[str, str], design: Any, method: Any, typed: Collection[str]
) -> list[list[Level]]:
    """Leave out levels with a field that this pair lacks, and axes over a field that it has fixed.

    A file may fix a field to which the study gives one value. Only the command line may remove a real axis.
    The levels that remain name their fields in full, as in ``design.n``.
    """
    keys = _keys_by_name(design, method)
    fixed = {
        f"{part}.{key}": f"{part} {name!r}"
        for part, name, node in zip(PARTS, names, (design, method), strict=True)
        for key, value in _set_fields(node).items()
        if not isinstance(value, dict)
    }
    opened = []
    for axis in axes:
        levels = [
            (title, label, {key: value for name, value in level.items() for key in keys[name]})
            for title, label, level in axis
            if level.keys() <= keys.keys()
        ]
        clashes = [key for _, _, level in levels for key in level if key in fixed]
        if levels and not clashes:
            opened.append(levels)
        elif len(levels) > 1 and not any(key in typed for key in clashes):
            raise InputError(
                f"The file of the {fixed[clashes[0]]} sets {clashes[0]}, which the study varies in its axis "
                f"{axis[0][0]!r}. Remove it from the file, or drop the axis by adding {clashes[0]}=VALUE."
            )
    return opened


def _cell(names: tuple[str, str], design: Any, method: Any, levels: tuple[Level, ...], seed: int) -> Cell:
    labels = {"design": names[0], **{axis: label for axis, label, _ in levels}, "method": names[1]}
    changes = {key: value for _, _, level in levels for key, value in level.items()}
    built = _build("design", design, changes)
    # The paper's model has no intercept, which suits only its own designs. Elsewhere time has a unit.
    is_papers = issubclass(_kind(method), PublishedRISA | RISAOracle)
    if is_papers and isinstance(built, Trial | Table) and "fit_intercept" not in _set_fields(method):
        changes = {"method.fit_intercept": True} | changes
    return Cell(labels, built, _build("method", method, changes), seed)


def _build(part: str, node: Any, changes: dict[str, Any]) -> Any:
    kind = _kind(node)
    own = {key.partition(".")[2]: value for key, value in changes.items() if key.startswith(f"{part}.")}
    with open_dict(node):  # A user's file need not list every field of its class.
        given = _set_fields(OmegaConf.merge(node, own))
    needed = [
        item.name for item in fields(kind) if item.init and item.default is item.default_factory is MISSING
    ]
    if unset := [f"{part}.{name}=..." for name in needed if name not in given]:
        raise InputError(f"The {part} lacks settings that have no default. Add {' '.join(unset)}")
    try:
        return kind(**given)
    except TypeError as error:
        raise InputError(f"{error}. Its fields are {', '.join(sorted(_names(kind)))}.") from None
