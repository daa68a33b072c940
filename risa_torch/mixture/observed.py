"""What was seen of each subject's time, and the log-likelihood that follows in one group."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from risa_torch.mixture.laws import ErrorLaw, Family
from risa_torch.mixture.periods import Periods
from risa_torch.ops.codes import BELOW, BETWEEN, CENSORED, EXACT


class LogProbability(NamedTuple):
    """A log probability, and its derivatives in the location, log σ, any late effect and the law's shape."""

    log: Tensor  # (...)
    gradient: Tensor  # (d, ...)
    hessian: Tensor  # (d, d, ...)


@dataclass(frozen=True)
class Observed:
    """Log times on any common scale. All fields have one shape.

    A time is ``CENSORED`` above ``low``, ``EXACT`` at ``low``, ``BETWEEN`` ``low`` and ``high``, or
    ``BELOW`` ``high`` (and ``low`` repeats ``high``).
    """

    kind: Tensor  # int8
    low: Tensor
    high: Tensor | None = None  # None if no row is an interval

    @classmethod
    def of(cls, event: Tensor, time: Tensor, lower: Tensor | None = None) -> "Observed":
        """From times: an event lies in (``lower``, ``time``], and is exact where the two are equal."""
        if lower is None:
            return cls(event.to(torch.int8), time.log())
        kind = torch.where(lower >= time, EXACT, torch.where(lower > 0, BETWEEN, BELOW))
        kind = torch.where(event, kind, CENSORED).to(torch.int8)
        return cls(kind, torch.where(kind == BETWEEN, lower, time).log(), time.log())

    @property
    def event(self) -> Tensor:
        return self.kind != CENSORED

    @property
    def exact(self) -> Tensor:
        return self.kind == EXACT

    def select(self, pick: Callable[[Tensor], Tensor]) -> "Observed":
        """Index or reshape every field."""
        return Observed(pick(self.kind), pick(self.low), None if self.high is None else pick(self.high))

    def rescaled(self, change: Callable[[Tensor], Tensor]) -> "Observed":
        """Move the bounds to another scale."""
        return Observed(self.kind, change(self.low), None if self.high is None else change(self.high))

    @staticmethod
    def join(parts: Sequence["Observed"]) -> "Observed":
        """The subjects of all the parts."""
        kind, low = torch.cat([p.kind for p in parts], -1), torch.cat([p.low for p in parts], -1)
        if all(part.high is None for part in parts):
            return Observed(kind, low)
        return Observed(kind, low, torch.cat([p.low if p.high is None else p.high for p in parts], -1))

    def log_probability(
        self, law: ErrorLaw, location: Tensor, log_sigma: Tensor, periods: Periods | None = None
    ) -> Tensor:
        """The log density of an exact log time, or the log probability of any other observation."""
        if periods is not None:
            log = self.rescaled(periods.rescaled).log_probability(law, location, log_sigma)
            return log + self.exact * periods.log_jacobian(self.low)
        precision = (-log_sigma).exp()
        r = (self.low - location) * precision
        log = torch.where(self.exact, law.log_density(r) - log_sigma, law.log_survival(r))
        if self.high is None:
            return log
        return self._interval(log, law.log_survival((self.high - location) * precision))[0]

    def terms(
        self, family: Family, shape: Tensor, location: Tensor, log_sigma: Tensor, periods: Periods | None
    ) -> LogProbability:
        """``log_probability`` with its derivatives in closed form."""

        def at(bound: Tensor, exact: Tensor) -> LogProbability:
            if periods is None:
                return _at_bound(family, shape, bound - location, log_sigma, exact)
            found = _at_bound(family, shape, periods.rescaled(bound) - location, log_sigma, exact)
            return _with_late_effect(found, periods, bound, exact)

        low = at(self.low, self.exact)
        if self.high is None:
            return low
        high = at(self.high, torch.zeros_like(self.exact))
        log, a, b = self._interval(low.log, high.log)
        # S(low) − S(high) is a mixture of two survivals with the weights a and b, which sum to 1.
        gradient = a * low.gradient + b * high.gradient
        hessian = a * (low.hessian + _outer(low.gradient)) + b * (high.hessian + _outer(high.gradient))
        return LogProbability(
            log, gradient, torch.where(self.kind >= BETWEEN, hessian - _outer(gradient), low.hessian)
        )

    def _interval(self, at_low: Tensor, at_high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """log P, S(low)/P and −S(high)/P from log S at both ends. Other rows keep ``at_low``."""
        interval, below = self.kind >= BETWEEN, self.kind == BELOW
        above = torch.where(below, 0.0, at_low)
        gap = torch.where(interval, at_high - above, -1.0).clamp(max=-(torch.finfo(above.dtype).tiny ** 0.9))
        share = torch.where(interval, -gap.expm1(), 1.0)
        return above + share.log(), torch.where(below, 0.0, 1 / share), -(gap.exp() * interval) / share


def _outer(gradient: Tensor) -> Tensor:
    return gradient[:, None] * gradient


def _at_bound(
    family: Family, shape: Tensor, distance: Tensor, log_sigma: Tensor, exact: Tensor
) -> LogProbability:
    """The chain rule from r = distance/σ to the location and log σ."""
    precision = (-log_sigma).exp()
    r = distance * precision
    law, e = family.derivatives(r, exact, shape), exact.to(r.dtype)
    mixed = law.by_r + law.by_r_r * r
    gradient = torch.stack([-law.by_r * precision, -law.by_r * r - e])
    corner = torch.stack([law.by_r_r * precision.square(), *[mixed * precision] * 2, mixed * r])
    hessian = corner.unflatten(0, (2, 2))
    if family.n_shape:
        side = -torch.stack([law.by_r_shape * precision, law.by_r_shape * r])
        rows = [(hessian, side), (side.transpose(0, 1), law.by_shape_shape)]
        gradient = torch.cat([gradient, law.by_shape])
        hessian = torch.cat([torch.cat(row, 1) for row in rows])
    return LogProbability(law.log - e * log_sigma, gradient, hessian)


def _with_late_effect(
    terms: LogProbability, periods: Periods, bound: Tensor, exact: Tensor
) -> LogProbability:
    """The chain rule to the late effect, which acts as a location does on the late share of the time."""
    share, e = periods.late_share(bound), exact.to(bound.dtype)

    def with_row(values: Tensor) -> Tensor:
        return torch.cat([values[:2], values[:1] * share / periods.unit, values[2:]])

    gradient, hessian = with_row(terms.gradient), with_row(with_row(terms.hessian).transpose(0, 1))
    gradient[2] += e * (share - periods.is_late(bound))
    hessian[2, 2] -= share * (1 - share) * (terms.gradient[0] / periods.unit + e)
    return LogProbability(terms.log + e * periods.log_jacobian(bound), gradient, hessian)
