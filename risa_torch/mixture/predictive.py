"""The distribution of a subject's time under a fitted model. All of it is differentiable."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from risa_torch.mixture.families import ErrorLaw
from risa_torch.mixture.rounding import log_bounds
from risa_torch.mixture.terms import interval_log_probability


@dataclass(frozen=True)
class SmoothedResiduals(ErrorLaw):
    """Equally likely ``knots``, each blurred by a logistic kernel so that there is a density."""

    knots: list[float]
    bandwidth: float

    def _mix(self, r: Tensor, density: bool) -> Tensor:
        total = None
        for knot in self.knots:
            u = (r - knot) / self.bandwidth
            term = logsigmoid(-u) + (logsigmoid(u) - math.log(self.bandwidth) if density else 0)
            total = term if total is None else torch.logaddexp(total, term)
        assert total is not None
        return total - math.log(len(self.knots))

    def log_density(self, r: Tensor) -> Tensor:
        return self._mix(r, density=True)

    def log_survival(self, r: Tensor) -> Tensor:
        return self._mix(r, density=False).clamp(max=0)


@dataclass(frozen=True)
class Predictive:
    """log T_i = location_ik + σ_i ε with probability π_ik."""

    location: Tensor  # (n, K)
    log_sigma: Tensor  # (n, 1)
    log_prior: Tensor  # (n, K)
    law: ErrorLaw
    resolution: float = 0.0  # if not 0, observed times stand for intervals of this width

    def _standardised(self, log_time: Tensor) -> Tensor:
        return (log_time[..., None] - self.location) * (-self.log_sigma).exp()

    def survival(self, log_time: Tensor) -> Tensor:
        """P(log T_i > log_time) for ``log_time`` of shape ``(..., n)`` or ``(..., 1)``."""
        return (
            (self.law.log_survival(self._standardised(log_time)) + self.log_prior).exp().sum(-1).clamp(max=1)
        )

    def log_joint(self, event: Tensor, time: Tensor) -> Tensor:
        """log π_ik plus the outcome's log-likelihood in group k, ``(n, K)``. Densities are of T itself."""
        observed = event[:, None]
        if self.resolution:
            low, high = map(self._standardised, log_bounds(event, time, self.resolution))
            log = interval_log_probability(self.law, low, high, observed)
            return self.log_prior + torch.where(observed, log - math.log(self.resolution), log)
        r = self._standardised(time.log())
        density = self.law.log_density(r) - self.log_sigma - time.log()[:, None]
        return self.log_prior + torch.where(observed, density, self.law.log_survival(r))

    def log_quantile(self, p: float) -> Tensor:
        """The log of the time by which a share ``p`` has failed, ``(n,)``."""
        each = self.location + self.log_sigma.exp() * self.law.quantile(p)
        if each.shape[1] == 1:
            return each[:, 0]
        with torch.no_grad():
            low, high = each.aminmax(dim=1)
            for _ in range(48):
                middle = (low + high) / 2
                early = self.survival(middle) > 1 - p
                low, high = torch.where(early, middle, low), torch.where(early, high, middle)
            root = (low + high) / 2
            log_density = self.law.log_density(self._standardised(root)) - self.log_sigma + self.log_prior
            density = log_density.exp().sum(1).clamp(min=1e-30)
        # The implicit function theorem: d root = dS / f. The value stays the root.
        survival = self.survival(root)
        return root + (survival - survival.detach()) / density
