"""Studies of 1,000 subjects with five uniform covariates, in which every subject's true effect is known.

Without the treatment, log T is a prognosis plus a standard normal error. Nothing modifies the time ratio of
the arm that is compared, and no confounder is hidden.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from scipy.special import expit, ndtr

HORIZON = 3.0
LOG_RATIO = 0.3
_CHANGE = 0.6  # the time at which a delayed effect starts, or a waning one ends
_GRID = (np.arange(600) + 0.5) * HORIZON / 600

PROGNOSES: dict[str, Callable[[NDArray], NDArray]] = {
    "none": lambda x: 0 * x[:, 0],
    "product": lambda x: 6 * (x[:, 0] - 0.5) * (x[:, 1] - 0.5) + 0.4 * x[:, 2] - 0.2,
    "curved": lambda x: 6 * (x[:, 0] - 0.5) ** 2 + x[:, 1] + 0.4 * x[:, 2] - 1.2,
    "corner": lambda x: 1.5 * (x[:, 0] > 0.37) * (x[:, 1] > 0.5) + 0.4 * x[:, 2] - 0.7,
    "stratum": lambda x: x[:, 0] - 0.5,
}
PROPENSITIES: dict[str, Callable[[NDArray, NDArray], NDArray]] = {
    "coin": lambda x, prognosis: np.full(len(x), 0.5),
    "hump": lambda x, prognosis: (1 + stats.beta.pdf(x[:, 0], 2, 4)) / 4,
    "sicker": lambda x, prognosis: expit(-1.5 * prognosis),
    "by stratum": lambda x, prognosis: 0.5 + 0.25 * x[:, 0],
}
# The treated time at some untreated ones. It is linear between them.
COURSES = {
    "no effect": ([0, 1e6], [0, 1e6]),
    "constant": ([0, 1e6], [0, 1e6 * np.exp(LOG_RATIO)]),
    "delayed": ([0, _CHANGE, 1e6], [0, _CHANGE, 3e6 - 2 * _CHANGE]),
    "waning": ([0, _CHANGE, 1e6], [0, 3 * _CHANGE, 1e6 + 2 * _CHANGE]),
}


@dataclass(frozen=True)
class Study:
    z: NDArray  # the arm that is compared is the first column
    x: NDArray
    event: NDArray
    time: NDArray
    effects: dict[str, NDArray]  # each subject's, by scale; the time ratio only if it is constant
    compared: NDArray  # who is in that arm or the reference
    keywords: dict[str, Any] = field(default_factory=dict)  # of ``fit``

    @property
    def weights(self) -> NDArray:
        return self.keywords.get("case_weights", 1.0) * self.compared


@dataclass(frozen=True)
class Design:
    prognosis: str
    propensity: str
    course: str = "constant"
    twist: str = ""  # "censoring", "entry", "weights" or "third arm"

    @property
    def randomised(self) -> bool:
        return self.propensity in ("coin", "by stratum")

    def draw(self, rng: np.random.Generator, n: int = 1000) -> Study:
        x, (untreated, treated) = rng.random((n, 5)), COURSES[self.course]
        x[:, 0] = x[:, 0] > 0.5 if self.prognosis == "stratum" else x[:, 0]
        prognosis, keywords = PROGNOSES[self.prognosis](x), {}
        z = (rng.random((n, 1)) < PROPENSITIES[self.propensity](x, prognosis)[:, None]).astype(float)
        time, end = np.exp(prognosis + rng.normal(size=n)), rng.uniform(0, 5, n)
        compared = kept = np.ones(n, dtype=bool)
        if self.twist == "third arm":  # whose effect a covariate does modify
            compared = rng.random(n) < 2 / 3
            z = np.column_stack([z[:, 0] * compared, ~compared])
            time = time * np.exp(1.1 * ~compared * (x[:, 3] > 0.5))
        time = np.where(z[:, 0] == 1, np.interp(time, untreated, treated), time)
        if self.twist == "censoring":  # the sicker and the untreated leave earlier
            end = 4 * rng.exponential(size=n) * np.exp(0.8 * prognosis + 0.5 * z[:, 0])
        if self.twist == "entry":  # the healthier enter later, and only those who live until then are seen
            keywords["entry"] = (
                0.5 * rng.exponential(size=n) * np.exp(0.7 * prognosis) * (rng.random(n) < 0.7)
            )
            kept, end = time > keywords["entry"], end + keywords["entry"]
        if self.twist == "weights":
            keywords["case_weights"] = rng.uniform(0.5, 1.5, n) * (1 + 2 * (x[:, 1] > 0.5))

        def gain(times: NDArray) -> NDArray:
            """In each subject's survival, as the mean over the times. It is smooth in the prognosis."""
            earlier, at = np.interp(times, treated, untreated), np.linspace(-3, 3, 300)
            gains = ndtr(at - np.log(earlier)[:, None]) - ndtr(at - np.log(times)[:, None])
            return np.interp(prognosis, at, gains.mean(0))

        effects = {"survival": gain(np.array([HORIZON])), "rmst": HORIZON * gain(_GRID)}
        if len(untreated) == 2:
            effects["log_time"] = np.full(n, np.log(treated[1] / untreated[1]))
        effects, keywords = (
            {name: part[kept] for name, part in parts.items()} for parts in (effects, keywords)
        )
        outcome = (time <= end)[kept], np.minimum(time, end)[kept]
        return Study(z[kept], x[kept], *outcome, effects, compared[kept], keywords)


DESIGNS = {
    "no prognosis, randomised": Design("none", "coin"),
    "product, randomised": Design("product", "coin"),
    "curved, hump": Design("curved", "hump"),
    "product, sicker": Design("product", "sicker"),
    "corner, sicker": Design("corner", "sicker"),
    "stratified": Design("stratum", "by stratum", "no effect"),
    "three arms": Design("product", "coin", twist="third arm"),
    "delayed": Design("product", "coin", "delayed"),
    "waning": Design("product", "coin", "waning"),
    "dependent censoring": Design("product", "sicker", twist="censoring"),
    "dependent entry": Design("product", "sicker", twist="entry"),
    "weights": Design("product", "sicker", twist="weights"),
}
