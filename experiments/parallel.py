"""A study's runs on several processes. Each is saved as it ends, so that the same command resumes."""

import functools
import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import joblib
import torch
from tqdm import tqdm

from experiments import checkout

# Found once, since the process goes on running the code that it has imported.
SAVED_RUNS = checkout.saved_runs()


def run_all(task: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], workers: int) -> list[Any]:
    """``task(*job)`` for each job, in order, with one thread a worker."""
    run = functools.partial(_run_once, SAVED_RUNS, task)
    if workers == 1:
        return [run(job) for job in tqdm(jobs, disable=None)]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        return list(tqdm(pool.map(run, jobs), total=len(jobs), disable=None))


def _run_once(folder: Path, task: Callable[..., Any], job: tuple[Any, ...]) -> Any:
    return joblib.Memory(folder, verbose=0).cache(task)(*job)
