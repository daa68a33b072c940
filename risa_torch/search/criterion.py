"""The criterion that compares models, and the rule that a group must be more than a few outliers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from risa_torch.mixture.blocks import Form
from risa_torch.mixture.data import MixtureData

LEAST_GAIN = 0.001  # log-likelihood an event that a group must add, since no error family is exact
EVENTS_PER_PARAMETER = 10  # in a group with its own spread, which could otherwise close on a few points

SPREAD_RATIO = (
    20.0  # the most by which groups' spreads may differ: on tied times a σ would shrink without end
)


def least_events(events: float, q: int) -> float:
    """How many of these events a group needs to show q effects."""
    return max(q + 3, min(0.03 * events, 20))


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
        event = data.event[0, 0]
        counts = torch.stack([event * data.row_weight, event * data.counted, data.counted]).sum(1).tolist()
        q, m = len(data.z), len(data.w)
        return cls(data.size, *counts, q, q + m, len(data.x) + len(data.v) - m)  # type: ignore[call-arg]

    def n_parameters(self, k: int) -> int:
        """Of the plain mixture."""
        return self.common + k * self.per_group

    def price(self, size: int, k: int) -> float:
        """P log(n) · e/(e − P) + 2 · LEAST_GAIN · e (K − 1), for P parameters and e events.

        The criterion is the price less twice the log-likelihood.
        """
        factor = self.events / max(self.events - size, 0.5)
        return size * math.log(max(self.n, 2)) * factor + 2 * LEAST_GAIN * self.informative_events * (k - 1)

    @property
    def least_events(self) -> float:
        return least_events(self.informative_events, self.q)

    def admissible(
        self, form: Form, events: Sequence[float], members: Sequence[float], log_sigmas: Sequence[float] = ()
    ) -> bool:
        """Whether every group has enough events or, if mostly censored, many subjects.

        A fit whose errors allow for a share of gross outliers needs groups with more events than
        that, up to 50, since outliers that fall together look like a group. Beside a cured share,
        a group must fail at least half as often as the others, or the two could not be told apart.
        """
        if form.k == 1:
            return True
        failed, size = sum(events[: form.k]), sum(members[: form.k])
        groups = zip(events[: form.k], members, strict=False)
        if form.cure and any(2 * e * (size - m) < (failed - e) * m for e, m in groups):
            return False
        least = max(self.least_events, min(form.family.outliers * self.informative_events, 50))
        if form.own_spread:
            collapsed = max(log_sigmas[: form.k]) - min(log_sigmas[: form.k]) > math.log(SPREAD_RATIO)
            return not collapsed and min(events[: form.k]) >= max(least, EVENTS_PER_PARAMETER * (self.q + 1))
        many = max(20, 0.1 * self.informative)
        return all(events[k] >= least or members[k] >= many for k in range(form.k))

    def most_groups(self) -> int:
        """The largest K worth trying."""
        by_size = self.informative_events // (self.q + 3) + (self.informative >= 40)
        return max(1, int(min(by_size, (self.events - 1 - self.common) // self.per_group)))
