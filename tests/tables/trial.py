"""A simulated trial whose treatment helps one hidden group and harms the other, and its one shared fit."""

import functools
import warnings

import numpy as np
import pandas as pd

from risa_torch.errors import RISAWarning
from risa_torch.tables import RISAFitter

RHO, BETA = [-2.0, 2.0], [0.02, 0.5]
FORMULAS = {"varying": "treated", "common": "age + site", "membership": "marker"}
SETTINGS = {"max_groups": 3, "errors": "normal"}


def trial(n=240):
    rng = np.random.default_rng(1)
    marker, age, treated = rng.normal(size=n), rng.integers(30, 80, n), rng.random(n) < 0.7
    truth = (2 * marker + rng.logistic(size=n) > 0).astype(int)
    south = rng.random(n) < 0.5
    log_time = 1 + np.take(RHO, truth) * treated + BETA[0] * age + BETA[1] * south + 0.3 * rng.normal(size=n)
    limit = rng.uniform(3, 7, n)
    columns = {
        "months": np.exp(np.minimum(log_time, limit)).round(4),
        "died": (log_time <= limit).astype(int),
        "treated": treated.astype(int),
        "age": age,
        "site": np.where(south, "south", "north"),
        "marker": marker.round(4),
        "truth": truth,
    }
    return pd.DataFrame(columns, index=pd.Index([f"{n - i:04}" for i in range(n)], name="id"))


def fit(frame, settings=SETTINGS, **changes):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RISAWarning)
        return RISAFitter(**settings).fit(frame, "months", "died", **FORMULAS | changes)


@functools.cache
def fitted():
    return fit(trial())
