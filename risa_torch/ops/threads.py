"""Threads for the CPU kernels.

numba's own thread pools are slow to compile for, and its OpenMP pool aborts after a fork, so the
kernels run on plain threads. Their number follows ``torch.set_num_threads``.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager

import torch

_pool = ThreadPoolExecutor(thread_name_prefix="risa")
_lent = threading.local()


def _replace_pool() -> None:
    """A forked child has the pool's books but none of its threads."""
    global _pool
    _pool = ThreadPoolExecutor(thread_name_prefix="risa")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_replace_pool)


def available() -> int:
    """The number of threads that the user allows."""
    return getattr(_lent, "count", 0) or torch.get_num_threads()


@contextmanager
def lent_to_kernels() -> Iterator[None]:
    """Run torch's own CPU ops on one thread, and leave the user's threads to the kernels.

    The solvers' tensors are too small to gain from OpenMP, its idle workers spin on the cores that
    the kernels need, and it hangs in a child that was forked after its first use.
    """
    before, outer = torch.get_num_threads(), getattr(_lent, "count", 0)
    _lent.count = outer or before
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _lent.count = outer


def run_parts(task: Callable[[int], None], parts: int) -> None:
    """Call ``task(0)``, …, ``task(parts − 1)`` at once; the first runs on this thread."""
    others = [_pool.submit(task, part) for part in range(1, parts)]
    try:
        task(0)
    finally:
        wait(others)
    for other in others:
        other.result()
