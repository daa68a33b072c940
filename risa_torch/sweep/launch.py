"""Hand the batches that are not stored yet to Hydra, which sweeps over shares of them with its launcher.

A launcher's processes import this module, so it must not load the figures.
"""

import argparse
import io
import shutil
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, redirect_stderr
from dataclasses import dataclass

import hydra
from omegaconf import DictConfig

from risa_torch.errors import InputError
from risa_torch.sweep.config import register
from risa_torch.sweep.jobs import SweepPlan
from risa_torch.sweep.own_code import environment_with, replaced
from risa_torch.sweep.runner import Work
from risa_torch.sweep.shared_progress import FitCounter, showing_progress


@dataclass(frozen=True)
class ShareRunner:
    """What Hydra calls for each share."""

    shares: list[list[Work]]
    counter: FitCounter

    def __call__(self, config: DictConfig) -> None:
        for work in self.shares[config.share]:
            work.run(self.counter.tick)


def launch(plan: SweepPlan, flags: list[str]) -> None:
    """Solve all that is missing. ``flags`` tell Hydra where the configuration is."""
    if not (shares := _shares(plan)):
        return
    on_slurm = plan.launcher == "SlurmLauncher"
    if on_slurm and not (shutil.which("sbatch") and shutil.which("srun")):
        raise InputError("This machine lacks Slurm's sbatch or srun. Run the command on a cluster.")
    total = sum(len(work.numbers) for share in shares for work in share)
    sweep = [f"+share=range({len(shares)})", "hydra.sweeper.params=null", "hydra.mode=MULTIRUN"]
    if plan.launcher == "BasicLauncher":
        sweep = ["+share=0", "hydra.mode=RUN"]
    with showing_progress(plan.jobs[0].results, total) as counter, environment_with(HYDRA_FULL_ERROR="1"):
        try:
            with redirect_stderr(io.StringIO() if on_slurm else sys.stderr):  # submitit prints its errors too
                call_hydra(ShareRunner(shares, counter), [*flags, *plan.launching, *sweep])
        except RuntimeError as error:
            if not type(error).__module__.startswith("submitit."):  # which need not be installed
                raise
            raise InputError(_about_submitit(error, plan)) from None


def _shares(plan: SweepPlan) -> list[list[Work]]:
    """What each of the launcher's jobs does. None of them is idle."""
    by_job = [batches for batches in plan.missing_work() if batches]
    if (count := plan.processes) is None:
        return by_job
    # Jobs can differ tenfold in length, so on one machine their batches are dealt out like cards.
    batches = [work for job in by_job for work in job]
    return [batches[first::count] for first in range(min(count, len(batches)))]


def _about_submitit(error: RuntimeError, plan: SweepPlan) -> str:
    if isinstance(error.__cause__, subprocess.CalledProcessError):
        return (
            f"Slurm refused the jobs ({error}). Check your site's settings, such as "
            "hydra.launcher.partition=NAME. If it limits the number of jobs, submit fewer at a time with "
            "hydra.sweeper.max_batch_size=100."
        )
    cause = str(error).strip().partition("\n")[0]
    return (
        f"A job did not finish: {cause} Its log is in {plan.jobs[0].results / '.logs'}. The finished "
        "batches are stored, and the same command resumes the sweep."
    )


def call_hydra(task: Callable[[DictConfig], None], arguments: list[str]) -> None:
    """Run Hydra's entry point on these arguments."""
    register()
    with ExitStack() as stack:
        stack.enter_context(replaced(sys, "argv", ["risa sweep", *arguments]))
        if hasattr(argparse.ArgumentParser, "_check_help"):  # Hydra 1.3's lazy help fails it, in Python 3.14.
            stack.enter_context(replaced(argparse.ArgumentParser, "_check_help", lambda *_: None))
        hydra.main(version_base="1.3")(task)()
