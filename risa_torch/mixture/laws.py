"""The interface of an error law: the distribution of ε in log T = location + σε."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


class LawDerivatives(NamedTuple):
    """ℓ = log f(r) or log S(r), with its derivatives in r and in the law's J shape parameters φ."""

    log: Tensor  # (...)
    by_r: Tensor
    by_r_r: Tensor
    by_shape: Tensor  # (J, ...)
    by_r_shape: Tensor  # (J, ...)
    by_shape_shape: Tensor  # (J, J, ...)


class ErrorLaw:
    """One distribution. Both of its functions are elementwise and differentiable."""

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
            table, target = (-self.log_survival(grid)).cummax(0).values, -share.log().reshape(-1)
            above = torch.searchsorted(table, target).clamp(1, len(grid) - 1)
            low, high = grid[above - 1], grid[above]
            r = (low + high) / 2
            for _ in range(4):
                log_survival = self.log_survival(r)
                step = ((target + log_survival) * (log_survival - self.log_density(r)).exp()).nan_to_num(0)
                r = (r + step).clamp(low, high)
        return r.detach().view(share.shape)

    @functools.cached_property
    def median_and_range(self) -> tuple[float, float]:
        """Roughly, the median and the interquartile range, which a fit keeps when it changes its law."""
        grid = torch.linspace(-6, 6, 481, dtype=torch.float64, device="cpu").sinh()
        failed = -self.log_survival(grid).expm1()
        low, median, high = np.interp([0.25, 0.5, 0.75], failed.numpy(), grid.numpy()).tolist()
        return median, high - low


class Family:
    """A set of error laws, indexed by the shape parameters φ, which are unconstrained real numbers.

    A subclass declares ``name`` and ``start_shape``, and defines ``log_density``, ``log_survival`` and
    ``tail_rate``. In each, ``shape`` is ``(J, ...)`` and ``shape[j]`` broadcasts against r.
    """

    name: str
    start_shape: tuple[float, ...]  # the values of φ from which a fit starts; empty if it has none
    sets_scale = False  # whether φ includes the scale, so that σ is not estimated
    proportional = "times"  # what an effect multiplies; see ``transformation`` for the others

    # These matter only where the family is one of several to choose from.
    cost = 0.0  # added to the criterion, beyond the price of the parameters
    events_per_coefficient = 0  # it is tried only with this many events for each coefficient
    long_tail = False  # whether its right tail alone can be long enough to imitate a cured share

    def log_density(self, r: Tensor, shape: Tensor) -> Tensor:
        raise NotImplementedError

    def log_survival(self, r: Tensor, shape: Tensor) -> Tensor:
        raise NotImplementedError

    def tail_rate(self, shape: Tensor) -> float:
        """The limit of −log S(r)/r at the parameters ``(J,)``: 0 for Student's t, infinite for the normal."""
        raise NotImplementedError(f"The family {self.name!r} must define tail_rate, for its mean.")

    @property
    def n_shape(self) -> int:
        return len(self.start_shape)

    def at(self, shape: Tensor) -> ErrorLaw:
        """The member with the parameters ``(J,)``."""
        return Member(self, shape)

    @functools.cached_property
    def start(self) -> ErrorLaw:
        """The member at ``start_shape``."""
        return self.at(torch.tensor(self.start_shape, dtype=torch.float64, device="cpu"))

    def derivatives(self, r: Tensor, exact: Tensor, shape: Tensor) -> LawDerivatives:
        """Of log f where ``exact``, and of log S elsewhere: by autograd, unless a subclass knows better."""

        def log(both: Tensor) -> Tensor:
            return torch.where(
                exact, self.log_density(both[0], both[1:]), self.log_survival(both[0], both[1:])
            )

        # Each element gets its own copy of φ, so the gradient of a sum holds each element's derivatives.
        def gradient(values: Tensor) -> Tensor:
            return torch.autograd.grad(values.sum(), both, create_graph=True, materialize_grads=True)[0]

        with torch.enable_grad():
            both = torch.cat([r[None], shape.expand(-1, *r.shape)]).detach().requires_grad_()
            value = log(both)
            first = gradient(value)
            second = torch.stack([gradient(row) for row in first]).detach()
        value, first = value.detach(), first.detach()
        return LawDerivatives(value, first[0], second[0, 0], first[1:], second[0, 1:], second[1:, 1:])

    def shape_precision(self) -> NDArray:
        """Of a normal prior on φ with mean 0, ``(J, J)``."""
        return np.zeros((self.n_shape, self.n_shape))

    @property
    def compiled(self) -> tuple[int, list[float]] | None:
        """Its code and constants in ``ops.law_kernels``. Without them, torch does the work."""
        return None

    def stored(self) -> dict[str, Any]:
        """What a saved model needs, besides the name and φ, to make this family again."""
        return {}


@dataclass(frozen=True)
class Member(ErrorLaw):
    """One law of a family."""

    family: Family
    shape: Tensor

    def _shape_for(self, r: Tensor) -> Tensor:
        return self.shape.to(r).view(len(self.shape), *[1] * r.ndim) if len(self.shape) else self.shape

    def log_density(self, r: Tensor) -> Tensor:
        return self.family.log_density(r, self._shape_for(r))

    def log_survival(self, r: Tensor) -> Tensor:
        return self.family.log_survival(r, self._shape_for(r))

    def tail_rate(self) -> float:
        return self.family.tail_rate(self.shape)


class Density(NamedTuple):
    log: Tensor  # log f(r)
    score: Tensor  # ψ(r) = −(log f)′
    curvature: Tensor  # ψ′(r)


class FixedFamily(Family):
    """One law with no shape parameter, whose derivatives follow in closed form from its ``density``."""

    start_shape = ()

    def density(self, r: Tensor) -> Density:
        raise NotImplementedError

    def log_density(self, r: Tensor, shape: Tensor) -> Tensor:
        return self.density(r).log

    def hazard(self, log_density: Tensor, log_survival: Tensor) -> Tensor:
        return (log_density - log_survival).exp()

    def derivatives(self, r: Tensor, exact: Tensor, shape: Tensor) -> LawDerivatives:
        density, log_survival = self.density(r), self.log_survival(r, shape)
        hazard, none = self.hazard(density.log, log_survival), r.new_empty(0, *r.shape)
        return LawDerivatives(
            torch.where(exact, density.log, log_survival),
            -torch.where(exact, density.score, hazard),
            torch.where(exact, -density.curvature, hazard * (density.score - hazard)),
            none,
            none,
            r.new_empty(0, 0, *r.shape),
        )
