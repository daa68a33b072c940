"""Subjects with several start–stop rows, for the tests of the model, the summary and the command."""

import numpy as np
import pandas as pd

from experiments.rows import late_start, recurrent
from risa_torch import RISAFitter


def switching(n=400, ratios=(0.5, 0.5), seed=0):
    return late_start(np.random.default_rng(seed), ratios, n)


def recurring(n=300, ratios=(0.67, 0.67), seed=0):
    return recurrent(np.random.default_rng(seed), "gamma", ratios, n)


def as_frame(rows):
    return pd.DataFrame({name: values for name, values in rows.items() if values is not None})


def fit_table(rows, **options):
    options = {"varying": "z", "common": None if rows["x"] is None else "x", "entry_col": "entry"} | options
    return RISAFitter().fit(as_frame(rows), "time", "event", **options)


def starting_at(start, failure, x, end=3.0):
    """Rows for a treatment that begins at ``start``."""
    stop, n = failure.clip(max=end), len(start)
    subject = np.r_[:n, np.flatnonzero(start < stop)]
    z = np.arange(len(subject)) >= n
    time = np.where(z, stop[subject], np.minimum(start, stop)[subject])
    rows = {"z": z, "x": x[subject], "event": time == failure[subject], "time": time}
    return rows | {"entry": z * start[subject], "subject": subject}
