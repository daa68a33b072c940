"""Run the replications that a study still lacks."""

import logging
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from tqdm import tqdm

from experiments.studies import store
from experiments.studies.cells import Cell, expand
from experiments.studies.config import Config, Device, Study
from experiments.studies.methods import Batch, Estimate
from experiments.studies.summary import Outcome, overview
from risa_torch.datasets import Sample
from risa_torch.errors import InputError
from risa_torch.inputs.checks import whole_number

log = logging.getLogger("study")

# The failures that are results: they come from a replication's data, and would come again.
_NUMERICAL = (ArithmeticError, torch.linalg.LinAlgError, np.linalg.LinAlgError, InputError)


def run_study(config: DictConfig) -> None:
    """Check the whole configuration, fill in the missing rows, and print a summary."""
    _check_keys(config)
    device = _check_device(config.device.name)
    chosen = HydraConfig.get().runtime.choices
    cells = expand(config, chosen["design"], chosen["method"])
    for cell in cells:
        cell.design.sample(0)  # a missing data file should stop the study before any work

    outcomes, pause = [], 0.5 if sys.stderr.isatty() else 15
    with tqdm(total=len(cells) * config.replications, unit="fit", mininterval=pause, miniters=1) as bar:
        for cell in cells:
            bar.set_description(" ".join(cell.labels.values()), refresh=False)
            run_cell(cell, config.results, config.replications, config.batch_size, device, bar.update)
            outcomes.append(Outcome.read(cell, config.results, config.replications))
    print(overview(outcomes))

    rows = [row for outcome in outcomes for row in outcome.rows]
    if errors := [row["error"] for row in rows if row["error"]]:
        log.warning("%d of %d replications failed. The first: %s", len(errors), len(rows), errors[0])
    if older := sum(row["environment"] != store.environment(str(device)) for row in rows):
        log.warning(
            "%d rows were kept from a run with other code, versions or device. To redo them, delete their "
            "method's folder in %s.",
            *(older, config.results),
        )


def run_cell(
    cell: Cell,
    results: str | Path,
    replications: int,
    batch_size: int,
    device: torch.device,
    tick: Callable[[int], object] = lambda count: None,
) -> None:
    """Solve and store, batch by batch, those of the first ``replications`` that are not yet stored."""
    folder = store.folder_of(results, cell.labels["method"], cell.settings)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create {folder}: {error.strerror}. Set results=FOLDER.") from None
    # Studies share cells, so two jobs of a sweep may want this one. The lock ends with its process.
    with FileLock(folder / ".lock"):
        done = store.read_rows(folder, cell.settings)
        missing = [number for number in range(replications) if number not in done]
        tick(replications - len(missing))
        for first in range(0, len(missing), batch_size):
            numbers = missing[first : first + batch_size]
            samples = [cell.design.sample([cell.seed, number]) for number in numbers]
            for rows in _solve(cell.method, dict(zip(numbers, samples, strict=True)), device):
                store.write_rows(folder, cell.settings, str(device), rows)
                tick(len(rows))


def _solve(method: Any, samples: dict[int, Sample], device: torch.device) -> Iterator[list[store.Row]]:
    """Yield one row a replication, in parts.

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
        if not store.FULL_MEMORY.match(f"{type(error).__name__}: {error}"):
            raise
        if len(numbers) == 1:
            raise InputError(
                f"Replication {numbers[0]} alone does not fit in memory on {device}. The finished ones are "
                "stored: run the same command with more memory, or fewer jobs at once, to resume."
            ) from None
        log.warning("A batch of %d does not fit in memory, and is halved.", len(numbers))
        rows = []
    if rows:
        yield rows
        return
    # Outside the handlers, whose traceback would keep the failed batch's tensors alive.
    for half in (numbers[: len(numbers) // 2], numbers[len(numbers) // 2 :]):
        yield from _solve(method, {number: samples[number] for number in half}, device)


def _row(number: int, estimate: Estimate) -> store.Row:
    if not (estimate.rho.isfinite().all() and estimate.beta.isfinite().all()):
        raise FloatingPointError("the estimate is not finite")
    return {"replication": number, "error": None, "n_groups": len(estimate.rho), **_plain(vars(estimate))}


def _plain(value: Any) -> Any:
    """Lists for tensors, and None for the NaN and infinity that JSON lacks."""
    if isinstance(value, torch.Tensor):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items() if item is not None}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return value if math.isfinite(value) else None


def _check_keys(config: DictConfig) -> None:
    """Hydra refuses a mistyped key but suggests ``+key``, which it would accept and nothing would read."""
    for node, kind in ((config, Config), (config.study, Study), (config.device, Device)):
        known = [item.name for item in fields(kind)]
        if unknown := [name for name in node if name not in known]:
            raise InputError(f"{unknown[0]!r} is not a setting here: choose among {', '.join(known)}.")
    for name, least in (("replications", 1), ("batch_size", 1), ("seed", 0)):
        whole_number(name, config[name], least)


def _check_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        if device.type == "cuda" and not torch.cuda.is_available():
            raise RuntimeError(f"torch {torch.__version__} finds no CUDA GPU on this machine")
        torch.zeros(1, dtype=torch.float64, device=device).cpu()
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"The device {name!r} cannot be used: {cause}. Use device=cpu.") from None
    return device
