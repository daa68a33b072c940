"""The four settings of Cui, Kosorok, Sverdrup, Wager and Zhu (JRSS B, 2023), with their true gains."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from scipy.special import expit

from risa_torch import RISAModel

HORIZONS = {1: 1.5, 2: 2.0, 3: 15.0, 4: 3.0}
_COUNTS = (3, 4)  # the settings whose times are counts, and can be 0


def failure_law(setting: int, x: NDArray, a: NDArray | float) -> Any:
    x1, x2, x3 = x.T[:3]
    if setting == 1:
        low, root = x1 < 0.5, np.sqrt(x2)
        location = -1.85 - 0.8 * low + 0.7 * root + 0.2 * x3 + (0.7 - 0.4 * low - 0.4 * root) * a
        return stats.lognorm(1, scale=np.exp(location))
    if setting == 2:
        return stats.weibull_min(0.5, scale=np.exp(-2 * (x1 + (x2 - 0.5) * a)))
    if setting == 3:
        return stats.poisson(6 + x2**2 + x3 + (2 * np.sqrt(x1) - 0.6) * a)
    return stats.poisson(x2 + x3 + np.maximum(x1 - 0.3, 0) * a)


def _censoring_times(setting: int, x: NDArray, a: NDArray, rng: np.random.Generator) -> NDArray:
    low, root, x3 = x[:, 0] < 0.5, np.sqrt(x[:, 1]), x[:, 2]
    if setting == 1:
        log_rate = -1.75 - 0.5 * root + 0.2 * x3 + (1.15 + 0.5 * low - 0.3 * root) * a
        return np.sqrt(rng.exponential(size=len(x)) / np.exp(log_rate))
    if setting == 2:
        return rng.uniform(0, 3, len(x))
    return rng.poisson((12 if setting == 3 else 1) + np.logaddexp(0, x3))


def true_gain(setting: int, x: NDArray) -> NDArray:
    """In the mean time up to the horizon. The midpoint rule is exact for counts."""
    horizon = HORIZONS[setting]
    steps = int(horizon) if setting in _COUNTS else 400
    times = (np.arange(steps)[:, None] + 0.5) * horizon / steps
    return horizon * (failure_law(setting, x, 1).sf(times) - failure_law(setting, x, 0).sf(times)).mean(0)


@dataclass(frozen=True)
class Sample:
    """Where times can be 0, 1 is added to them and to the horizon. That leaves the gain as it is."""

    a: NDArray
    x: NDArray
    event: NDArray
    time: NDArray
    horizon: float


def draw(setting: int, rng: np.random.Generator, n: int = 2000) -> Sample:
    x, horizon, added = rng.random((n, 15)), HORIZONS[setting], setting in _COUNTS
    chance = expit(x[:, 0]) * expit(x[:, 1]) if setting == 4 else (1 + stats.beta.pdf(x[:, 0], 2, 4)) / 4
    a = (rng.random(n) < chance).astype(float)
    failure = failure_law(setting, x, a).rvs(random_state=rng)
    end = np.minimum(_censoring_times(setting, x, a, rng), horizon)
    return Sample(a, x, failure <= end, np.minimum(failure, end) + added, horizon + added)


def predicted(setting: int, seed: int, run: int) -> dict[str, float]:
    """A default fit's error for 1,000 new subjects, and the coverage and width of its 95% limits."""
    rng = np.random.default_rng([seed, setting, run])
    sample, new = draw(setting, rng), rng.random((1000, 15))
    with warnings.catch_warnings(action="ignore"):
        model = RISAModel().fit(sample.a, sample.x, sample.event, sample.time, w=sample.x)
        plain = RISAModel().fit(sample.a, sample.x, sample.event, sample.time)
    found = model.predict_effect_interval(1, 0, new, w=new, scale="rmst", horizon=sample.horizon)
    estimate, _, lower, upper = (part.numpy() for part in found)
    truth = true_gain(setting, new)
    without_w = plain.predict_effect(1, 0, new, scale="rmst", horizon=sample.horizon).numpy()
    return {
        "error": 100 * np.square(estimate - truth).mean(),
        "without_w": 100 * np.square(without_w - truth).mean(),
        "covered": np.mean((lower <= truth) & (truth <= upper)),
        "width": np.mean(upper - lower),
        "rejects": float(model.test_modifiers().rejects),
        "groups": float(model.n_groups_ > 1),
    }
