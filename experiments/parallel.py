"""A study's runs on several processes."""

import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
from tqdm import tqdm


def run_all(task: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], workers: int) -> list[Any]:
    """``task(*job)`` for each job, in order, with one thread a worker."""
    if workers == 1:
        return [task(*job) for job in tqdm(jobs, disable=None)]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        return list(tqdm(pool.map(task, *zip(*jobs, strict=True)), total=len(jobs), disable=None))
