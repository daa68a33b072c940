"""All the jobs of a sweep, composed and checked before the first one starts."""

from dataclasses import dataclass, fields
from pathlib import Path

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig

from risa_torch.errors import InputError
from risa_torch.inputs.checks import whole_number
from risa_torch.sweep.cells import PARTS, Cell, expand
from risa_torch.sweep.config import Config, Device, Study
from risa_torch.sweep.runner import Work, check_device, missing_work


@dataclass(frozen=True)
class Job:
    """One combination of the swept values."""

    overrides: dict[str, str]  # as they were typed, by key
    cells: list[Cell]
    results: Path
    replications: int
    batch_size: int
    device: str


@dataclass(frozen=True)
class Plan:
    jobs: list[Job]
    overrides: list[str]  # for Hydra
    is_multirun: bool
    launcher: str  # the name of its class

    @classmethod
    def of(cls, hydra: Hydra, config_name: str, overrides: list[str], multirun: bool) -> "Plan":
        overrides = _with_a_method(hydra, config_name, overrides)
        multirun = multirun or hydra.get_mode(config_name, overrides) == RunMode.MULTIRUN
        whole = hydra.compose_config(config_name, overrides, RunMode.MULTIRUN if multirun else RunMode.RUN)
        configs = [whole]
        if multirun:
            configs = [
                hydra.config_loader.load_sweep_config(whole, one) for one in _combinations(hydra, whole)
            ]
        launcher = whole.hydra.launcher._target_.rpartition(".")[2] if multirun else "BasicLauncher"
        jobs = [_job(config) for config in configs]
        if launcher in ("BasicLauncher", "JoblibLauncher", "LocalLauncher"):  # Others run on other machines.
            for device in {job.device for job in jobs}:
                check_device(device)
        for job in jobs:
            for cell in job.cells:
                cell.check()
        return cls(jobs, overrides, multirun, launcher)

    def missing_work(self) -> list[list[Work]]:
        """Each job's batches. Studies share cells, so a batch goes to the first job that needs it."""
        seen: set[tuple[Path, tuple[int, ...]]] = set()
        shares: list[list[Work]] = []
        for job in self.jobs:
            shares.append([])
            for cell in job.cells:
                for work in missing_work(cell, job.results, job.replications, job.batch_size, job.device):
                    if (work.folder, work.numbers) not in seen:
                        seen.add((work.folder, work.numbers))
                        shares[-1].append(work)
        return shares


def _with_a_method(hydra: Hydra, config_name: str, overrides: list[str]) -> list[str]:
    """Where keys of a method are set and none is chosen, they are the default method's."""
    keys = [text.partition("=")[0].lstrip("+") for text in overrides]
    others = [text for text, key in zip(overrides, keys, strict=True) if not key.startswith("method.")]
    if others == overrides or {"method", "method._target_"} & set(keys):
        return overrides
    chosen = hydra.compose_config(config_name, others, RunMode.MULTIRUN).get("method")
    return overrides if chosen is not None else ["method=default", *overrides]


def _combinations(hydra: Hydra, whole: DictConfig) -> list[list[str]]:
    """Each job's overrides, in the order in which Hydra numbers the jobs."""
    sweeper = whole.hydra.sweeper
    if not sweeper._target_.endswith(".BasicSweeper"):
        raise InputError("A sweep runs every combination of its values. Leave hydra/sweeper at basic.")
    given = [f"{key}={values}" for key, values in (sweeper.params or {}).items()]
    parsed = OverridesParser.create(hydra.config_loader).parse_overrides(
        [*given, *whole.hydra.overrides.task]
    )
    return BasicSweeper.split_arguments(parsed, None)[0]


def _job(config: DictConfig) -> Job:
    _check_keys(config)
    chosen = config.hydra.runtime.choices
    cells = expand(config, *(chosen[part] for part in PARTS))
    typed = (text.partition("=") for text in config.hydra.overrides.task)
    overrides = {key.lstrip("+"): value for key, _, value in typed}
    sizes = config.replications, config.batch_size
    return Job(overrides, cells, Path(config.results).expanduser(), *sizes, config.device.name)


def _check_keys(config: DictConfig) -> None:
    """Hydra refuses a mistyped key but suggests ``+key``, which it would accept and nothing would read."""
    for node, kind in ((config, Config), (config.study, Study), (config.device, Device)):
        known = [item.name for item in fields(kind)]
        if unknown := [name for name in node if name not in (*known, "hydra")]:
            raise InputError(f"{unknown[0]!r} is not a setting here: choose among {', '.join(known)}.")
    for name, least in (("replications", 1), ("batch_size", 1), ("seed", 0)):
        whole_number(name, config[name], least)
