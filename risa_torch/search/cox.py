"""Cox regression on start–stop rows, within strata, with Efron's correction for ties.

Each row is at risk in a run of consecutive risk sets. So every sum over risk sets is a cumulative sum, and
the cost grows with the rows, whatever the number of strata. Columns are ``(d, n)``. Rows may come in any
order, but are much quicker in that of ``in_risk_order``.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risa_torch.data.standardize import standardised
from risa_torch.search.sampling import cluster_sums

_ROWS = 16_384  # whose products are held at once
_STEPS, _HALVINGS = 50, 20
_CONVERGED = 1e-7  # what one more step would gain in log-likelihood, doubled
_DIVERGING = 0.01  # a last step that still moves a log hazard by this much is on its way to infinity
_NO_INFORMATION = 1e-11  # for each event, about a standardised column


def in_risk_order(stop: Tensor, strata: Tensor | None) -> Tensor:
    order = stop.argsort()
    return order if strata is None else order[strata[order].argsort(stable=True)]


@dataclass(frozen=True)
class RiskSets:
    """One for each stratum and event time, in that order. A row is in those from ``first`` to ``end``."""

    first: Tensor  # (n,)
    end: Tensor  # (n,): one past its last
    weight: Tensor  # (n,): about 1, and 0 for a row that is in no set
    anchor: Tensor  # (n,): a row of the same stratum, against which a risk is measured
    failing: Tensor  # (E,): the rows with an event, in the order of their sets
    own: Tensor  # (E,): their sets
    ties: Tensor  # (K,): the number of events in each set
    gone: Tensor  # (E,): the share of its set's events that Efron takes to have left before each
    time: Tensor  # (E,)

    @classmethod
    def of(
        cls, start: Tensor | None, stop: Tensor, event: Tensor, weight: Tensor, strata: Tensor | None = None
    ) -> "RiskSets":
        """A row is at risk after its ``start``, and up to its ``stop``. Some row must have an event."""
        times = stop[event].unique()
        base = torch.zeros_like(event, dtype=torch.long) if strata is None else strata * (len(times) + 1)
        leaving = base + torch.searchsorted(times, stop, right=True)
        entering = base if start is None else base + torch.searchsorted(times, start, right=True)
        keys, order = leaving[event].sort()
        sets, own, ties = keys.unique_consecutive(return_inverse=True, return_counts=True)
        first, end = (torch.searchsorted(sets, key, right=True) for key in (entering, leaving))
        before = torch.arange(len(own), device=own.device) - (ties.cumsum(0) - ties)[own]
        failing, gone = event.nonzero()[order, 0], before.to(stop) / ties[own]
        anchor = failing[torch.searchsorted(keys, base, right=True).clamp(max=len(keys) - 1)]
        return cls(
            first,
            end,
            weight / weight.mean() * (first < end),
            anchor,
            failing,
            own,
            ties,
            gone,
            stop[failing],
        )

    def by_set(self, values: Tensor) -> Tensor:
        """From ``(..., E)`` to the sum in each set, ``(..., K)``."""
        return values.new_zeros(*values.shape[:-1], len(self.ties)).index_add_(-1, self.own, values)

    def at_risk(self, values: Tensor) -> Tensor:
        """From ``(..., n)`` to the sum over those at risk at each event, ``(..., E)``."""
        changes = values.new_zeros(*values.shape[:-1], len(self.ties) + 1)
        # From the last set back, so that a small late set is not the difference of two large sums.
        changes.index_add_(-1, len(self.ties) - self.end, values)
        changes.index_add_(-1, len(self.ties) - self.first, values, alpha=-1)
        sums = changes.cumsum_(-1).index_select(-1, len(self.ties) - 1 - self.own)
        if len(self.ties) == len(self.own):
            return sums
        return sums - self.gone * self.by_set(values[..., self.failing]).index_select(-1, self.own)

    def while_at_risk(self, values: Tensor) -> Tensor:
        """From ``(..., E)`` to each row's sum over the events at which it is at risk, ``(..., n)``."""
        total = pad(self.by_set(values).cumsum(-1), (1, 0))
        sums = total.index_select(-1, self.end) - total.index_select(-1, self.first)
        left = self.by_set(values * self.gone).index_select(-1, self.own)
        return sums.index_add_(-1, self.failing, left, alpha=-1)

    @cached_property
    def event_weight(self) -> Tensor:
        """``(E,)``: the mean weight of the events in each one's set."""
        return (self.by_set(self.weight[self.failing]) / self.ties)[self.own]


