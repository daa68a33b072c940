"""A large clean CSV through the command's steps, against pandas on the same data.

Times are the process's CPU seconds, so that threads gain nothing and other work costs nothing.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from experiments.benchmark.fresh import peak_bytes
from experiments.seed import REPORTED_SEED

FORMULAS = {"varying": "dose", "common": "age + treated + site"}


def large_file(n: int = 1_000_000) -> dict[str, float]:
    """Seconds on ``n`` rows, the ``reading_ratio`` and the ``command_ratio``, and peak ``bytes``.

    Reading and coding are compared with ``read_csv``. The whole of ``risa fit --out`` in a new process, less
    ``RISAModel.fit``, is compared with ``to_csv`` of the file.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trial.csv"
        frame, root = _trial(n), Path(__file__).parents[2]
        to_csv = _seconds(lambda: frame.to_csv(path, index=False), 2)
        code = f"from {__spec__.name} import _report; _report({str(path)!r})"
        output = subprocess.run([sys.executable, "-c", code], cwd=root, check=True, stdout=subprocess.PIPE)
    found = json.loads(output.stdout) | {"to_csv": to_csv}
    return found | {
        "reading_ratio": found["reading"] / found["read_csv"],
        "command_ratio": found["command"] / found["to_csv"],
    }


def _trial(n: int) -> pd.DataFrame:
    """Two groups with opposite effects of the dose. Ids, doses and times are nearly all distinct."""
    rng = np.random.default_rng(REPORTED_SEED)
    dose, age, treated = rng.normal(size=n), rng.integers(30, 85, n), rng.integers(0, 2, n)
    log_time = 3 + rng.choice([-1.2, 1.2], n) * dose + 0.3 * treated + 0.4 * rng.normal(size=n)
    limit = rng.uniform(2.5, 6, n)
    columns = {
        "id": [f"S{i:07}" for i in range(n)],
        "dose": dose.round(6),
        "age": age,
        "treated": treated,
        "site": rng.choice(["north", "south", "west"], n),
        "days": np.exp(np.minimum(log_time, limit)).round(6),
        "died": (log_time <= limit).astype(int),
    }
    return pd.DataFrame(columns)


def _seconds(task: Callable[[], object], repeats: int = 1) -> float:
    def once() -> float:
        start = time.process_time()
        task()
        return time.process_time() - start

    return min(once() for _ in range(repeats))


def _report(file: str) -> None:
    from risa_torch import RISAModel
    from risa_torch.cli import main
    from risa_torch.coding.file_rows import read_file
    from risa_torch.coding.fitted_rows import read_frame
    from risa_torch.table_spec import FileSpec, TableSpec

    path, found, fit = Path(file), {}, RISAModel.fit

    def timed_fit(*arguments: Any, **keywords: Any) -> None:
        found["fitting"] = _seconds(lambda: fit(*arguments, **keywords))

    def read_and_code() -> None:
        spec = TableSpec("days", "died", varying=FORMULAS["varying"], common=FORMULAS["common"])
        rows = read_frame(read_file(path, FileSpec(), None)[0], spec)
        rows.coding.learn_meaning(rows.covariates)

    command = ["fit", file, "--time", "days", "--event", "died", "--out", str(path.parent / "out")]
    with mock.patch.object(RISAModel, "fit", timed_fit), redirect_stdout(sys.stderr):
        if main([*command, *(f"--{role}={formula}" for role, formula in FORMULAS.items())]):
            sys.exit("The command failed.")
    found |= {"command": time.process_time() - found["fitting"], "bytes": peak_bytes()}
    found["read_csv"], found["reading"] = _seconds(lambda: pd.read_csv(path), 2), _seconds(read_and_code, 2)
    print(json.dumps(found))


if __name__ == "__main__":
    print(json.dumps(large_file(*map(int, sys.argv[1:])), indent=2))
