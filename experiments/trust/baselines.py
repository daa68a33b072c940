"""Trials with no groups and no cure, whose hazards no single error distribution fits."""

import warnings
import zlib
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from risa_torch import RISAModel

Trial = tuple[NDArray, NDArray, NDArray, NDArray]  # z, x, event and time

_TIMES = np.linspace(0, 400, 40_001)
FALLING: dict[str, Callable[[NDArray], NDArray]] = {  # cumulative hazards
    "Weibull, shape 0.5": lambda t: np.sqrt(t / 5),
    "Lomax": lambda t: 0.35 * np.log1p(2 * t),
    "two steps": lambda t: 0.45 * np.minimum(t, 1) + 0.05 * t,
    "three steps": lambda t: 0.25 * np.minimum(t, 1) + 0.1 * np.minimum(t, 3) + 0.05 * t,
    "decaying to a floor": lambda t: -0.6 * np.expm1(-t) + 0.04 * t,
    "two exponentials": lambda t: -np.log((np.exp(-t / 0.7) + np.exp(-t / 20)) / 2),
}


def two_phases(rng: np.random.Generator, ratio: float = 1.0, late_slope: float = 0.0, n: int = 3000) -> Trial:
    """After 2 days the hazard is high for 15, and then low. The treatment multiplies it by ``ratio``.

    The log hazard has a slope of 1 in the first covariate early on, and of ``late_slope`` after that.
    """
    x, coin, due = rng.normal(size=(n, 4)), rng.random(n) < 0.5, rng.exponential(size=n)
    early, late = 0.03 * np.exp(x[:, 0]) * ratio**coin, 0.001 * np.exp(late_slope * x[:, 0]) * ratio**coin
    time = 2 + np.minimum(due / early, 15) + np.maximum(due - 15 * early, 0) / late
    end = rng.uniform(400, 2000, n)
    return coin.astype(float), x, time <= end, np.minimum(time, end)


def falling_hazard(shape: str, scale: str, rng: np.random.Generator, n: int = 1000) -> Trial:
    """The treatment and a covariate multiply the ``"time"``, or divide the ``"hazard"``."""
    x, coin = rng.normal(size=(n, 2)), rng.random(n) < 0.5
    factor, due = np.exp(0.3 * coin + 0.4 * x[:, 0]), rng.exponential(size=n)
    of_hazard, of_time = (factor, 1) if scale == "hazard" else (1, factor)
    time, end = of_time * np.interp(due * of_hazard, FALLING[shape](_TIMES), _TIMES), rng.uniform(2, 10, n)
    return coin.astype(float), x, time <= end, np.minimum(time, end)


def measure_baseline(name: str, seed: int, run: int) -> dict[str, float]:
    """``name`` is one of the two-phase designs, or the scale of a falling hazard, whose shapes take turns."""
    rng, has_w = np.random.default_rng([seed, zlib.crc32(name.encode()), run]), name == "early marker"
    if name in ("time", "hazard"):
        trial = falling_hazard([*FALLING][run % len(FALLING)], name, rng)
    else:
        trial = two_phases(rng) if has_w else two_phases(rng, ratio=0.5, late_slope=1.0)
    with warnings.catch_warnings(action="ignore"):
        model = RISAModel().fit(*trial, w=trial[1] if has_w else None)
    return {
        "too_many": model.n_groups_ > 1,
        "changes": model.changes_with_time_,
        "cure": bool(model.cured_ > 0),
        "modifier": model.test_modifiers().rejects if has_w else np.nan,
    }
