from pathlib import Path

import numpy as np
import pandas as pd

from risa_torch.sweep import store
from risa_torch.sweep.runner import missing_work


def stored(folder="results"):
    """Every row of every file, repeats included, by method and replication."""
    files = sorted(Path(folder).glob("[!.]*/*/*.json"))
    rows = [(file.parts[-3], row) for file in files for row in store.read_file(file)]
    return sorted(rows, key=lambda pair: (pair[0], pair[1]["replication"]))


def contents(folder):
    """The bytes of the results and the summaries."""
    files = [*Path(folder).glob("[!.]*/*/*.json"), *Path(folder).glob("summary.*")]
    return {file.relative_to(folder): file.read_bytes() for file in files}


def summary():
    return pd.read_csv("results/summary.csv")


def add_file(name, text):
    Path("conf", name).parent.mkdir(exist_ok=True)
    Path("conf", name).write_text(text)


def run_cell(cell, results, replications, batch_size):
    for work in missing_work(cell, results, replications, batch_size, "cpu"):
        work.run()


def trial_table(n=150, seed=0):
    rng = np.random.default_rng(seed)
    arm, age = rng.choice(["drug", "control"], n, p=[0.3, 0.7]), rng.normal(60, 10, n).round(1)
    failure, end = np.exp(2 + 0.5 * (arm == "drug") + rng.normal(size=n)), rng.uniform(1, 60, n)
    columns = {"months": np.minimum(failure, end).round(3), "died": (failure <= end).astype(int)}
    return pd.DataFrame(columns | {"arm": arm, "age": age, "site": np.arange(n) // 3})
