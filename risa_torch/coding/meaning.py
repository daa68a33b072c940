"""How to read the coefficient of each coded column: as a baseline, or as a ratio for some step."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from risa_torch.data.rank import constant_weights

# Between these standard deviations, a ratio for one unit is neither 1.00 nor astronomical.
_USUAL_SPREADS = 0.02, 100


def find_baselines(matrix: np.ndarray, names: Sequence[str]) -> dict[str, float]:
    """The columns that stand in for the intercept, each with the value at which it alone does so.

    A constant column is one, and so is each of a full set of dummies.
    """
    if "Intercept" in names:
        return {}
    weights = constant_weights(torch.from_numpy(matrix)).tolist()
    return {name: float(f"{1 / weight:.9g}") for name, weight in zip(names, weights, strict=True) if weight}


def find_separated(matrix: np.ndarray, names: Sequence[str], logit: pd.DataFrame) -> list[str]:
    """The terms of a fitted logit that ran off towards infinity, as where no one at some level is cured.

    A robust standard error then collapses, far below what even observing each subject's state would give.
    """
    if len(logit) < 2:
        return []
    design = np.column_stack(
        [np.ones(len(matrix)), matrix[:, [names.index(name) for name in logit.index[1:]]]]
    )
    odds = np.exp(-np.abs(design @ logit["coef"].to_numpy()).clip(max=25))
    root = np.linalg.qr(design * (np.sqrt(odds) / (1 + odds))[:, None], mode="r")
    least = np.linalg.norm(np.linalg.inv(root), axis=1)
    return list(logit.index[logit["se(coef)"] < least / 3])


def find_steps(matrix: np.ndarray, names: Sequence[str]) -> dict[str, float]:
    """A power of ten near the standard deviation, for each column whose unit is far from it."""
    steps = {}
    for name, column in zip(names, matrix.T, strict=True):
        spread = column.std()
        is_unusual = 0 < spread < math.inf and not _USUAL_SPREADS[0] <= spread < _USUAL_SPREADS[1]
        if is_unusual and np.ptp(column) not in (0, 1):  # An indicator has only the one step.
            steps[name] = 10.0 ** math.floor(math.log10(spread))
    return steps


def find_pairs(matrix: np.ndarray, names: Sequence[str]) -> dict[str, list[float]]:
    """The two values, in order, of each column that has no others."""
    ends = zip(names, matrix.T, matrix.min(0).tolist(), matrix.max(0).tolist(), strict=True)
    return {name: [a, b] for name, values, a, b in ends if a < b and ((values == a) | (values == b)).all()}
