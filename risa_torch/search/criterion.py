"""The criterion that chooses K, and the rule that a group must be more than a few outliers."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.mixture.problem import MixtureData

LEAST_GAIN = 0.001  # log-likelihood an event that a group must add, since no error family is exact


@dataclass(frozen=True)
class Criterion:
    """BIC with a small-sample factor and a floor on each group's gain."""

    n: float
    events: float
    informative_events: float
    informative: float
    q: int
    per_group: int
    common: int

    @classmethod
    def of(cls, data: MixtureData) -> "Criterion":
        event, informative = data.event[0, 0] * data.row_weight, data.informative.to(data.z.dtype)
        counts = torch.stack([event.sum(), event @ informative, data.row_weight @ informative]).tolist()
        q, m = len(data.z), len(data.w)
        return cls(data.size, *counts, q, q + m, len(data.x) + len(data.v) - m)  # type: ignore[call-arg]

    def n_parameters(self, k: int) -> int:
        return self.common + k * self.per_group

    def value(self, log_likelihood: float, k: int) -> float:
        """−2 log L + P log(n) · e/(e − P) + 2 · LEAST_GAIN · e (K − 1), for P parameters and e events."""
        size = self.n_parameters(k)
        factor = self.events / max(self.events - size, 0.5)
        return (
            -2 * log_likelihood
            + size * math.log(self.n) * factor
            + 2 * LEAST_GAIN * self.informative_events * (k - 1)
        )

    @property
    def least_events(self) -> float:
        return max(self.q + 3, min(0.03 * self.informative_events, 20))

    def admissible(
        self, events: Tensor, members: Tensor, active: Tensor, outliers: Tensor | None = None
    ) -> Tensor:
        """Whether every group of each fit has enough events or, if mostly censored, many subjects.

        A fit whose errors allow for a share ``outliers`` ``(b,)`` of gross outliers needs groups with
        more events than that, up to 50, since outliers that fall together look like a group.
        """
        enough = events >= self.least_events
        if outliers is not None:
            enough &= events >= (outliers[:, None] * self.informative_events).clamp(max=50)
        enough |= members >= max(20, 0.1 * self.informative)
        return (enough | ~active).all(1) | (active.sum(1) == 1)

    def most_groups(self) -> int:
        """The largest K worth trying."""
        by_size = self.informative_events // (self.q + 3) + (self.informative >= 40)
        return max(1, int(min(by_size, (self.events - 1 - self.common) // self.per_group)))
