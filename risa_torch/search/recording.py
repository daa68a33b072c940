"""How the times were recorded: rounded, at visits or partly in heaps; and the intervals that follow."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.mixture.heaps import heaps_of
from risa_torch.mixture.later_events import with_later_events
from risa_torch.mixture.peaks import peaks_of
from risa_torch.mixture.rounding import closing_time, time_resolution, too_coarse
from risa_torch.search.visits import has_events_between, visit_times, with_intervals


@dataclass(frozen=True)
class Recording:
    """An event lies between ``lower`` and ``upper``, which are in the shuffled order."""

    unit: float  # to which times are rounded, or 0
    coarse: bool  # whether the event times take too few values to show groups
    at_visits: bool  # whether they all cluster at visits
    closing: float | None  # see ``closing_time``
    lower: Tensor | None  # (n,), or None if no event has an interval
    upper: Tensor  # (n,): the recorded time, except in a heap that holds later events


def read_times(
    source: SurvivalData, order: Tensor, read_ties: bool, read_schedule: bool
) -> tuple[SurvivalData, Recording]:
    """The data, with intervals if all events come at visits, and the reading of their shuffled rows."""
    event, time = source.event[order], source.time[order]
    lower, upper = None if source.lower is None else source.lower[order], time
    exact = event if lower is None else event & (lower >= time)
    unit = time_resolution(time[exact]) if read_ties else 0.0
    coarse = bool(unit) and too_coarse(time[event])
    peaks = peaks_of(np.sort(time[exact].cpu().numpy()), unit) if read_schedule else []
    visits = visit_times(time[event]) if lower is None else []
    visits = [] if visits and has_events_between(time[event], peaks) else visits
    may_close = unit and read_schedule and lower is None and not (coarse or visits)
    closing = closing_time(event, time) if may_close else None
    if visits and read_schedule:
        source = with_intervals(source, visits)
        assert source.lower is not None
        lower = source.lower[order]
    elif peaks:
        given = source.rows(order), exact.cpu().numpy(), unit
        since, upper = with_later_events(heaps_of(peaks, *given), *given).bounds(given[0])
        lower = since if lower is None else since.where(exact, lower)
    return source, Recording(unit, coarse, bool(visits), closing, lower, upper)
