"""Event times that cluster at visits. Read as exact, they are too late, and pass for groups."""

import itertools
import math
from dataclasses import replace
from statistics import median

import torch
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.mixture.peaks import Span, is_schedule
from risa_torch.mixture.rounding import recording_unit

_EVENTS = 500  # enough to see a schedule; with more, events between visits would fill its gaps
_VOID = 6.0  # expected events in an empty stretch; by chance, under 2% of a range lies in such stretches
_BETWEEN = 0.03  # the share of the events that may come midway between visits


def visit_times(times: Tensor) -> list[float]:
    """The first visits, if a third of the range in which these event times should fall lies empty.

    ``times`` are in random order. Events are expected at their mean density within a factor of two,
    but not between two neighbouring points of the grid on which times were recorded.
    """
    times = times[: 10 * _EVENTS].to("cpu", torch.float64)
    unit, t = recording_unit(times), times[:_EVENTS].sort().values
    middle = (t[1:] * t[:-1]).sqrt()
    near = torch.searchsorted(t, 2 * middle) - torch.searchsorted(t, middle / 2)
    expected = (t.diff() - unit).clamp(min=0) * near / (1.5 * middle)
    void = expected > _VOID
    if len(t) < 2 or not expected[void].sum() > len(t) / 3:
        return []
    edges = [0, *(void.nonzero()[:, 0] + 1).tolist(), len(t)]
    clumps = [t[a:b].tolist() for a, b in itertools.pairwise(edges) if b - a >= 5]
    if not is_schedule(clumps, unit):
        return []
    return [median(clump) for clump in clumps[:-1]]  # the last may hold many visits with few events each


def has_events_between(times: Tensor, peaks: list[Span]) -> bool:
    """Whether events occur midway between several peaks. Large peaks make those stretches look empty."""
    centres = [0.0, *((first + last) / 2 for first, last in peaks)]
    midway = (((times - (a + b) / 2).abs() < (b - a) / 4).sum() for a, b in itertools.pairwise(centres))
    return len(peaks) > 1 and bool(sum(midway) > _BETWEEN * len(times))


def with_intervals(data: SurvivalData, visits: list[float]) -> SurvivalData:
    """Each event lies between the visit before and its own. After those given, their last spacing holds."""
    gaps = [later - earlier for earlier, later in itertools.pairwise(visits)]
    first = gaps[0] if visits[0] > 1.5 * gaps[0] else math.inf  # else it is the first visit of all
    between = data.time.new_tensor([visit - gap / 2 for visit, gap in zip(visits[1:], gaps, strict=True)])
    lower = (data.time - data.time.new_tensor([first, *gaps])[torch.bucketize(data.time, between)]).clamp(
        min=0
    )
    lower = lower if data.entry is None else lower.maximum(data.entry)
    return replace(data, lower=torch.where(data.event, lower, data.time))
