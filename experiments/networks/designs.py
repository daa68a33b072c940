"""Simulated studies in which xᵀβ is the wrong model of the common effect. z is a 0/1 treatment."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit


class Study(NamedTuple):
    z: NDArray
    x: NDArray
    event: NDArray
    time: NDArray
    effects: tuple[float, ...]  # the groups' log time ratios
    expected_effect: NDArray  # each subject's, given x

    @property
    def inputs(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        return self.z, self.x, self.event, self.time


def _two_groups(
    rng: np.random.Generator, x: NDArray, baseline: NDArray, effect: float, chance: NDArray
) -> Study:
    """A fair coin, whose effect is ``effect`` with this ``chance`` and otherwise 0."""
    n = len(x)
    z, log_end = rng.integers(2, size=n).astype(float), 2 + 1.5 * rng.normal(size=n)
    log_time = baseline + z * effect * (rng.random(n) < chance)
    effects = (effect,) if chance.min() == 1 else (0.0, effect)
    return Study(z, x, log_time <= log_end, np.exp(np.minimum(log_time, log_end)), effects, effect * chance)


def curved(rng: np.random.Generator, n: int, membership: str = "random") -> Study:
    """sin 2x₁ + x₂²/2. The effect 1.5 is in half at ``"random"``, in ``"all"``, or ``"marked"`` by |x₃|."""
    x = rng.normal(size=(n, 5))
    chance = {"random": np.full(n, 0.5), "all": np.ones(n), "marked": expit(4 * (np.abs(x[:, 2]) - 0.7))}
    baseline = np.sin(2 * x[:, 0]) + x[:, 1] ** 2 / 2 + 0.4 * rng.normal(size=n)
    return _two_groups(rng, x, baseline, 1.5, chance[membership])


def wide(rng: np.random.Generator, n: int) -> Study:
    """512 noisy mixtures of 16 factors, of which the first is prognostic. Half have the effect 2."""
    factors = rng.normal(size=(n, 16))
    x = factors @ rng.normal(size=(16, 512)) / 4 + rng.normal(size=(n, 512))
    return _two_groups(rng, x, factors[:, 0] + 0.5 * rng.normal(size=n), 2.0, np.full(n, 0.5))


def confounded(rng: np.random.Generator, n: int) -> Study:
    """The prognosis is a product of two covariates, and the sicker are treated. The effect is 0.3 for all."""
    x = rng.random((n, 5))
    prognosis = 6 * (x[:, 0] - 0.5) * (x[:, 1] - 0.5) + 0.4 * x[:, 2] - 0.2
    z, end = (rng.random(n) < expit(-1.5 * prognosis)).astype(float), rng.uniform(0, 5, n)
    time = np.exp(prognosis + 0.3 * z + rng.normal(size=n))
    return Study(z, x, time <= end, np.minimum(time, end), (0.3,), np.full(n, 0.3))
