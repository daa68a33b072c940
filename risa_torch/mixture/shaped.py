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
from risa_torch.ops import codes

ROUGHNESS = 1.0  # the prior precision of the step between the logs of two neighbouring slopes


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

    B_j is the integral from 0 of a quadratic B-spline on the J + 1 ``knots``. So g is an increasing
    natural cubic spline: exp(φ_j) is about its slope between knots j and j + 1, and its tails are
    straight, like those of Weibull times.
    """

    name = "flexible"
    long_tail = sets_scale = True
    events_per_coefficient = Skewed.events_per_coefficient

    def __init__(self, knots: Sequence[float], level: float) -> None:
        self.knots, self.level, self.start_shape = list(knots), level, (0.0,) * (len(knots) - 1)
        self._cubics = self._piecewise_cubics()
        self._table = np.concatenate([self.knots, self._cubics.T.ravel()])

    @classmethod
    @functools.cache
    def with_slopes(cls, count: int) -> "Flexible":
        """A law with even knots, which stands for its kind until a fit places the knots."""
        return cls(np.linspace(-2, 2, count + 1).tolist(), 0.0)

    def _piecewise_cubics(self) -> NDArray:
        """B_j on each piece, in powers of the distance from the piece's first knot: ``(J + 2, J, 4)``."""
        count, widths = self.n_shape, np.diff(self.knots)
        table, padded = np.zeros((count + 2, count, 4)), np.pad(widths, 1)
        table[0, 0, 1] = table[-1, -1, 1] = 1
        for i, h in enumerate(widths):
            falling = np.array([0, h * h, -h, 1 / 3]) / (h * (padded[i] + h))
            rising = np.array([0, 0, 0, 1 / 3]) / (h * (h + padded[i + 2]))
            table[i + 1, max(i - 1, 0)] += falling
            table[i + 1, i] += [0, 1, 0, 0] - falling - rising
            table[i + 1, min(i + 1, count - 1)] += rising
            table[i + 2, :, 0] = table[i + 1] @ h ** np.arange(4)
        piece = int(np.searchsorted(self.knots, 0.0))
        table[:, :, 0] -= table[piece] @ (-self.knots[max(piece - 1, 0)]) ** np.arange(4)
        return table

    def _terms(
        self, r: Tensor, shape: Tensor, *, summed: bool = False
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """exp(φ_j) B_j(r) and its first three derivatives in r, each ``(J, ...)``.

        If only their sum is needed, and all of r has one shape, the cubics are ``summed`` first: J is then 1.
        """
        table = r.new_tensor(self._table)  # one copy to the device
        knots, cubics = table[: len(self.knots)], table[len(self.knots) :].view(4, self.n_shape, -1)
        piece = (r[..., None] > knots).sum(-1)
        u = r - knots[(piece - 1).clamp(min=0)]
        if summed and shape.numel() == self.n_shape:
            c0, c1, c2, c3 = (cubics * shape.exp().reshape(-1, 1)).sum(1, keepdim=True)[:, :, piece]
        else:
            c0, c1, c2, c3 = cubics[:, :, piece] * shape.exp()
        return c0 + u * (c1 + u * (c2 + u * c3)), c1 + u * (2 * c2 + 3 * u * c3), 2 * c2 + 6 * u * c3, 6 * c3

    def log_density(self, r: Tensor, shape: Tensor) -> Tensor:
        terms, slopes, *_ = self._terms(r, shape, summed=True)
        g = self.level + terms.sum(0)
        return g + slopes.sum(0).log() - bounded_exp(g)

    def log_survival(self, r: Tensor, shape: Tensor) -> Tensor:
        return -bounded_exp(self.level + self._terms(r, shape, summed=True)[0].sum(0))

    def derivatives(self, r: Tensor, exact: Tensor, shape: Tensor) -> LawDerivatives:
        b0, b1, b2, b3 = self._terms(r, shape)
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
        steps = np.diff(np.eye(self.n_shape), axis=0)
        return ROUGHNESS * steps.T @ steps

    @property
    def compiled(self) -> tuple[int, list[float]]:
        return codes.SPLINE, [self.level, *self.knots, *self._cubics.ravel()]

    def stored(self) -> dict[str, Any]:
        return {"knots": self.knots, "level": self.level}


def bounded_exp(g: Tensor) -> Tensor:
    """eᵍ, continued along its tangent before it can overflow, far beyond any fitted value."""
    return g.clamp(max=25).exp() * (g - 24).clamp(min=1)
