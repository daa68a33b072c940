"""``risa sweep``: read Hydra's arguments, plan the jobs, launch what is left, and write the summary."""

import argparse
import importlib.util
import os
import sys
from collections.abc import Iterator, Sequence

from risa_torch.errors import InputError
from risa_torch.sweep.config import CONF, composing
from risa_torch.sweep.jobs import SweepPlan
from risa_torch.sweep.launch import call_hydra, launch
from risa_torch.sweep.own_code import importable
from risa_torch.sweep.runner import is_batched
from risa_torch.sweep.summary_files import write_summaries

_PLUGINS = {"joblib": "joblib", "slurm": "submitit", "slurm_gpu": "submitit", "submitit_local": "submitit"}


def run(arguments: Sequence[str]) -> None:
    """Run the sweep that the arguments describe."""
    given, other_flags = _parser().parse_known_intermixed_args(arguments)
    _check_launcher(given.overrides)
    if given.config_dir is not None and not os.path.isdir(given.config_dir):
        raise InputError(f"--config-dir is {given.config_dir!r}, which is not a folder. Check the path.")
    own = [] if given.config_dir is None else [os.path.abspath(given.config_dir)]
    folder = os.path.abspath(given.config_path)
    flags = [f"--config-path={folder}", f"--config-name={given.config_name}"]
    flags += [f"--config-dir={name}" for name in own]
    if given.cfg or other_flags:  # Hydra answers these itself, as it does --help.
        call_hydra(_refuse_rerun, [*arguments, *flags])
        return
    with importable(own):
        with composing(folder, own):
            plan = SweepPlan.of(given.config_name, given.overrides, given.multirun)
        print(*_advice_on_devices(plan), sep="", end="", file=sys.stderr)
        launch(plan, flags)
        write_summaries(plan)


def _parser() -> argparse.ArgumentParser:
    """Those of Hydra's flags that bear on the plan."""
    parser = argparse.ArgumentParser("risa sweep", add_help=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--run", "-r", action="store_true")
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--cfg", "-c")
    parser.add_argument("--config-path", "-cp", default=CONF)
    parser.add_argument("--config-name", "-cn", default="config")
    parser.add_argument("--config-dir", "-cd")
    return parser


def _refuse_rerun(config: object) -> None:
    raise InputError("A job cannot be rerun alone. Repeat the sweep's command, which resumes it.")


def _advice_on_devices(plan: SweepPlan) -> Iterator[str]:
    """Lines on which of the methods that run on a device can gain from it."""
    cells = [cell for job in plan.jobs if job.device != "cpu" for cell in job.cells]
    advice = {
        True: "Batched across replications, so a GPU can help, more so with a larger batch_size",
        False: "Fitted one replication at a time, so better on CPU cores (device=cpu launcher=joblib)",
    }
    for kind, words in advice.items():
        if names := dict.fromkeys(cell.labels["method"] for cell in cells if is_batched(cell.method) == kind):
            yield f"{words}: {', '.join(names)}.\n"


def _check_launcher(overrides: list[str]) -> None:
    """Hydra does not say how to install a missing one."""
    for name, plugin in _PLUGINS.items():
        if f"launcher={name}" in overrides and not _is_installed(f"hydra_plugins.hydra_{plugin}_launcher"):
            raise InputError(f"launcher={name} is not installed: run pip install hydra-{plugin}-launcher.")


def _is_installed(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except ModuleNotFoundError:  # nor is any other plugin
        return False
