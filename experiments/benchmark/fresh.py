"""Measurements that need a new process: peak memory, and compilation."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path


def probe(method: str, n: int, example: int = 1, cache: str | None = None) -> dict[str, float]:
    """Fit once in a new process; return its peak bytes, and its seconds in each step.

    ``method`` is a selection, or ``"published"``.
    """
    environment = {**os.environ, **({"NUMBA_CACHE_DIR": cache} if cache else {})}
    command = [sys.executable, "-m", __name__, method, str(n), str(example)]
    root = Path(__file__).parents[2]
    return json.loads(
        subprocess.run(command, env=environment, cwd=root, check=True, stdout=subprocess.PIPE).stdout
    )


def first_and_second_process(example: int) -> tuple[dict[str, float], dict[str, float]]:
    """Two probes that share a cache which starts empty, as in a new install."""
    with tempfile.TemporaryDirectory() as cache:
        return probe("likelihood", 200, example, cache), probe("likelihood", 200, example, cache)


def peak_bytes() -> int:
    # On Linux, ru_maxrss starts from the parent's size, so read this process's own high-water mark.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _fit_once(method: str, n: int, number: int) -> dict[str, float]:
    start = time.perf_counter()
    import torch  # noqa: F401

    importing = time.perf_counter() - start
    from numba.core import event

    from experiments.seed import REPORTED_SEED
    from risa_torch import RISAModel
    from risa_torch.datasets import example

    model = RISAModel.published() if method == "published" else RISAModel(selection=method)
    inputs = example(number, n=n).sample(REPORTED_SEED).inputs
    compiling, start = [0.0], time.perf_counter()
    with event.install_timer("numba:compile", compiling.append), warnings.catch_warnings(action="ignore"):
        model.fit(*inputs)
    times = {"importing": importing, "compiling": sum(compiling), "fitting": time.perf_counter() - start}
    return {"bytes": peak_bytes(), **times}


if __name__ == "__main__":
    print(json.dumps(_fit_once(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))))
