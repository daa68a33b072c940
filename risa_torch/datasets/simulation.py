"""Simulated data from log T = intercept + zᵀρ_k + xᵀβ + ε, with the paper's examples."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from risa_torch.data.checks import number_above, one_of, whole_number
from risa_torch.data.memory import check_subjects
from risa_torch.errors import InputError


def _spread_by_x(rng: np.random.Generator, n: int, x: NDArray) -> NDArray:
    return torch.special.ndtr(torch.from_numpy(x[:, 0])).numpy() * rng.normal(size=n)


_ERRORS: dict[str, Callable[[np.random.Generator, int, NDArray], NDArray]] = {
    "normal": lambda rng, n, x: rng.normal(size=n),
    "t3": lambda rng, n, x: rng.standard_t(3, size=n),
    "extreme_value": lambda rng, n, x: -rng.gumbel(size=n),
    "logistic": lambda rng, n, x: rng.logistic(size=n),
    "heteroscedastic": _spread_by_x,
}


@dataclass(frozen=True)
class Sample:
    """One simulated data set and its truth.

    Attributes:
        z, x, event, time: The data, as tensors.
        labels: ``(n,)``: each subject's true group, as a row of ``rho``.
        rho: ``(K, q)``: the groups' true effects, in the design's order.
        beta: ``(p,)``: the true common effects.
    """

    z: Tensor
    x: Tensor
    event: Tensor
    time: Tensor
    labels: Tensor
    rho: Tensor
    beta: Tensor

    @property
    def inputs(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """``(z, x, event, time)``, as ``RISAModel.fit`` takes them."""
        return self.z, self.x, self.event, self.time


@dataclass(frozen=True)
class Design:
    """A simulation design. The columns of x are independent standard normal.

    Attributes:
        rho: The K groups' effects, each of length q.
        beta: The common effects.
        n: The number of subjects.
        proportions: The groups' proportions; equal if None.
        intercept: The intercept of log time.
        z: ``"normal"``, ``"binary"`` (0 or 1, equally likely) or ``"intercept"`` (all ones).
        errors: ``"normal"``, ``"t3"``, ``"extreme_value"`` (Weibull times), ``"logistic"`` or
            ``"heteroscedastic"`` (Φ(x₁) times a standard normal).
        scale: The factor by which the errors are multiplied.
        outliers: The fraction of errors that are moved 10 to 30 times ``scale`` up or down.
        censoring: The expected censored fraction, for which the constant c below is solved.
        scheme: ``"log"`` is log C = min(c, U(0, c + 2)), and ``"time"`` is the same for C itself.
            ``"random"`` is log C = c + s·N(0, 1), with s the standard deviation of log T, and ``"by_x"`` is
            log C = c + s·(x₁ + N(0, 1))/√2.
        rounding: If given, observed times are rounded to the nearest positive multiple of it.
    """

    rho: Sequence[Sequence[float]]
    beta: Sequence[float] = (-1.0, 1.0)
    n: int = 200
    proportions: Sequence[float] | None = None
    intercept: float = 0.0
    z: str = "normal"
    errors: str = "t3"
    scale: float = 0.5
    outliers: float = 0.0
    censoring: float = 0.4
    scheme: str = "log"
    rounding: float | None = None

    def __post_init__(self) -> None:
        # Tuples make the design hashable, so that its censoring constant is solved once.
        object.__setattr__(self, "rho", tuple(tuple(map(float, row)) for row in self.rho))
        object.__setattr__(self, "beta", tuple(map(float, self.beta)))
        if len({len(row) for row in self.rho}) != 1:
            raise InputError("rho is empty or ragged: give each group the same number of effects.")
        if self.proportions is not None:
            shares = tuple(number_above("proportions", share, 0) for share in self.proportions)
            object.__setattr__(self, "proportions", shares)
            if len(shares) != len(self.rho) or not math.isclose(sum(shares), 1):
                raise InputError(f"proportions is {shares}: give one share a group, with a sum of 1.")
        whole_number("n", self.n, 1)
        number_above("scale", self.scale, 0)
        one_of("z", self.z, ("normal", "binary", "intercept"))
        one_of("errors", self.errors, _ERRORS)
        one_of("scheme", self.scheme, ("log", "time", "random", "by_x"))
        for name in ("censoring", "outliers"):
            if not 0 <= getattr(self, name) < 1:
                raise InputError(f"{name} is {getattr(self, name)!r}: pass a share from 0 to below 1.")
        if not self.beta and (self.errors == "heteroscedastic" or self.scheme == "by_x"):
            raise InputError("beta is empty, but the errors or the censoring depend on x: give a beta.")

    def sample(self, seed: int | Sequence[int] = 0) -> Sample:
        """Draw a data set that depends on the design and ``seed`` alone."""
        check_subjects(self.n, len(self.rho[0]) + len(self.beta), "the design", "Lower n.")
        rng = np.random.default_rng(seed)
        z, x, labels, y = self._failures(rng, self.n)
        limit = self._limits(rng, x)(*_solve_constant(replace(self, n=1)))
        time = np.exp(np.minimum(y, limit))
        if self.rounding:
            time = np.maximum(1, np.round(time / self.rounding)) * self.rounding
        values = (z, x, y <= limit, time, labels, np.array(self.rho), np.array(self.beta))
        return Sample(*map(torch.from_numpy, values))

    def _failures(self, rng: np.random.Generator, n: int) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        rho = np.array(self.rho)
        z = rng.normal(size=(n, rho.shape[1]))
        z = {"normal": z, "binary": (z > 0).astype(float), "intercept": np.ones_like(z)}[self.z]
        x = rng.normal(size=(n, len(self.beta)))
        labels = rng.choice(len(rho), size=n, p=self.proportions)
        error = _ERRORS[self.errors](rng, n, x)
        error += (rng.random(n) < self.outliers) * rng.choice([-1, 1], size=n) * rng.uniform(10, 30, size=n)
        mean = self.intercept + (z * rho[labels]).sum(1) + x @ np.array(self.beta)
        return z, x, labels, mean + self.scale * error

    def _limits(self, rng: np.random.Generator, x: NDArray) -> Callable[[float, float], NDArray]:
        """Draw the censoring noise, and return log C as a function of c and s."""
        uniform, normal = 1 - rng.random(len(x)), rng.normal(size=len(x))
        if self.censoring == 0:
            return lambda c, s: np.full(len(x), np.inf)
        return {
            "log": lambda c, s: np.minimum(c, uniform * (c + 2)),
            "time": lambda c, s: np.log(np.minimum(c, uniform * (c + 2))),
            "random": lambda c, s: c + s * normal,
            "by_x": lambda c, s: c + s * (x[:, 0] + normal) / math.sqrt(2),
        }[self.scheme]


@functools.lru_cache(maxsize=256)
def _solve_constant(design: Design) -> tuple[float, float]:
    """Find (c, s) by bisection on one large draw with a fixed seed."""
    rng = np.random.default_rng(0)
    _, x, _, y = design._failures(rng, 200_000)
    limits, spread = design._limits(rng, x), float(y.std())
    to_constant: Callable[[float], float] = math.exp if design.scheme == "time" else math.sinh
    low, high = -50.0, 50.0
    for _ in range(30):
        middle = (low + high) / 2
        too_many = (y > limits(to_constant(middle), spread)).mean() > design.censoring
        low, high = (middle, high) if too_many else (low, middle)
    return to_constant(high), spread


def example(number: int, *, case: int = 3, **changes: Any) -> Design:
    """The design of the paper's Example 1 to 5, at 40% censoring; ``changes`` set any field.

    ``case`` picks the errors: 1 is N(0, 0.2²), 2 is Φ(x₁)·N(0, 1), and 3 is 0.5·t(3), the only case
    of Examples 2, 4 and 5. The paper prints case 1 with mean 1, which its model without an intercept
    and its tables contradict; ``intercept=1`` gives that form.
    """
    slopes: dict[str, Any] = {"rho": ((4, 4), (-4, -4), (0, 0))}
    examples: dict[int, dict[str, Any]] = {
        1: {"rho": ((4,), (-4,), (0,))},
        2: slopes,
        3: {"rho": ((2,),), "n": 100},
        4: slopes,
        5: {"rho": [(value,) * 3 for value in (4, 2, 0, -2, -4)], "beta": (1,) * 10 + (-1,) * 10, "n": 300},
    }
    cases = {1: ("normal", 0.2), 2: ("heteroscedastic", 1.0), 3: ("t3", 0.5)}
    if number not in examples or case not in cases:
        raise InputError(f"There is no Example {number!r}, case {case!r}: use Examples 1 to 5, cases 1 to 3.")
    errors, scale = cases[case]
    return Design(**{**examples[number], "errors": errors, "scale": scale, **changes})
