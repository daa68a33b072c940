"""Expand a configuration into cells: one design and one method, with every setting fixed."""

import itertools
import json
from dataclasses import asdict, dataclass, fields, is_dataclass
from typing import Any

from hydra import compose
from hydra.errors import HydraException
from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from experiments.studies.config import KINDS
from risa_torch.errors import InputError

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
        described = {name: {"kind": type(part).__name__, **asdict(part)} for name, part in parts.items()}
        return json.loads(json.dumps({**described, "seed": self.seed}))


def expand(config: DictConfig, design_name: str = "design", method_name: str = "method") -> list[Cell]:
    """The cells of ``config.study``. Hydra must be initialised.

    A chosen ``design`` or ``method`` replaces the study's list and goes by the name given here. A
    field that either of them sets is not varied.
    """
    try:
        if OmegaConf.is_missing(config.design, "rho"):
            changes = _set_fields(config.design)
            designs = {name: OmegaConf.merge(_load("design", name), changes) for name in config.study.designs}
        else:
            designs = {design_name: config.design}
        if config.method is None:
            methods = {name: _load("method", name) for name in config.study.methods}
        else:
            methods = {method_name: config.method}
        axes = _axes(config.study.vary, [*designs.values(), *methods.values()])
        return [
            _cell(names, design, method, levels, config.seed)
            for *names, design, method in _pairs(designs, methods)
            for levels in itertools.product(*_open_axes(axes, design, method))
        ]
    except (OmegaConfBaseException, HydraException) as error:
        raise InputError(f"The study's configuration is faulty: {error}") from None


def _pairs(designs: dict[str, Any], methods: dict[str, Any]) -> list[tuple[Any, ...]]:
    return [(d, m, designs[d], methods[m]) for d in designs for m in methods]


def _load(group: str, name: str) -> DictConfig:
    return compose(overrides=[f"+{group}={name}"])[group]


def _set_fields(node: Any) -> dict[str, Any]:
    plain: Any = OmegaConf.to_container(node, resolve=True)
    return {name: value for name, value in plain.items() if value != "???" and name != "_target_"}


def _kind(node: Any) -> Any:
    try:
        kind = get_object(node["_target_"]) if "_target_" in node else None
    except ImportError as error:
        raise InputError(f"_target_ cannot be imported. {error}") from None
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
    for axis, given in _set_fields(vary).items():
        levels = (
            {value: {axis: value} for value in map(_hashable, given)} if isinstance(given, list) else given
        )
        if not (levels and isinstance(levels, dict) and all(isinstance(v, dict) for v in levels.values())):
            raise InputError(f"study.vary.{axis} is {given!r}: give [values] or {{label: {{field: value}}}}.")
        if unknown := {name for level in levels.values() for name in level} - known:
            raise InputError(f"study.vary sets {sorted(unknown)}: choose among {', '.join(sorted(known))}.")
        axes.append([(axis, str(label), level) for label, level in levels.items()])
    return axes


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _open_axes(axes: list[list[Level]], design: Any, method: Any) -> list[list[Level]]:
    """Leave out levels with a field that this pair lacks, and axes over a field that it has fixed."""
    names = _names(_kind(design)) | _names(_kind(method))
    given = _set_fields(design) | _set_fields(method)
    fixed = {name for name, value in given.items() if not isinstance(value, dict)}
    free = [axis for axis in axes if not any(fixed & level.keys() for _, _, level in axis)]
    return [kept for axis in free if (kept := [level for level in axis if level[2].keys() <= names])]


def _cell(names: list[str], design: Any, method: Any, levels: tuple[Level, ...], seed: int) -> Cell:
    labels = {"design": names[0], **{axis: label for axis, label, _ in levels}, "method": names[1]}
    changes = {name: value for _, _, level in levels for name, value in level.items()}
    return Cell(labels, _build(design, changes), _build(method, changes), seed)


def _build(node: Any, changes: dict[str, Any]) -> Any:
    kind = _kind(node)
    own = {name: value for name, value in changes.items() if name in _names(kind)}
    try:
        return kind(**_set_fields(OmegaConf.merge(node, own)))
    except TypeError as error:
        raise InputError(f"{error}. Its fields are {', '.join(sorted(_names(kind)))}.") from None
