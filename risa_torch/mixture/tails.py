"""Other ways in which a fitted survival curve may go on after the follow-up. The data rule none out."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.mixture.families import get_family
from risa_torch.mixture.laws import ErrorLaw
from risa_torch.mixture.predictive import Predictive

_EARLIER = 0.25  # of the cumulative hazard at the end of follow-up: the second point that a tail goes through


@dataclass(frozen=True)
class Tail:
    """An error law, with its residual as a function of the cumulative hazard."""

    law: ErrorLaw
    residual: Callable[[Tensor], Tensor]
    steepness: float = 1.0

    def after(self, fitted: Predictive, end: float) -> "Continued":
        """Each subject's ``fitted`` curve until ``end``, and then the curve of this law that matches it."""
        log_end = torch.full_like(fitted.location[:, 0], math.log(end))
        hazard = -fitted.log_survival(log_end).clamp(-12, -1e-6)
        span = (log_end - fitted.log_quantile(-_EARLIER * hazard)).clamp(1e-3, 1e3)
        last = self.residual(hazard)
        sigma = (span / (last - self.residual(_EARLIER * hazard)) / self.steepness)[:, None]
        location = (log_end - sigma[:, 0] * last)[:, None]
        return Continued(fitted, Predictive(location, sigma.log(), 0 * sigma, self.law), end)


TAILS = (
    # A Weibull tail twice as steep as the one that matches, for a hazard that accelerates, as with old age.
    Tail(get_family("extreme_value").start, torch.log, steepness=2.0),
    Tail(get_family("logistic").start, lambda hazard: hazard.expm1().log()),
    Tail(get_family("normal").start, lambda hazard: torch.special.ndtri(-(-hazard).expm1())),
)


@dataclass(frozen=True)
class Continued:
    """One distribution up to the time ``end``, and another after it. The methods are ``Predictive``'s."""

    fitted: Predictive
    tail: Predictive
    end: float

    @property
    def location(self) -> Tensor:
        return self.fitted.location

    @property
    def has_finite_mean(self) -> Tensor:
        return self.tail.has_finite_mean

    def log_survival_to(self, time: Tensor) -> Tensor:
        return torch.where(
            time > self.end, self.tail.log_survival_to(time), self.fitted.log_survival_to(time)
        )

    def log_quantile(self, log_survival: Tensor) -> Tensor:
        fitted = self.fitted.log_quantile(log_survival)
        return torch.where(fitted > math.log(self.end), self.tail.log_quantile(log_survival), fitted)

    def restricted_mean(self, horizon: Tensor, after: Tensor) -> Tensor:
        within = (self.end - after).clamp(min=0).minimum(horizon)
        lasts = (self.log_survival_to(after + within) - self.log_survival_to(after)).exp()
        beyond = self.tail.restricted_mean(horizon - within, after + within)
        return self.fitted.restricted_mean(within, after) + lasts * beyond


Distribution = Predictive | Continued
