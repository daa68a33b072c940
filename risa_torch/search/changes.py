"""Where the data have events enough to show that an effect changes with time."""

from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.search.cox import Cox, RiskSets
from risa_torch.search.reference import reference_values
from risa_torch.search.sampling import cluster_sums

LEAST_EVENTS = 10  # at each value of a two-valued column, in each period
_LEVELS = np.linspace(0.1, 0.9, 17)  # the quantiles of the event times at which a change point may lie
_FIRST = 4  # of those, the number that are tried before the search moves among them
_MOST_EVENTS = 20_000  # of the shuffled rows
_SHOWN = 2.5  # standard errors. By chance, the step or the trend reaches it about twice in a hundred.


@dataclass(frozen=True)
class Changes:
    """The terms that a search may try."""

    spread: tuple[int, ...] = ()  # the columns of z that may enter log σ
    points: dict[float, tuple[int, ...]] = field(default_factory=dict)  # those that may change at each point

    @classmethod
    def of(cls, shuffled: SurvivalData, columns: list[int]) -> "Changes":
        """For some ``columns`` of z, on the host. The points are log times, each between two event times."""
        events = shuffled.rows(shuffled.event.nonzero()[:_MOST_EVENTS, 0])
        z, log_time = events.z.numpy(), np.log(events.time.numpy())

        def informed(*periods: NDArray) -> tuple[int, ...]:
            counts = np.min([_effective_counts(period) for period in periods], axis=0)
            return tuple(j for j in columns if counts[j] >= LEAST_EVENTS)

        distinct = np.unique(log_time)
        below = np.unique(distinct.searchsorted(np.quantile(log_time, _LEVELS, method="lower")))
        between = [float(distinct[j : j + 2].mean()) for j in below if j + 1 < len(distinct)]
        points = {point: informed(z[log_time < point], z[log_time > point]) for point in between}
        return cls(informed(z), {point: found for point, found in points.items() if found})

    def without_steps(self, columns: list[int]) -> "Changes":
        """With no change point for these columns."""
        left = {point: tuple(j for j in own if j not in columns) for point, own in self.points.items()}
        return Changes(self.spread, {point: own for point, own in left.items() if own})

    def first_points(self, column: int) -> list[float]:
        """A few evenly spaced ones."""
        points = self._points_for((column,))
        return sorted({points[int((j + 0.5) * len(points) / _FIRST)] for j in range(_FIRST) if points})

    def points_near(self, point: float, columns: tuple[int, ...]) -> list[float]:
        """The next two on either side."""
        points = self._points_for(columns)
        return [p for p in points if p < point][-2:] + [p for p in points if p > point][:2]

    def _points_for(self, columns: tuple[int, ...]) -> list[float]:
        return [point for point, allowed in self.points.items() if set(columns) <= set(allowed)]


def unconfirmed_steps(data: SurvivalData, columns: tuple[int, ...], cut: Tensor | float) -> list[int]:
    """Those of some ``columns`` of z whose hazard ratio, by Cox regression, has no step at ``cut`` or trend.

    Where the hazard of all subjects has peaks or corners that a model cannot draw, a step in one arm gains by
    drawing them in that arm. Cox regression has no baseline, and cannot gain in that way.
    """
    stop, rows = data.time, torch.arange(len(data.time), device=data.time.device)
    start = torch.zeros_like(stop) if data.entry is None else data.entry
    middle = stop.minimum(cut + torch.zeros_like(stop)).maximum(start)
    halves, is_late = data.rows(rows.repeat(2)), torch.arange(2 * len(rows), device=rows.device) >= len(rows)
    event = halves.event & (is_late == (middle < stop).repeat(2))
    sets = RiskSets.of(torch.cat([start, middle]), torch.cat([middle, stop]), event, halves.row_weight)
    late = (halves.z - reference_values(data.z))[:, list(columns)] * is_late[:, None]
    units = next(own for own in (halves.cluster, halves.subject, rows.repeat(2)) if own is not None)
    constant = torch.cat([halves.z, halves.common_and_terms], 1)

    def has_step(place: int) -> bool:
        cox = Cox.of(sets, torch.cat([late.roll(-place, 1), constant], 1).T)
        return abs(cox.log_ratio) > _SHOWN * float(cluster_sums(cox.influences(), units).norm())

    def has_trend(column: int) -> bool:
        score = Cox.of(sets, constant.roll(-column, 1).T).trend(units, robust=True)
        return score.value**2 > _SHOWN**2 * score.variance

    return [j for place, j in enumerate(columns) if not (has_step(place) or has_trend(j))]


def _effective_counts(z: NDArray) -> NDArray:
    """How many rows bear on each column's slope: about the rarer value's count, if it has two values."""
    squares = np.square(z - z.mean(0))
    squares = squares / np.where(np.ptp(z, axis=0) > 0, squares.max(0), np.inf)
    return np.square(squares.sum(0)) / np.maximum(np.square(squares).sum(0), 1)
