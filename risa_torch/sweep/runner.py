"""Solve and store the replications that a cell still lacks."""

import itertools
import logging
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from risa_torch.errors import FULL_MEMORY, InputError, RISAWarning
from risa_torch.sweep import provenance, store
from risa_torch.sweep.batch import Batch, Dataset, Estimate
from risa_torch.sweep.cells import Cell

log = logging.getLogger("sweep")

# The failures that are results: they come from a replication's data, and would come again.
_NUMERICAL = (ArithmeticError, torch.linalg.LinAlgError, np.linalg.LinAlgError, InputError)


@dataclass(frozen=True)
class Work:
    """Replications of one cell that are stored together, in one file."""

    cell: Cell
    folder: Path
    numbers: tuple[int, ...]
    device: str

    def run(self, tick: Callable[[], object] = lambda: None) -> None:
        """Solve and store them, unless another sweep, or this job before it was requeued, has done so."""
        first, settings = self.numbers[0], self.cell.settings
        self.folder.mkdir(parents=True, exist_ok=True)
        with store.locked(self.folder / f".{first:06}.lock"):
            done = provenance.finished(self.cell, store.all_rows(self.folder, settings, first))
            if numbers := [number for number in self.numbers if number not in done]:
                rows = self._rows(numbers, tick)
                store.write_rows(self.folder, settings, str(torch.device(self.device)), rows)

    def _rows(self, numbers: list[int], tick: Callable[[], object]) -> list[store.Row]:
        rows, estimator, device = [], provenance.estimator(self.cell), check_device(self.device)
        for samples in self._stacks(numbers):
            for row in _solve(self.cell.method, samples, device):
                dataset = Dataset.of(samples[row["replication"]])
                origin = {"estimator": estimator, "data": provenance.data_digest(dataset)}
                rows.append(row | origin | {"truth": _plain(dataset.truth)})
                tick()
        return rows

    def _stacks(self, numbers: list[int]) -> Iterator[dict[int, Any]]:
        """The samples that the method gets at once: one, or as many in a row as have the same shape."""

        def kind(pair: tuple[int, Any]) -> object:
            number, sample = pair
            return Dataset.of(sample).x.shape if is_batched(self.cell.method) else number

        def drawn(number: int) -> tuple[int, Any]:
            with warnings.catch_warnings(action="ignore", category=RISAWarning):  # The plan has given them.
                return number, self.cell.sample(number)

        return (dict(stack) for _, stack in itertools.groupby(map(drawn, numbers), kind))


def is_batched(method: Any) -> bool:
    return getattr(method, "is_batched", True)


def missing_work(
    cell: Cell, results: str | Path, replications: int, batch_size: int, device: str
) -> list[Work]:
    """Batches begin at multiples of their size, so a resumed sweep writes the files of an unbroken one."""
    done = provenance.finished(cell, provenance.stored_rows(cell, results, replications))
    missing = (number for number in range(replications) if number not in done)
    folder = provenance.folder_of(cell, results).absolute()
    batches = itertools.groupby(missing, lambda number: number // batch_size)
    return [Work(cell, folder, tuple(numbers), device) for _, numbers in batches]


def check_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        if device.type == "cuda" and not torch.cuda.is_available():
            raise RuntimeError(f"torch {torch.__version__} finds no CUDA GPU on this machine")
        torch.zeros(1, dtype=torch.float64, device=device).cpu()
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"The device {name!r} cannot be used: {cause}. Use device=cpu.") from None
    return device


def _solve(method: Any, samples: dict[int, Any], device: torch.device) -> Iterator[store.Row]:
    """Yield one row a replication.

    A batch that fails on its numbers or fills the memory is halved, so that only the culprit is marked.
    Any other error, such as a time-out, says nothing of the data: it stops the run and is not stored.
    """
    numbers = list(samples)
    try:
        estimates = method(Batch.stack(list(samples.values()), device))
        rows = [_row(number, estimate) for number, estimate in zip(numbers, estimates, strict=True)]
    except _NUMERICAL as error:
        failed = {"replication": numbers[0], "error": f"{type(error).__name__}: {error}"}
        rows = [failed] if len(numbers) == 1 else []
    except (MemoryError, RuntimeError) as error:
        if not FULL_MEMORY.match(f"{type(error).__name__}: {error}"):
            raise
        if len(numbers) == 1:
            raise InputError(
                f"Replication {numbers[0]} alone does not fit in memory on {device}. The finished batches "
                "are stored: run the same command with more memory, or fewer jobs at once, to resume."
            ) from None
        log.warning("A batch of %d does not fit in memory, and is halved.", len(numbers))
        rows = []
    if rows:
        yield from rows
        return
    # Outside the handlers, whose traceback would keep the failed batch's tensors alive.
    for half in (numbers[: len(numbers) // 2], numbers[len(numbers) // 2 :]):
        yield from _solve(method, {number: samples[number] for number in half}, device)


def _row(number: int, estimate: Estimate) -> store.Row:
    if not all(torch.as_tensor(values).isfinite().all() for values in (estimate.rho, estimate.beta)):
        raise FloatingPointError("the estimate is not finite")
    return {"replication": number, "error": None, "n_groups": len(estimate.rho), **_plain(vars(estimate))}


def _plain(value: Any) -> Any:
    """Lists for arrays, and None for the NaN and infinity that JSON lacks."""
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str) or math.isfinite(value) else None
