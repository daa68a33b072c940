"""Simulated trials, in which each subject's true effect is known on every scale."""

import math
import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import gamma, gammainc

from risa_torch import RISAModel

HORIZON = 2.0
SIGMA = 0.8  # of Weibull times
GAIN = math.log(2.5)
DESIGNS = ("placebo", "threshold", "sampled")
"""In the last two, the top 40% of the first covariate gain. The last has clusters, weights and late entry."""


@dataclass(frozen=True)
class Simulated:
    z: NDArray
    x: NDArray
    event: NDArray
    time: NDArray
    study: dict[str, Any]  # further keywords of ``fit``
    location: NDArray  # of each subject's log time without the treatment
    gain: NDArray

    def fit(self, **settings: Any) -> RISAModel:
        with warnings.catch_warnings(action="ignore"):
            return RISAModel(**settings).fit(self.z, self.x, self.event, self.time, w=self.x, **self.study)

    def effects(self) -> dict[str, NDArray]:
        """Each subject's true effect on each scale."""
        scales = np.exp([self.location + self.gain, self.location])
        hazards = (HORIZON / scales) ** (1 / SIGMA)
        survival, mean = np.exp(-hazards), scales * gamma(1 + SIGMA) * gammainc(SIGMA, hazards)
        return {"log_time": self.gain, "survival": survival[0] - survival[1], "rmst": mean[0] - mean[1]}


def simulate(design: str, rng: np.random.Generator, n: int = 1000, m: int = 6) -> Simulated:
    """A randomised trial in which about a third are censored, and one common effect is curved."""
    sampled, cluster = design == "sampled", np.arange(n) // 4
    x, z = rng.normal(size=(n, m)), (rng.random(n) < 0.5)[cluster if design == "sampled" else slice(None)]
    location = 0.5 - 0.3 * x[:, 0] + 0.4 * np.abs(x[:, 1]) + sampled * 0.3 * rng.normal(size=n)[cluster]
    gain = GAIN * (x[:, 0] > 0.2533) * (design != "placebo")
    failure, end = np.exp(location + z * gain) * rng.exponential(size=n) ** SIGMA, rng.uniform(1, 8, n)
    study = {}
    if sampled:  # a fifth enter late, and are drawn given that they survived until then
        entry = rng.uniform(0, 0.3, n) * (rng.random(n) < 0.2)
        failure = (entry ** (1 / SIGMA) + failure ** (1 / SIGMA)) ** SIGMA
        study = {"entry": entry, "cluster": cluster, "case_weights": rng.uniform(0.5, 2, n)}
    return Simulated(z.astype(float), x, failure <= end, np.minimum(failure, end), study, location, gain)


def validation(design: str, seed: int, run: int) -> dict[str, float]:
    """Whether the intervals cover each group's mean true effect."""
    trial = simulate(design, np.random.default_rng([seed, DESIGNS.index(design), run]))
    found = trial.fit(n_groups=1).validate(horizon=HORIZON, randomised=True)
    higher, weights, covered = found.share_higher.numpy(), trial.study.get("case_weights", 1.0), {}
    for scale, effects in trial.effects().items():
        truth = [np.average(effects, weights=weights * share) for share in (1 - higher, higher)]
        rows = found.table.loc[scale].iloc[:2]
        covered[scale] = float(np.mean((rows["lower"] <= truth) & (truth <= rows["upper"])))
    return covered | {"differ": float(found.p_value <= 0.05)}


def fit_and_test_against_lifelines(
    seed: int, n: int = 2000, m: int = 12, trials: int = 6
) -> tuple[float, float]:
    """The mean CPU seconds of a default fit with its test, and of one lifelines AFT fit to the same data.

    Half of the trials have a modifier. Each time is the least of three.
    """
    from lifelines import LogNormalAFTFitter

    seconds = np.empty((trials, 3, 2))
    for run in range(trials):
        trial = simulate(DESIGNS[run % 2], np.random.default_rng([seed, run]), n, m)
        frame = pd.DataFrame(trial.x).add_prefix("x").assign(z=trial.z, event=trial.event, time=trial.time)
        for repeat in range(3):
            start = time.process_time()
            trial.fit().test_modifiers()
            middle = time.process_time()
            LogNormalAFTFitter().fit(frame, "time", "event")
            seconds[run, repeat] = middle - start, time.process_time() - middle
    ours, theirs = seconds.min(1).mean(0).tolist()
    return ours, theirs
