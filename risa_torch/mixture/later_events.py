"""Heaps that hold later events, as when times were rounded to the nearest year or a date was filled in.

Read as earlier events, these would lose part of their effect, and the search would explain that by groups or
by a change with time. The times alone seldom show it, but the covariates can: whatever the model, a heap's
subjects are like the other subjects whose events lie in its interval.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from risa_torch.data.standardize import centre_and_scale
from risa_torch.data.survival import SurvivalData, with_constant
from risa_torch.mixture.heaps import Heaps

_MOST_EVENTS = 20_000  # of the shuffled rows
_TIED = 0.8  # of the heaps' events. Heaps with fewer on one time are visits, which find earlier events only.
_LEAST_OTHERS = 30  # events in a reading's intervals, without which any heap would seem to fit them
_BETTER = 4.0  # by which another reading must lower the chi-squared statistic of the scores

Intervals = tuple[NDArray, NDArray]
"""The start and the end for each heap."""


class _Mismatch(NamedTuple):
    """Chi-squared statistics against one reading of the heaps."""

    scores: float  # for the difference in mean between the heaps and the other events in their intervals
    shares: float  # for a trend from heap to heap in the share of the interval's events that it takes


@dataclass(frozen=True)
class _Events:
    time: NDArray  # (n,)
    is_member: NDArray  # (H, n): of each heap
    scores: NDArray  # (2, n): the risk by z and by x, or by z alone

    @property
    def others(self) -> NDArray:
        """The times of the events that are in no heap."""
        return self.time[~self.is_member.any(0)]

    def within(self, starts: NDArray, ends: NDArray) -> NDArray:
        """Which of those events lie in each interval, ``(H, n)``."""
        return ~self.is_member.any(0) & (starts[:, None] < self.time) & (self.time <= ends[:, None])

    def mismatch(self, starts: NDArray, ends: NDArray) -> _Mismatch:
        members, others = self.is_member.sum(1), np.pad(np.sort(self.others), 1, constant_values=(0, np.inf))
        sizes = members + self.within(starts, ends).sum(1)
        # Intervals that hold few other events borrow the nearest ones.
        reach = max(_LEAST_OTHERS - (sizes - members).sum(), 0)
        first, last = others.searchsorted(starts, "right") - 1, others.searchsorted(ends, "right") - 1
        inside = self.within(*others.take([first - reach, last + reach], mode="clip"))
        share = members / (members + inside.sum(1))
        contrast = (1 - share) @ self.is_member - share @ inside
        of_scores = np.square(self.scores @ contrast).sum() / max(contrast @ contrast, 1)
        # One or two heaps need not come from one rule, so their shares are free.
        return _Mismatch(of_scores, _trend(members, sizes) if len(sizes) > 2 else 0.0)


def with_later_events(heaps: Heaps, data: SurvivalData, exact: NDArray, unit: float) -> Heaps:
    """With other intervals, if the heaps' subjects are clearly more like the ``exact`` events in those."""
    rows, all_times = np.flatnonzero(exact)[:_MOST_EVENTS], data.time.cpu().numpy()
    time, is_member = all_times[rows], heaps.heap[rows] == np.arange(len(heaps.starts))[:, None]
    if not is_member.any(1).all():
        return heaps
    at = np.array([np.quantile(time[own], 0.5, method="lower") for own in is_member])
    if np.isin(time, at).sum() < _TIED * is_member.sum():
        return heaps
    scores = [_risk_score(part[rows], time, ~is_member.any(0)) for part in (data.z, data.x) if part.shape[1]]
    events = _Events(time, is_member, np.array(scores))
    readings = _readings(at, events, all_times[exact].max() - unit / 2)
    if not readings:
        return heaps
    starts, ends = min(readings, key=lambda intervals: sum(events.mismatch(*intervals)))
    best, usual = events.mismatch(starts, ends), events.mismatch(heaps.starts, at)
    # Where one arm's events are more often heaped, no reading fits, and the usual one stays.
    fits = sum(best) < sum(usual) / 4 + _BETTER
    if not fits or best.scores > usual.scores - _BETTER:
        return heaps
    return replace(heaps, starts=np.where(starts < ends, starts, heaps.starts), ends=ends)


def _readings(at: NDArray, events: _Events, last: float) -> list[Intervals]:
    """For each way in which heaps ``at`` these times could have arisen. No event came after the ``last``."""
    gaps = np.diff(at, prepend=0)
    following = np.append(at[1:], at[-1] + gaps[-1])
    middles, end = (at + following) / 2, np.full_like(at, last)
    found = [
        (at - gaps / 2, middles),  # rounded to the nearest
        (np.append(0, middles[:-1]), middles),  # the same, with the shortest times rounded up
        *[(at, following)] * _thin_out(events, at[0]),  # rounded down
        *[(at, end)] * (len(at) <= 2),  # brought forward, as by the end of a term
        *[(0 * at, end)] * (len(at) == 1),  # filled in for an unknown time
    ]
    found = [(starts, ends.clip(max=last)) for starts, ends in found]
    return [intervals for intervals in found if events.within(*intervals).sum() >= _LEAST_OTHERS]


def _thin_out(events: _Events, first: float) -> bool:
    """Whether the other events get rarer at the ``first`` heap, by half of what rounding down would do."""
    counts = np.histogram(events.others, first * np.linspace(1 / 3, 5 / 3, 5))[0]
    step = np.log(counts + 0.5) @ [0.5, -1.5, 1.5, -0.5]  # 0 if the log density is quadratic
    return bool(step < -np.log1p(events.is_member.sum() / max((events.others > first).sum(), 1)) / 2)


def _trend(members: NDArray, sizes: NDArray) -> float:
    """Cochran and Armitage's statistic."""
    share, place = members.sum() / sizes.sum(), np.arange(len(sizes))
    centred = place - place @ sizes / sizes.sum()
    return (centred @ members) ** 2 / max(share * (1 - share) * (centred**2 @ sizes), 1)


def _risk_score(columns: Tensor, time: NDArray, is_known: NDArray) -> NDArray:
    """The rank of each event's time, predicted by least squares from the known times other than its own."""
    centre, scale = centre_and_scale(columns)
    design, known = with_constant((columns - centre) / scale).cpu().numpy(), time[is_known]
    rank, inverse = np.sort(known).searchsorted(known), np.linalg.pinv(design[is_known])
    score, leverage = design @ (inverse @ rank), (design[is_known] * inverse.T).sum(1)
    score[is_known] -= (rank - score[is_known]) * leverage / (1 - leverage).clip(0.1)
    return score / (score.std() or 1)
