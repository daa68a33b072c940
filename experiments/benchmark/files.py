"""A large clean CSV through the command's steps, against pandas on the same data.

Times are the process's CPU seconds, so that threads gain nothing and other work costs nothing.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmark.fresh import peak_bytes

FORMULAS = {"varying": "dose", "common": "age + treated + site"}


def large_file(n: int = 1_000_000) -> dict[str, float]:
    """Seconds for each step on ``n`` rows, the ``reading_ratio`` and ``writing_ratio``, and peak ``bytes``.

    Reading and coding are compared with ``read_csv``; the report, the memberships and the model
    file with ``to_csv`` of the memberships. The peak is that of a new process, with the fit.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trial.csv"
        _trial(n).to_csv(path, index=False)
        code = f"from {__spec__.name} import _report; _report({str(path)!r})"
        root = Path(__file__).parents[2]
        output = subprocess.run([sys.executable, "-c", code], cwd=root, check=True, stdout=subprocess.PIPE)
    found = json.loads(output.stdout)
    return found | {
        "reading_ratio": found["reading"] / found["read_csv"],
        "writing_ratio": found["writing"] / found["to_csv"],
    }


def _trial(n: int) -> pd.DataFrame:
    """Two groups with opposite effects of the dose. Ids, doses and times are nearly all distinct."""
    rng = np.random.default_rng(0)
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
    from risa_torch.cli import output, rows
    from risa_torch.formulas.coding import Coding
    from risa_torch.formulas.design import Design
    from risa_torch.tables import RISAFitter

    path, options = Path(file), dict.fromkeys(("sheet", "encoding", "decimal"))

    def read_and_code() -> None:
        frame, ids = rows.read(path, None, **options)
        rows.warn_of_repeated_ids(ids)
        roles = ("varying", "common", "membership")
        varying, common, membership = (Design(role, FORMULAS.get(role, "")) for role in roles)
        coding = Coding("days", "died", varying, common, membership)
        frame = frame[coding.complete_rows(frame, outcome=True, remedy=None)].copy()
        coding.learn(frame, [])
        coding.outcome(frame)
        coding.learn_meaning(coding.covariates(frame))

    def fit() -> None:
        with warnings.catch_warnings(action="ignore"):
            fitter.fit(frame, "days", "died", varying=FORMULAS["varying"], common=FORMULAS["common"])

    def write() -> None:
        output.write_fit(path.parent / "out", fitter, rows.memberships(fitter, ids), path.name, [], [])

    fitter, (frame, ids) = RISAFitter(), rows.read(path, None, **options)
    found = {"fitting": _seconds(fit), "writing": _seconds(write), "bytes": peak_bytes()}
    table = rows.memberships(fitter, ids)
    found["to_csv"] = _seconds(lambda: table.to_csv(path.with_name("pandas.csv"), index=False))
    found["read_csv"], found["reading"] = _seconds(lambda: pd.read_csv(path), 2), _seconds(read_and_code, 2)
    print(json.dumps(found | {"n_groups": fitter.n_groups_}))


if __name__ == "__main__":
    print(json.dumps(large_file(*map(int, sys.argv[1:])), indent=2))
