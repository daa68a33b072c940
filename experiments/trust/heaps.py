"""Trials with one time ratio for all, in which some of the event times are heaped."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from risa_torch import RISAModel

EFFECT, END = 0.5, 4.2  # the log time ratio, and the end of the follow-up

Heaping = Callable[[NDArray, NDArray, np.random.Generator], NDArray]
"""From the true times and the arms to the recorded times."""


def at_scans(
    time: NDArray, rng: np.random.Generator, share: NDArray | float, window: float = 0.0, gap: float = 0.5
) -> NDArray:
    """A ``share`` of the events is found at the next scan, which is off its date by about ``window``."""
    found = np.ceil(time / gap) * gap + window * rng.normal(size=len(time))
    return np.where(rng.random(len(time)) < share, found, time)


def _some(share: float, recorded: Callable[[NDArray], NDArray]) -> Heaping:
    return lambda time, z, rng: np.where(rng.random(len(time)) < share, recorded(time), time)


HEAPINGS: dict[str, Heaping] = {
    "no heaps": lambda time, z, rng: time,
    "half found at scans": lambda time, z, rng: at_scans(time, rng, 0.5, window=0.015),
    "scans find more in one arm": lambda time, z, rng: at_scans(time, rng, 0.35 + 0.3 * z),
    "nearest year": _some(0.3, lambda time: np.where(time < END, np.round(time).clip(min=1), time)),
    "completed years": _some(0.3, lambda time: np.where((time > 1) & (time < END), np.floor(time), time)),
    "filled in": _some(0.15, lambda time: np.where(time < END, 0.5, time)),
    "end of a term": _some(0.2, lambda time: time.clip(max=1)),
}


def measure_heaps(name: str, seed: int, run: int, n: int = 1500) -> dict[str, float]:
    """A run has the same true times under each heaping. They are log-normal or Weibull, in turn."""
    rng = np.random.default_rng([seed, run])
    z, x, sigma = rng.integers(2, size=n), rng.normal(size=(n, 1)), rng.choice([0.4, 0.7, 1.1])
    error = -rng.gumbel(size=n) if run % 2 else rng.normal(size=n)
    true = rng.uniform(0.8, 1.4) * np.exp(EFFECT * z + rng.choice([0, 0.3]) * x[:, 0] + sigma * error)
    end = np.minimum(rng.exponential(rng.choice([6, 1000]), n), END)
    time = HEAPINGS[name](true, z, rng)
    with warnings.catch_warnings(action="ignore"):
        model = RISAModel().fit(z, x, time <= end, np.minimum(time, end))
    is_plain = model.n_groups_ == 1 and not model.changes_with_time_ and model.proportional_ == "times"
    return {
        "too_many": model.n_groups_ > 1,
        "changes": model.changes_with_time_,
        "cure": bool(model.cured_ > 0),
        "rho_covered": bool((model.rho_ - EFFECT).abs() < 1.96 * model.rho_se_) if is_plain else np.nan,
    }
