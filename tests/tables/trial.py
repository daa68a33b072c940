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


CANDIDATES = {"varying": "arm", "common": "age + smoker", "membership": "age + smoker + noise"}


def modified_trial(gain=4.0, n=500):
    """The drug multiplies the times of those over 60 by ``gain``, and does nothing for the others."""
    rng = np.random.default_rng(2)
    age, drug = rng.integers(40, 80, n), rng.random(n) < 0.5
    failure, end = rng.weibull(2, n) * np.where(drug & (age > 60), gain, 1), rng.uniform(1, 8, n)
    columns = {"months": np.minimum(failure, end).round(4), "died": failure <= end, "age": age}
    columns |= {"arm": np.where(drug, "drug", "control"), "smoker": rng.integers(2, size=n)}
    return pd.DataFrame(columns | {"noise": rng.normal(size=n).round(3)}, index=range(100, 100 + n))


@functools.cache
def validated():
    fitter = fit(modified_trial(), {"max_groups": 2}, **CANDIDATES, randomised=True)
    fitter.validate(horizon=1.5)
    return fitter
