"""All the jobs of a sweep, composed and checked before the first one starts."""

import difflib
import itertools
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import ConfigAttributeError, OmegaConfBaseException
from tqdm import tqdm

from risa_torch.data.checks import whole_number
from risa_torch.errors import InputError
from risa_torch.sweep.cells import MOST_CELLS, Cell, check_count, expand, typed_values
from risa_torch.sweep.config import Config, Device, Study, composed
from risa_torch.sweep.runner import Work, check_device, missing_work

MOST_FITS = 1_000_000  # The summary holds the rows of all of them.
_BEARS_ON_LAUNCHING = re.compile(r"[+~]*(hydra[./]|(launcher|study)=)")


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
class SweepPlan:
    jobs: list[Job]
    launcher: str  # the name of its class
    processes: int | None  # how many it runs at once; None if it has one for each job
    launching: list[str]  # the overrides that set up the launcher and its logs

    @classmethod
    def of(cls, config_name: str, overrides: list[str], multirun: bool) -> "SweepPlan":
        """Hydra must be initialised."""
        with _plain_errors():
            overrides = _with_a_method(config_name, overrides)
            hydra = composed(config_name, *_combinations(overrides)[0]).hydra
            if not hydra.sweeper._target_.endswith(".BasicSweeper"):
                raise InputError(
                    "A sweep runs every combination of its values. Leave hydra/sweeper at basic."
                )
            if multirun := multirun or hydra.mode == RunMode.MULTIRUN:
                overrides = [
                    f"{key}={text}" for key, text in (hydra.sweeper.params or {}).items()
                ] + overrides
            combinations = _combinations(overrides)
            if len(combinations) > 1 and not multirun:
                raise InputError("A key has several values. Add -m (--multirun) to run each, or quote them.")
            jobs = _jobs(config_name, combinations)
        launcher = hydra.launcher._target_.rpartition(".")[2]
        if launcher in ("BasicLauncher", "JoblibLauncher", "LocalLauncher"):  # Others run on other machines.
            for device in {job.device for job in jobs}:
                check_device(device)
        launching = [
            text for text in combinations[0] if text in overrides and _BEARS_ON_LAUNCHING.match(text)
        ]
        if "results" in jobs[0].overrides:
            launching.append(f"results={jobs[0].overrides['results']}")
        return cls(jobs, launcher, _processes(launcher, hydra.launcher), launching)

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


def _processes(launcher: str, settings: DictConfig) -> int | None:
    if launcher == "JoblibLauncher":
        import joblib

        return joblib.effective_n_jobs(settings.n_jobs)
    return 1 if launcher == "BasicLauncher" else None


def _with_a_method(config_name: str, overrides: list[str]) -> list[str]:
    """Where keys of a method are set and none is chosen, they are the default method's."""
    keys = [text.partition("=")[0].lstrip("+") for text in overrides]
    others = [text for text, key in zip(overrides, keys, strict=True) if not key.startswith("method.")]
    if others == overrides or {"method", "method._target_"} & set(keys):
        return overrides
    chosen = composed(config_name, *_combinations(others)[0]).get("method")
    return overrides if chosen is not None else ["method=default", *overrides]


def _combinations(overrides: list[str]) -> list[list[str]]:
    """Each job's overrides. They are counted before they are listed."""
    axes: dict[str, list[str]] = {}
    for one in OverridesParser.create(GlobalHydra.instance().config_loader()).parse_overrides(overrides):
        key, typed = one.get_key_element(), str(one.input_line)
        values = (
            itertools.islice(one.sweep_string_iterator(), MOST_CELLS + 1) if one.is_discrete_sweep() else ()
        )
        axes[key] = [f"{key}={value}" for value in values] if one.is_sweep_override() else [typed]
        if not axes[key]:
            raise InputError(
                f"{typed} gives no list of values. Write them with commas, as in design.n=200,400."
            )
    check_count(math.prod(map(len, axes.values())))
    return [list(one) for one in itertools.product(*axes.values())]


def _jobs(config_name: str, combinations: list[list[str]]) -> list[Job]:
    jobs, cells, fits = [], 0, 0
    for overrides in tqdm(combinations, "Checking", unit="job", delay=5, leave=False, disable=None):
        jobs.append(job := _job(composed(config_name, *overrides)))
        check_count(cells := cells + len(job.cells))
        if (fits := fits + len(job.cells) * job.replications) > MOST_FITS:
            raise InputError(
                f"The sweep has more than {MOST_FITS:,} fits, which is the limit. Lower replications, which "
                f"is {job.replications:,}, or split the sweep among several commands."
            )
        for cell in job.cells:
            cell.check()
    return jobs


def _job(config: DictConfig) -> Job:
    _check_keys(config)
    overrides, cells = typed_values(config), expand(config)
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


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except OverrideParseException as error:
        raise InputError(
            f"{error.override!r} cannot be read as key=value. Quote a value that has brackets, commas or "
            "letters outside ASCII twice, as in \"design.common='age + log(size)'\"."
        ) from None
    except (HydraException, OmegaConfBaseException) as error:
        if isinstance(cause := error.__cause__, ConfigAttributeError) and is_dataclass(cause.object_type):
            known = [item.name for item in fields(cause.object_type) if item.name != "_target_"]
            near = difflib.get_close_matches(str(cause.key), known, 1)
            remedy = f"Did you mean {near[0]}?" if near else f"Choose among {', '.join(known)}."
            raise InputError(f"{cause.full_key} is not a setting here. {remedy}") from None
        causes = [str(error).partition("Config search path:")[0], str(error.__cause__ or "")]
        raise InputError(" ".join(causes)) from None
