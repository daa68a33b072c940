"""The transformations of time that a search tries. The survival curve of all subjects places their knots."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from risa_torch.data.kaplan_meier import KaplanMeier
from risa_torch.data.survival import SurvivalData
from risa_torch.mixture.heaps import distinct_places
from risa_torch.mixture.transformation import Onset, Transformed

_SLOPES = (1, 3, 6, 12)
_EVENTS_PER_SLOPE = 25  # beyond three
_BULK = (0.1, 0.9)  # quantiles of the event times
_JUMP = 25.0  # the likelihood ratio statistic for a jump in the hazard, which chance does not reach
_TIGHT = 1e-4  # in log time, between the three knots that let the hazard jump


def transformations(data: SurvivalData, curve: KaplanMeier, scales: Sequence[str]) -> list[Transformed]:
    """On each of the ``scales``, the fewest slopes first. One slope gives Weibull or log-logistic times."""
    times = _EventTimes.of(data, curve)
    found = [Transformed(scale, [0.0, 1.0], [0.0, 1.0]) for scale in scales]
    if len(times.values) < 4:
        return found
    onset, bulk = times.onset(), times.quantiles(np.array(_BULK))
    jumps, most = times.jumps(onset), max(times.events[-1] / _EVENTS_PER_SLOPE, 3)
    for count in sorted({min(count, len(times.values) - 2) for count in _SLOPES[1:] if count <= most}):
        knots = times.knots(count, jumps[: count // 3 - 1] if count > 3 else [])
        found += [Transformed(scale, knots, bulk, onset) for scale in scales]
    return found


@dataclass(frozen=True)
class _EventTimes:
    values: NDArray  # the distinct log times of events
    events: NDArray  # the number of events up to each
    log_hazard: NDArray  # the log of the cumulative hazard there

    @classmethod
    def of(cls, data: SurvivalData, curve: KaplanMeier) -> "_EventTimes":
        log_times = np.log(np.sort(data.time[data.event].numpy()))
        last = np.flatnonzero(np.diff(log_times, append=np.inf) > 1e-7)
        reached = np.log(curve.time.numpy()).searchsorted(log_times[last], "right") - 1
        return cls(log_times[last], last + 1, np.log(curve.hazard.cumsum(0).numpy()[reached]))

    def onset(self) -> Onset:
        """t₀ lies as far before the first event as the fifth lies after it. Mostly that is before time 0."""
        fifth = self.values[np.clip(self.events.searchsorted(5), 1, len(self.values) - 1)]
        gap = fifth - self.values[0]
        return Onset(float(self.values[0]), 2 - math.exp(gap)) if gap < math.log(2) else Onset()

    def quantiles(self, levels: NDArray) -> list[float]:
        """Each lies between two neighbouring times, and no two are the same."""
        between = (self.values[1:] + self.values[:-1]) / 2
        places = self.events.searchsorted(levels * self.events[-1])
        return between[distinct_places(places, len(between))].tolist()

    def knots(self, count: int, jumps: list[float]) -> list[float]:
        """``count`` + 1 of them: three at each jump, and the rest closer together in the tails."""
        levels = (1 - np.cos(np.linspace(0, np.pi, count + 1 - 3 * len(jumps)))) / 2
        outer = min(2 / self.events[-1], 0.1)
        knots = self.quantiles(levels.clip(outer, 1 - outer))
        for jump in jumps:
            knots = [knot + 4 * _TIGHT * (abs(knot - jump) < 2 * _TIGHT) for knot in knots]
        return sorted({*knots, *(jump + side * _TIGHT for jump in jumps for side in (-1, 0, 1))})

    def jumps(self, onset: Onset) -> list[float]:
        """Up to three log times at which the hazard doubles or halves at once, the clearest first.

        A smooth spline would miss such a corner, and a change point in one arm would then fit it there.
        """
        events, reach = self.events, max(25, self.events[-1] // 50)
        argument = onset(torch.from_numpy(self.values))[0].numpy()

        def statistics(first: NDArray | int, at: NDArray, last: NDArray | int) -> tuple[NDArray, NDArray]:
            """For one Weibull shape on both sides of each time, and the log of the two shapes' ratio."""
            sides = [(first, at), (at, last)]
            counts = np.array([events[b] - events[a] for a, b in sides])
            shapes = np.array(
                [(self.log_hazard[b] - self.log_hazard[a]) / (argument[b] - argument[a]) for a, b in sides]
            )
            pooled = counts.sum(0) / (counts / shapes).sum(0)
            return 2 * (counts * np.log(shapes / pooled)).sum(0), np.log(shapes[1] / shapes[0])

        at = np.flatnonzero((events >= 1.5 * reach) & (events + reach <= events[-1]))
        first, last = (
            events.searchsorted(events[at] - reach, "right") - 1,
            events.searchsorted(events[at] + reach),
        )
        at, first, last = (part[first >= 0] for part in (at, first, last))
        statistic, change = statistics(first, at, last)
        found: list[float] = []
        statistic = statistic * (np.abs(change) > math.log(2))
        while len(found) < 3 and statistic.max(initial=0) > _JUMP:
            low, high = first[best := statistic.argmax()], last[best]
            places = np.arange(low + 1, high)
            j = places[statistics(low, places, high)[0].argmax()]
            # The gap between events in which the jump lies belongs mostly to the lower hazard.
            gaps = np.diff(self.values[j - 1 : j + 2])
            is_rise = change[best] > 0 and self.events[j + 1] - self.events[j] == 1
            found.append(float(self.values[j] + gaps.min() / 2 * (-1 if is_rise else 1)))
            statistic = statistic * ((last < low) | (first > high))
        return found
