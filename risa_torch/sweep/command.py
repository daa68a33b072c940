"""``risa sweep``: read Hydra's arguments, plan the jobs, launch them, and write the summary.

``hydra.main`` gives a program no view of the sweep as a whole, so this drives the object behind it.
"""

import argparse
import difflib
import importlib.util
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from pathlib import Path
from unittest import mock

import hydra
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, OverrideParseException
from omegaconf.errors import ConfigAttributeError, OmegaConfBaseException

from risa_torch.errors import InputError
from risa_torch.sweep.config import CONF, register
from risa_torch.sweep.output import write_summaries
from risa_torch.sweep.own_code import importable
from risa_torch.sweep.plan import Plan
from risa_torch.sweep.progress import showing_progress
from risa_torch.sweep.runner import is_batched
from risa_torch.sweep.task import Task

_PLUGINS = {"joblib": "joblib", "slurm": "submitit", "slurm_gpu": "submitit", "submitit_local": "submitit"}
_QUESTIONS = ("help", "hydra_help", "cfg", "resolve", "info", "shell_completion")  # Hydra answers these


def run(arguments: Sequence[str]) -> None:
    """Run the sweep that the arguments describe."""
    register()
    # From Python 3.14 argparse checks that each help is a string, and one of Hydra 1.3's is lazy.
    with (
        mock.patch.object(argparse.ArgumentParser, "_check_help", create=True),
        mock.patch.object(sys, "argv", ["risa sweep", *arguments]),
    ):
        given = get_args_parser().parse_intermixed_args()
        _check_launcher(given)
        if given.experimental_rerun:
            raise InputError("A job cannot be rerun alone. Repeat the sweep's command, which resumes it.")
        folder, name = os.path.abspath(given.config_path or CONF), given.config_name or "config"
        if any(getattr(given, flag) for flag in _QUESTIONS):
            hydra.main(folder, name, version_base="1.3")(lambda config: None)()
            return
    with _started(folder, given.config_dir) as app:
        with _plain_errors():
            plan = Plan.of(app, name, given.overrides, given.multirun)
        print(*_advice_on_devices(plan), sep="", end="", file=sys.stderr)
        shares = plan.missing_work()
        if total := sum(len(work.numbers) for share in shares for work in share):
            with showing_progress(plan.jobs[0].results, total) as board:
                task = Task(shares, board, pooled=plan.launcher == "JoblibLauncher")
                mode = [f"hydra.mode={'MULTIRUN' if plan.is_multirun else 'RUN'}"]
                (app.multirun if plan.is_multirun else app.run)(name, task, [*plan.overrides, *mode])
        write_summaries(plan)


def _advice_on_devices(plan: Plan) -> Iterator[str]:
    """Lines on which of the methods that run on a device can gain from it."""
    cells = [cell for job in plan.jobs if job.device != "cpu" for cell in job.cells]
    advice = {
        True: "Batched across replications, so a GPU can help, more so with a larger batch_size",
        False: "Fitted one replication at a time, so better on CPU cores (device=cpu -m launcher=joblib)",
    }
    for kind, words in advice.items():
        if names := dict.fromkeys(cell.labels["method"] for cell in cells if is_batched(cell.method) == kind):
            yield f"{words}: {', '.join(names)}.\n"


def _check_launcher(given: argparse.Namespace) -> None:
    """Hydra ignores a launcher outside a sweep, and does not say how to install a missing one."""
    for name, plugin in _PLUGINS.items():
        if f"launcher={name}" not in given.overrides:
            continue
        if not _is_installed(f"hydra_plugins.hydra_{plugin}_launcher"):
            raise InputError(f"launcher={name} is not installed: run pip install hydra-{plugin}-launcher.")
        if not (given.multirun or given.cfg or "hydra.mode=MULTIRUN" in given.overrides):
            raise InputError(f"launcher={name} starts the jobs of a sweep, and this is a single run: add -m.")


def _is_installed(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except ModuleNotFoundError:  # nor is any other plugin
        return False


@contextmanager
def _started(folder: str, own_folder: str | None) -> Iterator[Hydra]:
    """Hydra, with the user's folder of configuration."""
    search, own = create_config_search_path(folder), []
    if own_folder is not None:
        if not Path(own_folder).is_dir():
            raise InputError(f"--config-dir is {own_folder!r}, which is not a folder. Check the path.")
        own = [os.path.abspath(own_folder)]
        search.prepend("command-line", f"file://{own[0]}", SearchPathQuery(provider="schema"))
    hydra.version.setbase("1.3")
    try:
        with importable(own):
            yield Hydra.create_main_hydra2("sweep", search)
    finally:
        GlobalHydra.instance().clear()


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
