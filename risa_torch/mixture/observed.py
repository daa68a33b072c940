"""What was seen of each subject's time, and the log-likelihood that follows in one group."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.mixture.bound_terms import LogProbability, outer
from risa_torch.mixture.laws import ErrorLaw
from risa_torch.mixture.transformation import TimeScale
from risa_torch.ops.codes import BELOW, BETWEEN, CENSORED, EXACT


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
        self, law: ErrorLaw, location: Tensor, log_sigma: Tensor, scale: TimeScale | None = None
    ) -> Tensor:
        """The log density of an exact log time, or the log probability of any other observation."""
        if scale is not None:
            log = self.rescaled(scale.rescaled).log_probability(law, location, log_sigma)
            return log + self.exact * scale.log_jacobian(self.low)
        precision = (-log_sigma).exp()
        r = (self.low - location) * precision
        log = torch.where(self.exact, law.log_density(r) - log_sigma, law.log_survival(r))
        if self.high is None:
            return log
        return self._interval(log, law.log_survival((self.high - location) * precision))[0]

    def terms(self, at: Callable[[Tensor, Tensor], LogProbability]) -> LogProbability:
        """``log_probability`` with its derivatives, from those ``at`` a bound that may be an exact time."""
        low = at(self.low, self.exact)
        if self.high is None:
            return low
        high = at(self.high, torch.zeros_like(self.exact))
        log, a, b = self._interval(low.log, high.log)
        # S(low) − S(high) is a mixture of two survivals with the weights a and b, which sum to 1.
        gradient = a * low.gradient + b * high.gradient
        hessian = a * (low.hessian + outer(low.gradient)) + b * (high.hessian + outer(high.gradient))
        return LogProbability(
            log, gradient, torch.where(self.kind >= BETWEEN, hessian - outer(gradient), low.hessian)
        )

    def _interval(self, at_low: Tensor, at_high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """log P, S(low)/P and −S(high)/P from log S at both ends. Other rows keep ``at_low``."""
        interval, below = self.kind >= BETWEEN, self.kind == BELOW
        above = torch.where(below, 0.0, at_low)
        gap = torch.where(interval, at_high - above, -1.0).clamp(max=-(torch.finfo(above.dtype).tiny ** 0.9))
        share = torch.where(interval, -gap.expm1(), 1.0)
        return above + share.log(), torch.where(below, 0.0, 1 / share), -(gap.exp() * interval) / share
