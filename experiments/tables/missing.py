"""A randomised trial in which a fifth of a strong covariate is missing at random."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from risa_torch import RISAFitter

N, LOG_RATIO = 500, 0.4


def run(seed: list[int]) -> dict[str, Any]:
    """The score is likelier to be missing in older patients. Censoring depends on nothing."""
    rng = np.random.default_rng(seed)
    arm, age = rng.integers(2, size=N), rng.normal(size=N)
    score = 0.4 * age + rng.normal(size=N)
    failure = rng.weibull(1.5, N) * np.exp(LOG_RATIO * arm - 0.3 * age + 0.5 * score)
    end, lacks = rng.uniform(0.5, 4, N), rng.random(N) < 1 / (1 + np.exp(1.65 - age))
    trial = pd.DataFrame({"arm": arm, "age": age, "score": np.where(lacks, np.nan, score)})
    trial = trial.assign(time=np.minimum(failure, end), event=failure <= end)
    found = {"missing": lacks.mean()}
    for option in ("impute_missing", "drop_missing"):
        options: dict[str, Any] = {"varying": "arm", "common": "age + score", option: True}
        with warnings.catch_warnings(action="ignore"):
            model = RISAFitter().fit(trial, "time", "event", **options).model_
        error, se = float(model.rho_[0, 0]) - LOG_RATIO, float(model.rho_se_[0, 0])
        is_plain = model.n_groups_ == 1 and not model.changes_with_time_
        found |= {f"{option} covers": is_plain and abs(error) < 1.96 * se, f"{option} se": se}
    return found
