"""Where the data have events enough to show that an effect changes with time."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray

from risa_torch.data.survival import SurvivalData
from risa_torch.search.cox import Cox, RiskSets
from risa_torch.search.reference import reference_values
from risa_torch.search.sampling import cluster_sums

LEAST_EVENTS = 10  # at each value of a two-valued column, in each period
_LEVELS = np.linspace(0.1, 0.9, 17)  # the quantiles of the event times at which a change point may lie
_FIRST = 4  # of those, the number that are tried before the search moves among them
_MOST_EVENTS = 20_000  # of the shuffled rows
_SHOWN = 3.0  # standard errors: by chance, some first point reaches this about once in a hundred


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

    def confirmed(self, data: SurvivalData) -> "Changes":
        """Only the columns whose hazard ratio changes in a Cox regression.

        No law can draw a heap of events, so a change in one arm can gain by drawing that arm's heap better.
        Cox regression has no baseline, and cannot gain in that way. Pass the heaped events as censored.
        """
        shown = tuple(
            j
            for j in self.spread
            if any(_changes_at(data, j, math.exp(point)) for point in self.first_points(j))
        )
        points = {point: tuple(j for j in columns if j in shown) for point, columns in self.points.items()}
        return Changes(shown, {point: columns for point, columns in points.items() if columns})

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


def _changes_at(data: SurvivalData, column: int, cut: float) -> bool:
    """Whether a column's log hazard ratio differs after ``cut``, by Wald's test with a robust variance."""
    stop, rows = data.time, torch.arange(len(data.time), device=data.time.device)
    start = torch.zeros_like(stop) if data.entry is None else data.entry
    middle = stop.clamp(max=cut).maximum(start)
    halves, is_late = data.rows(rows.repeat(2)), torch.arange(2 * len(rows), device=rows.device) >= len(rows)
    event = halves.event & (is_late == (middle < stop).repeat(2))
    sets = RiskSets.of(torch.cat([start, middle]), torch.cat([middle, stop]), event, halves.row_weight)
    late_effect = (halves.z - reference_values(data.z))[:, column] * is_late
    cox = Cox.of(sets, torch.column_stack([late_effect, halves.z, halves.common_and_terms]).T)
    units = rows.repeat(2) if halves.cluster is None else halves.cluster
    return abs(cox.log_ratio) > _SHOWN * float(cluster_sums(cox.influences(), units).norm())


def _effective_counts(z: NDArray) -> NDArray:
    """How many rows bear on each column's slope: about the rarer value's count, if it has two values."""
    squares = np.square(z - z.mean(0))
    squares = squares / np.where(np.ptp(z, axis=0) > 0, squares.max(0), np.inf)
    return np.square(squares.sum(0)) / np.maximum(np.square(squares).sum(0), 1)