class Likelihood:
    """The partial likelihood at some ``slopes``.

    A ``course`` g ``(E,)`` gives the derivatives for the columns times g(t), at a slope of 0 for those.
    """

    def __init__(self, sets: RiskSets, columns: Tensor, slopes: Tensor, offset: Tensor | float = 0.0) -> None:
        self.sets, self.columns, self.slopes = sets, columns, slopes
        logs = slopes @ columns + offset
        logs = logs - logs[sets.anchor]  # The strata share one running sum, so none may dwarf another.
        self.risk = sets.weight * logs.clamp(max=300).exp()
        self.total = sets.at_risk(self.risk).maximum(self.risk[sets.failing] / sets.ties[sets.own])
        self.value = float((sets.weight * logs)[sets.failing].sum() - sets.event_weight @ self.total.log())

    @cached_property
    def means(self) -> Tensor:
        """``(d, E)``: of the columns, among those at risk at each event."""
        means = self.total.new_empty(len(self.columns), len(self.total))
        for column, own in zip(self.columns, means, strict=True):  # one at a time, to stay in the cache
            torch.div(self.sets.at_risk(column * self.risk), self.total, out=own)
        return means

    def expected(self, course: Tensor | float = 1.0) -> Tensor:
        """Each row's expected events, ``(n,)``."""
        return self.risk * self.sets.while_at_risk(self.sets.event_weight * course / self.total)

    def gradient(self, course: Tensor | float = 1.0) -> Tensor:
        failing, weight = self.sets.failing, self.sets.weight
        return self.columns @ (-self.expected(course)).index_add_(0, failing, weight[failing] * course)

    def information(self, course: Tensor | float = 1.0) -> Tensor:
        squares = _products(self.columns, self.expected(course))
        return squares - _products(self.means, self.sets.event_weight * course)

    def scores(self, direction: Tensor, course: Tensor | float = 1.0) -> Tensor:
        """Each row's part ``(n,)`` in the gradient along a ``direction`` ``(d,)``."""
        sets, values, means = self.sets, direction @ self.columns, direction @ self.means
        hazard, centre = sets.event_weight * course / self.total, (sets.by_set(means) / sets.ties)[sets.own]
        seen = sets.weight[sets.failing] * course * (values[sets.failing] - centre)
        expected = values * self.expected(course) - self.risk * sets.while_at_risk(hazard * means)
        return (-expected).index_add_(0, sets.failing, seen)


def _products(columns: Tensor, weight: Tensor) -> Tensor:
    parts = zip(columns.split(_ROWS, 1), weight.split(_ROWS), strict=True)
    return torch.stack([part * own @ part.T for part, own in parts]).sum(0)


class Score(NamedTuple):
    """A sum that is normal about 0 if a hypothesis holds."""

    value: float
    variance: float


@dataclass(frozen=True)
class Cox:
    """The regression, as it bears on its first column. The others may be redundant, or have no events."""

    at: Likelihood
    inverse: Tensor  # of the information
    unit: float  # of the first column, which is standardised in ``at``
    is_determined: bool

    @classmethod
    def of(cls, sets: RiskSets, columns: Tensor, offset: Tensor | float = 0.0) -> "Cox":
        unit, columns = float(columns[0].std(correction=0)), standardised(columns.T).T.contiguous()
        at, least = (
            Likelihood(sets, columns, torch.zeros_like(columns[:, 0]), offset),
            _NO_INFORMATION * len(sets.own),
        )
        for _ in range(_STEPS):
            gradient, information = at.gradient(), at.information()
            inverse = torch.linalg.pinv(information, atol=least, hermitian=True)
            step = inverse @ gradient
            if gradient @ step < _CONVERGED:
                break
            tried = (Likelihood(sets, columns, at.slopes + step / 2**k, offset) for k in range(_HALVINGS))
            if (better := next((one for one in tried if one.value > at.value), None)) is None:
                break
            at = better
        has_settled = abs(step[0]) * (columns[0].max() - columns[0].min()) < _DIVERGING
        return cls(at, inverse, unit, bool(has_settled and inverse[0] @ information[0] > 1 - 1e-4))

    @property
    def log_ratio(self) -> float:
        return float(self.at.slopes[0]) / self.unit

    @property
    def variance(self) -> float:
        """That of the model, for independent rows of equal weight."""
        return float(self.inverse[0, 0]) / self.unit**2

    def influences(self) -> Tensor:
        """Each row's part ``(n,)`` in the error of the log ratio, from which robust variances are made."""
        return self.at.scores(self.inverse[0]) / self.unit

    def trend(self, cluster: Tensor | None, *, robust: bool) -> Score:
        """Grambsch and Therneau's score for a log ratio that changes with the rank of the event times."""
        at, time = self.at, self.at.sets.time
        _, place, ties = time.unique(return_inverse=True, return_counts=True)
        course = ((ties.cumsum(0) - ties.to(time) / 2) / len(time) - 0.5)[place]
        shared = at.information(course)[0]
        explained = self.inverse @ shared
        value = float(at.gradient(course)[0] - explained @ at.gradient())
        if not robust:
            return Score(value, float(at.information(course.square())[0, 0] - explained @ shared))
        first = pad(explained.new_ones(1), (0, len(explained) - 1))
        parts = cluster_sums(at.scores(first, course) - at.scores(explained), cluster)
        return Score(value, float(parts.square().sum()))


def log_rank(sets: RiskSets, column: Tensor, cluster: Tensor | None, *, robust: bool) -> Score:
    """Of one ``column`` ``(n,)``. For more than two values it is the test for trend."""
    sets, one = replace(sets, gone=torch.zeros_like(sets.gone)), column.new_ones(1)
    at = Likelihood(sets, standardised(column[:, None]).T, 0 * one)
    if robust:
        variance = cluster_sums(at.scores(one), cluster).square().sum()
    else:  # Tied events are drawn from those at risk without replacement.
        variance = at.information((at.total - sets.ties[sets.own]) / (at.total - 1).clamp(min=1))
    return Score(float(at.gradient()), float(variance) * bool(variance > _NO_INFORMATION * len(sets.own)))
