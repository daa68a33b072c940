"""What a sweep gains from two cores, and what each of its methods asks of a device.

``python -m experiments.benchmark.sweeps`` measures both.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from typing import Annotated, Any

import torch
import typer

from experiments.benchmark import devices, standin
from experiments.pages import markdown, publish
from experiments.parallel import run_all
from experiments.seed import REPORTED_SEED
from risa_torch.datasets import example
from risa_torch.sweep import Batch
from risa_torch.sweep.cells import expand
from risa_torch.sweep.config import CONF, composed, composing
from risa_torch.sweep.runner import is_batched

SWEEP = f"-m design=trial design.n=200,400,800 seed={REPORTED_SEED}"
JOBLIB = "launcher=joblib hydra.launcher.n_jobs=2"
RUNS = {60: 3, 240: 1}  # for each length of sweep in seconds, the number of runs with each launcher
SIZES = (1, 100)  # numbers of replications


def _seconds(arguments: str) -> float:
    """Of the whole command, in an empty folder."""
    command = [sys.executable, "-m", "risa_torch.cli", "sweep", *arguments.split()]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        subprocess.run([*command, f"results='{folder}'"], check=True, capture_output=True)
        return time.perf_counter() - start


def launchers() -> str:
    """On an otherwise idle machine. Two pilot runs find how many replications take each length of time."""
    _seconds("design=trial replications=2")  # any compiling happens here
    one, ten = (_seconds(f"{SWEEP} replications={count}") for count in (1, 10))
    rows = []
    for length, runs in RUNS.items():
        replications = max(round(1 + 9 * (length - one) / (ten - one)), 1)
        sweep = f"{SWEEP} replications={replications}"
        pairs = [(_seconds(sweep), _seconds(f"{sweep} {JOBLIB}")) for _ in range(runs)]
        alone, shared = (statistics.median(times) for times in zip(*pairs, strict=True))
        rows.append(
            {
                "Replications": str(replications),
                "One process": f"{alone:.0f} s",
                "joblib on two cores": f"{shared:.0f} s",
                "Ratio in each run": ", ".join(f"{first / second:.2f}" for first, second in pairs),
            }
        )
    return markdown(rows) + f"\n\nWith one replication, one process takes {one:.0f} s."


def _method(name: str) -> Any:
    with composing():
        return expand(composed("config", f"method={name}"))[0].method


def solve(method: Any, numbers: range, n: int, device: torch.device) -> None:
    method(Batch.stack([example(1, n=n).sample([REPORTED_SEED, number]) for number in numbers], device))


def _counted(name: str, numbers: range, n: int = 100) -> tuple[int, int]:
    """The device calls and host syncs of one batch of Example 1. The stand-in needs a process of its own."""
    with standin.standin() as device:
        counts = devices.count(partial(solve, _method(name), numbers, n, device))
    return counts.calls.total(), counts.syncs.total()


def methods() -> str:
    """Each method gets its replications as a sweep would give them: all at once, or one at a time."""
    batched = {file.stem: is_batched(_method(file.stem)) for file in sorted(CONF.glob("method/*.yaml"))}
    names = sorted(batched, key=lambda name: not batched[name])

    def batches(name: str, size: int) -> list[tuple[str, range]]:
        return [(name, range(size))] if batched[name] else [(name, range(k, k + 1)) for k in range(size)]

    jobs = list(dict.fromkeys(job for name in names for size in SIZES for job in batches(name, size)))
    found, rows = dict(zip(jobs, run_all(_counted, jobs, 2), strict=True)), []
    for name in names:
        row = {"Method": f"`{name}`", "Batched": "yes" if batched[name] else "no"}
        for k, what in enumerate(("Device calls", "Host syncs")):
            row |= {
                f"{what}, {size}": f"{sum(found[job][k] for job in batches(name, size)):,}" for size in SIZES
            }
        rows.append(row)
    return markdown(rows)


def main(
    only: Annotated[str, typer.Option(help="One part: launchers or methods.")] = "",
    write: Annotated[bool, typer.Option(help="Update the manual.")] = False,
) -> None:
    """Time the joblib launcher, and count each method's device calls for 1 and 100 replications."""
    parts = [part for part in (launchers, methods) if only in ("", part.__name__)]
    if not parts:
        raise typer.BadParameter("--only must be launchers or methods")
    for part in parts:
        print(table := part(), end="\n\n", flush=True)
        if write:
            publish("sweeps", {part.__name__: table})


if __name__ == "__main__":
    typer.run(main)
