"""The types of the configuration in conf/."""

import functools
import operator
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, make_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin

from hydra import compose, initialize_config_dir
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import MISSING, DictConfig

from risa_torch.datasets import Design
from risa_torch.sweep import methods
from risa_torch.sweep.designs.credit import GermanCredit
from risa_torch.sweep.designs.table import Table
from risa_torch.sweep.designs.trial import Trial
from risa_torch.sweep.own_code import replaced

# A wheel holds the checkout's conf/ beside this file.
_INSTALLED = Path(__file__).resolve().with_name("conf")
CONF = _INSTALLED if _INSTALLED.is_dir() else _INSTALLED.parents[2] / "conf"
EMPTY = "base_empty"  # a configuration into which one design or method can be loaded
_HYDRAS_GROUPS = ("output", "help", "hydra_help", "hydra_logging", "job_logging")

# A YAML file takes on a type by listing its name under `defaults`.
KINDS: dict[str, dict[str, type]] = {
    "design": {
        "base_simulation": Design,
        "base_german_credit": GermanCredit,
        "base_table": Table,
        "base_trial": Trial,
    },
    "method": {
        "base_risa": methods.PublishedRISA,
        "base_bj": methods.BJADMM,
        "base_risa_oracle": methods.RISAOracle,
        "base_bj_oracle": methods.BJOracle,
        "base_default": methods.Default,
    },
}


@dataclass
class Study:
    """Every design is crossed with every method and with the levels of each axis in ``vary``.

    An axis is either ``field: [values]`` or ``name: {label: {field: value, ...}, ...}``.
    """

    designs: list[str] = MISSING
    methods: list[str] = field(default_factory=lambda: ["default"])
    vary: dict[str, Any] = field(default_factory=dict)


@dataclass
class Device:
    """``name`` is a torch device, such as ``cpu``, ``cuda`` or ``cuda:1``."""

    name: str = "cpu"


@dataclass
class Config:
    """The whole configuration. conf/config.yaml holds the defaults."""

    study: Study = field(default_factory=Study)
    design: Any = MISSING
    method: Any = None
    device: Device = field(default_factory=Device)
    replications: int = MISSING
    seed: int = MISSING
    batch_size: int = MISSING
    results: str = MISSING


def _with_lists(annotation: Any) -> Any:
    """OmegaConf knows ``list`` but not ``Sequence``, and in a nested list it takes no int for a float."""
    if annotation == Sequence[Sequence[float]]:
        return list[Any]
    origin, inner = get_origin(annotation), tuple(map(_with_lists, get_args(annotation)))
    if origin is UnionType:
        return functools.reduce(operator.or_, inner)
    return annotation if origin is None else (list if origin is Sequence else origin)[inner]


def _schema(kind: type) -> type:
    """The fields of the dataclass ``kind``, all unset, so that what a user has set can be told apart."""
    target: Any = ("_target_", str, f"{kind.__module__}.{kind.__name__}")
    unset: list[Any] = [(item.name, _with_lists(item.type), MISSING) for item in fields(kind)]
    return make_dataclass(kind.__name__, [target, *unset])


@functools.cache
def register() -> None:
    """Make the types known to Hydra."""
    store = ConfigStore.instance()
    store.store("base_config", Config)
    # A design may override the study. Hydra's own files would take half the time, and are not needed.
    idle = [{f"override hydra/{name}": None} for name in _HYDRAS_GROUPS]
    store.store(EMPTY, {"defaults": [{"study": None}, "_self_", *idle]})
    for group, kinds in KINDS.items():
        for name, kind in kinds.items():
            store.store(name, _schema(kind), group=group)


class _OwnFolders(SearchPathPlugin):
    """What ``--config-dir`` is to Hydra's entry point, for its ``compose``."""

    folders: Sequence[str] = ()

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for folder in self.folders:
            search_path.append("command-line", f"file://{folder}")


@contextmanager
def composing(folder: str | Path = CONF, own: Sequence[str] = ()) -> Iterator[None]:
    """Let ``hydra.compose`` read the configuration in ``folder``, and then in the user's ``own`` folders."""
    register()
    composed.cache_clear()
    Plugins.instance().register(_OwnFolders)
    with replaced(_OwnFolders, "folders", own), initialize_config_dir(str(folder), version_base="1.3"):
        yield


@functools.lru_cache(maxsize=64)
def composed(name: str, *overrides: str) -> DictConfig:
    """``hydra.compose``, which is slow, once for each design or method that the jobs share."""
    return compose(name, list(overrides), return_hydra_config=True)
