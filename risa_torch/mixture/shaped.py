"""Error families whose shape is estimated: one skewed and unimodal, and one free of any form."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import logsigmoid

from risa_torch.mixture.laws import Family, LawDerivatives
from risa_torch.mixture.spline import Spline
from risa_torch.ops import codes


class Skewed(Family):
    """S(r) = (1 + ξeʳ)^(−1/ξ) with ξ = exp(φ): Burr XII times.

    It is the logistic law at ξ = 1, tends to the extreme-value law as ξ → 0, and is skewed to the
    right for ξ > 1. The density is log-concave, so it never has a second peak.
    """

    name = "skewed"
    start_shape = (0.0,)
    long_tail = True
    events_per_coefficient = 10  # a free shape overfits, by lining the events up along a sharp edge
    compiled = codes.BURR, []

    def log_density(self, r: Tensor, shape: Tensor) -> Tensor:
        return r + (1 + (-shape[0]).exp()) * logsigmoid(-r - shape[0])

    def log_survival(self, r: Tensor, shape: Tensor) -> Tensor:
        return (-shape[0]).exp() * logsigmoid(-r - shape[0])

    def derivatives(self, r: Tensor, exact: Tensor, shape: Tensor) -> LawDerivatives:
        e, rate, t = exact.to(r.dtype), (-shape[0]).exp(), r + shape[0]
        softplus, p, power = -logsigmoid(-t), t.sigmoid(), e + rate
        second = -power * p * (1 - p)
        return LawDerivatives(
            e * r - power * softplus,
            e - power * p,
            second,
            (rate * softplus - power * p)[None],
            (second + rate * p)[None],
            (second + rate * (2 * p - softplus))[None, None],
        )

    def tail_rate(self, shape: Tensor) -> float:
        return math.exp(-float(shape[0]))

    def shape_precision(self) -> NDArray:
        return np.full((1, 1), 0.25)  # holds ξ off its two limits, where the likelihood is flat


class Flexible(Family):
    """log H(r) = g(r) = level + Σ_j exp(φ_j) B_j(r), for the cumulative hazard H = −log S.

    g is an increasing ``Spline`` on J + 1 ``knots``. Its tails are straight, like those of Weibull times.
    """

    name = "flexible"
    long_tail = sets_scale = True
    events_per_coefficient = Skewed.events_per_coefficient

    def __init__(self, knots: Sequence[float], level: float) -> None:
        self.knots, self.level, self.start_shape = list(knots), level, (0.0,) * (len(knots) - 1)
        self._spline = Spline(knots, 0.0)

    @classmethod
    @functools.cache
    def with_slopes(cls, count: int) -> "Flexible":
        """A law with even knots, which stands for its kind until a fit places the knots."""
        return cls(np.linspace(-2, 2, count + 1).tolist(), 0.0)

    def log_density(self, r: Tensor, shape: Tensor) -> Tensor:
        terms, slopes, *_ = self._spline.terms(r, shape.exp(), summed=True)
        g = self.level + terms.sum(0)
        return g + slopes.sum(0).log() - bounded_exp(g)

    def log_survival(self, r: Tensor, shape: Tensor) -> Tensor:
        return -bounded_exp(self.level + self._spline.terms(r, shape.exp(), summed=True)[0].sum(0))

    def derivatives(self, r: Tensor, exact: Tensor, shape: Tensor) -> LawDerivatives:
        b0, b1, b2, b3 = self._spline.terms(r, shape.exp())
        g, g1, g2, g3 = self.level + b0.sum(0), b1.sum(0), b2.sum(0), b3.sum(0)
        e, hazard, ratio, part = exact.to(r.dtype), bounded_exp(g), g2 / g1, b1 / g1
        by_shape = (e - hazard) * b0 + e * part
        identity = torch.eye(self.n_shape, dtype=r.dtype, device=r.device).view(-1, len(b0), *[1] * r.ndim)
        return LawDerivatives(
            e * (g + g1.log()) - hazard,
            (e - hazard) * g1 + e * ratio,
            e * (g2 + g3 / g1 - ratio.square()) - hazard * (g1.square() + g2),
            by_shape,
            (e - hazard) * b1 - hazard * g1 * b0 + e * (b2 / g1 - part * ratio),
            identity * by_shape - hazard * b0[:, None] * b0 - e * part[:, None] * part,
        )

    def tail_rate(self, shape: Tensor) -> float:
        return math.inf

    def shape_precision(self) -> NDArray:
        return self._spline.roughness()

    @property
    def compiled(self) -> tuple[int, list[float]]:
        return codes.SPLINE, [self.level, *self._spline.constants]

    def stored(self) -> dict[str, Any]:
        return {"knots": self.knots, "level": self.level}


def bounded_exp(g: Tensor) -> Tensor:
    """eᵍ, continued along its tangent before it can overflow, far beyond any fitted value."""
    return g.clamp(max=25).exp() * (g - 24).clamp(min=1)
