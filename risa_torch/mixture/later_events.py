"""Heaps that hold later events, as when times were rounded to the nearest year or a date was filled in.

Read as earlier events, these would lose part of their effect, and the search would explain that by groups or
by a change with time. The times alone seldom show it, but the covariates can: whatever the model, a heap's
subjects are like the other subjects whose events lie in its interval.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from risa_torch.data.standardize import centre_and_scale
from risa_torch.data.survival import SurvivalData, with_constant
from risa_torch.mixture.heaps import Heaps, distinct_places

_TIED = 0.8  # of the heaps' events. Heaps with fewer on one time are visits, which find earlier events only.
_LEAST_OTHERS = 30  # events to compare the heaps with; against fewer, any heap would seem to fit
_BETTER = 4.0  # by which another reading must lower the chi-squared statistic of the scores

Intervals = tuple[NDArray, NDArray]
"""The start and the end for each heap."""


class _Mismatch(NamedTuple):
    """Chi-squared statistics against one reading of the heaps."""

    scores: float  # for the difference in mean between the heaps and the other events in their intervals
    shares: float  # for a trend from heap to heap in the share of the interval's events that it takes


@dataclass(frozen=True)
class _Events:
    """The exact events, in order of time. All those ``at`` a heap's time count as its members."""

    time: NDArray  # (n,)
    at: NDArray  # (H,)
    z: Tensor
    x: Tensor

    @cached_property
    def is_other(self) -> NDArray:
        return ~np.isin(self.time, self.at)

    @cached_property
    def _scores(self) -> NDArray:
        """The risk by z and by x. Where one arm's events are more often heaped, only the first misleads."""
        return np.array([self._risk(part) for part in (self.z, self.x) if part.shape[1]])

    def _risk(self, columns: Tensor) -> NDArray:
        """The rank of each time, by least squares on the events outside the heaps, and without its own."""
        centre, scale = centre_and_scale(columns)
        design, known = with_constant((columns - centre) / scale).cpu().numpy(), self.is_other
        rank, inverse = self.time[known].searchsorted(self.time[known]), np.linalg.pinv(design[known])
        score, leverage = design @ (inverse @ rank), (design[known] * inverse.T).sum(1)
        score[known] -= (rank - score[known]) * leverage / (1 - leverage).clip(0.1)
        return score / (score.std() or 1)

    def places(self, intervals: Intervals) -> NDArray:
        """Where each interval starts and ends among the other events, ``(2, H)``."""
        return self.time[self.is_other].searchsorted(intervals, "right")

    def mismatch(self, intervals: Intervals) -> _Mismatch:
        places, others = self.places(intervals), np.flatnonzero(self.is_other)
        # Intervals that hold too few other events borrow the nearest ones.
        reach = max(_LEAST_OTHERS - (places[1] - places[0]).sum(), 0)
        contrast, members = np.zeros(len(self.time)), []
        for at, (first, last) in zip(self.at, places.T, strict=True):
            own, inside = np.flatnonzero(self.time == at), others[max(first - reach, 0) : last + reach]
            share = len(own) / (len(own) + len(inside))
            contrast[own] += 1 - share
            contrast[inside] -= share
            members.append(len(own))
        of_scores = np.square(self._scores @ contrast).sum() / max(contrast @ contrast, 1)
        return _Mismatch(of_scores, _trend(np.array(members), places[1] - places[0]))

    def heaps(self, sizes: NDArray) -> NDArray:
        """Each event's heap or -1, for heaps of these ``sizes``.

        Among rounded times, some events at a heap's time belong there. They are taken to be those whose risk
        is most like that of the events around them.
        """
        heap, risk = np.full(len(self.time), -1), self._risk(torch.cat([self.z, self.x], 1))
        for j, (at, size) in enumerate(zip(self.at, sizes, strict=True)):
            own = np.flatnonzero(self.time == at)
            own, count = own[risk[own].argsort(kind="stable")], max(len(own) - size, 0)
            nearest = np.abs(self.time[self.is_other] - at).argsort(kind="stable")[: 2 * count : 2]
            like = risk[own].searchsorted(np.sort(risk[self.is_other][nearest]))
            heap[np.delete(own, distinct_places(like, len(own)))] = j
        return heap


def with_later_events(heaps: Heaps, data: SurvivalData, exact: NDArray, unit: float) -> Heaps:
    """With other intervals, if the heaps' subjects are clearly more like the ``exact`` events in those."""
    time = data.time.cpu().numpy()
    rows = np.flatnonzero(exact)[time[exact].argsort(kind="stable")]
    heaped, unheaped = time[rows][heaps.heap[rows] >= 0], time[rows][heaps.heap[rows] < 0]
    sizes = np.bincount(heaps.heap + 1, minlength=len(heaps.starts) + 1)[1:]
    if not sizes.all() or np.isin(heaped, at := heaped[sizes.cumsum() - 1 - sizes // 2]).mean() < _TIED:
        return heaps
    events = _Events(time[rows], at, data.z[rows], data.x[rows])
    may_round_down = len(at) > 1 and _thin_out(unheaped, at[0], len(heaped))
    readings = _readings(at, events.time[-1] - unit / 2, may_round_down)
    readings = [one for one in readings if np.diff(events.places(one), axis=0).sum() >= _LEAST_OTHERS]
    if not readings:
        return heaps
    starts, ends = min(readings, key=lambda intervals: sum(events.mismatch(intervals)))
    best, usual = events.mismatch((starts, ends)), events.mismatch((heaps.starts, at))
    # A reading that is better, but leaves over half of the gap, is not the explanation.
    if best.scores > usual.scores - _BETTER or sum(best) > sum(usual) / 4 + _BETTER:
        return heaps
    heap = np.full(len(time), -1)
    heap[rows] = events.heaps(sizes)
    return Heaps(heap, np.where(starts < ends, starts, heaps.starts), ends)


def _readings(at: NDArray, last: float, may_round_down: bool) -> list[Intervals]:
    """For each way in which heaps ``at`` these times could have arisen. No event came after the ``last``."""
    gaps = np.diff(at, prepend=0)
    following = np.append(at[1:], at[-1] + gaps[-1])
    middles, end = (at + following) / 2, np.full_like(at, last)
    found = [
        (at - gaps / 2, middles),  # rounded to the nearest
        (np.append(0, middles[:-1]), middles),  # the same, with the shortest times rounded up
        *[(at, following)] * may_round_down,
        *[(at, end)] * (len(at) <= 2),  # brought forward, as by the end of a term
        *[(0 * at, end)] * (len(at) == 1),  # filled in for an unknown time
    ]
    return [(starts, ends.clip(max=last)) for starts, ends in found]


def _thin_out(unheaped: NDArray, first: float, size: int) -> bool:
    """Whether events get rarer at the ``first`` heap, by half of what rounding ``size`` down would do."""
    counts = np.histogram(unheaped, first * np.linspace(1 / 3, 5 / 3, 5))[0]
    step = np.log(counts + 0.5) @ [0.5, -1.5, 1.5, -0.5]  # 0 if the log density is quadratic
    return bool(step < -np.log1p(size / max((unheaped > first).sum(), 1)) / 2)


def _trend(members: NDArray, others: NDArray) -> float:
    """Cochran and Armitage's statistic. One or two heaps need not come from one rule, and get 0."""
    if len(members) <= 2:
        return 0.0
    sizes, place = members + others, np.arange(len(members))
    share, centred = members.sum() / sizes.sum(), place - place @ sizes / sizes.sum()
    return (centred @ members) ** 2 / max(share * (1 - share) * (centred**2 @ sizes), 1)
