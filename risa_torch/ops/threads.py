"""Threads for the CPU kernels.

numba's own thread pools are slow to compile for, and its OpenMP pool aborts after a fork, so the
kernels run on plain threads. Their number follows ``torch.set_num_threads``.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress

import torch

_lent = threading.local()
_pool: ThreadPoolExecutor
_lending: threading.Lock


def _start_afresh() -> None:
    """A forked child has the pool's books and the lock's state, but none of the threads behind them."""
    global _pool, _lending
    _pool, _lending = ThreadPoolExecutor(thread_name_prefix="risa"), threading.Lock()


_start_afresh()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


def available() -> int:
    """The number of threads that the user allows."""
    return getattr(_lent, "count", 0) or torch.get_num_threads()


@contextmanager
def lent_to_kernels() -> Iterator[None]:
    """Run torch's own CPU ops on one thread, and leave the user's threads to the kernels.

    The solvers' tensors are too small to gain from OpenMP, its idle workers spin on the cores that
    the kernels need, and it hangs in a child that was forked after its first use.
    """
    with _lending:
        count = torch.get_num_threads()
    if count == 1:  # nothing to lend, or it is lent already
        yield
        return
    outer, _lent.count = getattr(_lent, "count", 0), count
    try:
        _keep_one_thread(count)
        yield
    finally:
        torch.set_num_threads(count)
        _lent.count = outer


def _keep_one_thread(count: int) -> None:
    """Limit this Python thread alone.

    ``torch.set_num_threads`` sets the caller's count, and also the count with which every later thread
    starts. A call from a passing thread puts the second back and leaves the first.
    """
    with _lending:
        torch.set_num_threads(1)
        passing = threading.Thread(target=torch.set_num_threads, args=(count,))
        with suppress(RuntimeError):  # no thread can start, so none can inherit the limit
            passing.start()
            passing.join()


def run_parts(task: Callable[[int], None], parts: int) -> None:
    """Call ``task(0)``, …, ``task(parts − 1)`` at once; the first runs on this thread."""
    pooled = parts if threading.main_thread().is_alive() else 1  # the pool closes with the main thread
    others = [_pool.submit(task, part) for part in range(1, pooled)]
    try:
        for part in (0, *range(pooled, parts)):
            task(part)
    finally:
        wait(others)
    for other in others:
        other.result()
