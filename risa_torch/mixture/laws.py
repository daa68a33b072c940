"""The interface of an error law: the distribution of ε in log T = location + σε."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


class Jet(NamedTuple):
    """ℓ = log f(r) or log S(r), with its derivatives in r and in the law's J shape parameters φ."""

    log: Tensor  # (..., n)
    score: Tensor  # −∂ℓ/∂r
    curvature: Tensor  # −∂²ℓ/∂r²
    by_shape: Tensor  # (J, ..., n): ∂ℓ/∂φ
    cross: Tensor  # (J, ..., n): ∂²ℓ/∂r∂φ
    shape_curvature: Tensor  # (J, J, ..., n): −∂²ℓ/∂φ∂φ


class ErrorLaw:
    """What prediction needs of a distribution. Both functions are elementwise and differentiable."""

    def log_density(self, r: Tensor) -> Tensor:
        raise NotImplementedError

    def log_survival(self, r: Tensor) -> Tensor:
        raise NotImplementedError

    def tail_rate(self) -> float:
        """The limit of −log S(r)/r: the mean time is finite for a σ below it."""
        raise NotImplementedError

    def quantile(self, p: float) -> float:
        """The r with P(ε ≤ r) = p."""
        return float(self.inverse_survival(torch.tensor(1 - p, dtype=torch.float64, device="cpu")))

    def inverse_survival(self, share: Tensor) -> Tensor:
        """The r with S(r) = ``share``, by a table on the asinh scale and Newton steps within its cells."""
        with torch.no_grad():
            grid = torch.linspace(-40, 40, 2049, dtype=share.dtype, device=share.device).sinh()
            table, target = (-self.log_survival(grid)).cummax(0).values, -share.log()
            above = torch.searchsorted(table, target.reshape(-1)).clamp(1, len(grid) - 1).view_as(share)
            low, high = grid[above - 1], grid[above]
            r = (low + high) / 2
            for _ in range(4):
                log_survival = self.log_survival(r)
                step = ((target + log_survival) * (log_survival - self.log_density(r)).exp()).nan_to_num(0)
                r = (r + step).clamp(low, high)
        return r


class Family:
    """A set of laws, indexed by ``n_shape`` parameters φ, that the mixture can be fitted with.

    Families are compared by identity, so each named one exists once.
    """

    name: str
    n_shape = 0
    outliers = 0.0  # the share of gross outliers that it allows for
    long_tail = False  # whether its right tail alone can be long enough to pass for a cured share
    sets_scale = False  # whether φ includes the scale, so that the level of σ is not estimated

    def jet(self, r: Tensor, exact: Tensor, shape: Tensor) -> Jet:
        """log f where ``exact``, and log S elsewhere. ``shape`` is ``(J, ...)`` and broadcasts against r."""
        raise NotImplementedError

    def at(self, shape: Tensor) -> ErrorLaw:
        """The member with the parameters ``(J,)``."""
        return _Member(self, shape)

    def tail_rate_at(self, shape: Tensor) -> float:
        raise NotImplementedError

    def shape_precision(self) -> NDArray:
        """Of the normal prior on φ, ``(J, J)``."""
        return np.zeros((self.n_shape, self.n_shape))

    @property
    def compiled(self) -> tuple[str, list[float]] | None:
        """Its form and constants in ``ops.law_kernels``. Without one, torch does the work."""
        return None


@dataclass(frozen=True)
class _Member(ErrorLaw):
    family: Family
    shape: Tensor

    def _log(self, r: Tensor, exact: bool) -> Tensor:
        shape = self.shape.to(r).view(-1, *[1] * r.ndim)
        return self.family.jet(r, r.new_full((), exact, dtype=torch.bool), shape).log

    def log_density(self, r: Tensor) -> Tensor:
        return self._log(r, exact=True)

    def log_survival(self, r: Tensor) -> Tensor:
        return self._log(r, exact=False)

    def tail_rate(self) -> float:
        return self.family.tail_rate_at(self.shape)


class Density(NamedTuple):
    log: Tensor  # log f(r)
    score: Tensor  # ψ(r) = −(log f)′
    curvature: Tensor  # ψ′(r)


class FixedFamily(Family, ErrorLaw):
    """One law with no shape parameter. A subclass gives ``density`` and ``log_survival``."""

    def density(self, r: Tensor) -> Density:
        raise NotImplementedError

    def log_density(self, r: Tensor) -> Tensor:
        return self.density(r).log

    def hazard(self, r: Tensor, log_density: Tensor, log_survival: Tensor) -> Tensor:
        return (log_density - log_survival).exp()

    def tail_rate(self) -> float:
        return math.inf

    def at(self, shape: Tensor) -> ErrorLaw:
        return self

    def jet(self, r: Tensor, exact: Tensor, shape: Tensor) -> Jet:
        density, log_survival = self.density(r), self.log_survival(r)
        hazard, none = self.hazard(r, density.log, log_survival), r.new_empty(0, *r.shape)
        return Jet(
            torch.where(exact, density.log, log_survival),
            torch.where(exact, density.score, hazard),
            torch.where(exact, density.curvature, hazard * (hazard - density.score)),
            none,
            none,
            none[:, None][:, :0],
        )

    @functools.cached_property
    def quartiles(self) -> tuple[float, float]:
        """The median and the interquartile range, by which a fit moves between families."""
        return self.quantile(0.5), self.quantile(0.75) - self.quantile(0.25)
