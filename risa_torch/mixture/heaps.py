"""Heaps of events among times that are otherwise spread out, and the intervals that they stand for.

A scheduled scan or the end of a loan's term makes a heap. Each is taken to hold a share of the events of an
interval that it ends. The other events of that interval are thinned by the same share, which shows where it
starts. ``later_events`` checks whether the heaps hold events that came after them too.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import xlog1py
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.mixture.peaks import Span, step_beside_peaks

_CELLS = 48  # at most, between two heaps; an interval can start at any of them
_STEPS = 30  # of EM
_LATER = 5.0  # the log-likelihood that an interval must gain by starting later than the heap before
_EVENLY = 100  # evenly spaced times, which stand in for exact ones where those are few
_GOLDEN = 0.618034  # its multiples, less their whole parts, fill the unit interval evenly


@dataclass(frozen=True)
class Heaps:
    """Which events are heaped, and the interval in which each heap's events really came."""

    heap: NDArray  # (n,): each row's heap, or -1
    starts: NDArray  # (H,)
    ends: NDArray | None = None  # (H,); by default each event's recorded time

    def bounds(self, data: SurvivalData) -> tuple[Tensor, Tensor]:
        """Of each row's time. Outside the heaps, both are that time."""
        time = data.time
        is_heaped = torch.as_tensor(self.heap >= 0, device=time.device)
        lower = time.new_tensor(self.starts[self.heap]).minimum(time).where(is_heaped, time)
        upper = time if self.ends is None else time.new_tensor(self.ends[self.heap]).where(is_heaped, time)
        return lower if data.entry is None else lower.maximum(data.entry), upper.maximum(time)


def heaps_of(peaks: list[Span], data: SurvivalData, exact: NDArray, unit: float) -> Heaps:
    """From the ``peaks`` of the ``exact`` event times, which are in random order and may have a ``unit``."""
    time = data.time.cpu().numpy()
    rows = np.flatnonzero(exact)[time[exact].argsort(kind="stable")]
    events, entry = time[rows], np.zeros_like(time) if data.entry is None else data.entry.cpu().numpy()
    step, stays = step_beside_peaks(events, unit), np.sort([entry, time])
    heap, starts = np.full(len(time), -1), []
    for j, (before, span) in enumerate(itertools.pairwise([(0.0, 0.0), *peaks])):
        heap[rows[_members(span, events, step)]] = j
        starts.append(_start(before, span, events, stays, step))
    return Heaps(heap, np.array(starts))


def _extent(span: Span, events: NDArray, step: float) -> tuple[int, int, float, float]:
    """The slice of the sorted events that lies in a span, and the stretch of time that it covers."""
    low, high = int(events.searchsorted(span[0])), int(events.searchsorted(span[1], "right"))
    return low, high, events[low] - step / 2, events[high - 1] + step / 2


def _members(span: Span, events: NDArray, step: float) -> NDArray:
    """The places of a span's events, less as many evenly spread ones as would be there anyway."""
    low, high, opens, closes = _extent(span, events, step)
    around = events.searchsorted(2 * closes - opens, "right") - events.searchsorted(2 * opens - closes)
    ordinary = min(int(around - (high - low)) // 2, high - low)
    evenly = span[0] + (span[1] - span[0]) * (np.arange(ordinary) + 0.5) / ordinary
    return np.delete(np.arange(low, high), distinct_places(events[low:high].searchsorted(evenly), high - low))


def distinct_places(places: NDArray, size: int) -> NDArray:
    """Sorted indices into ``size`` values, each moved just far enough that no two are the same."""
    steps = np.arange(len(places))
    return np.minimum(np.maximum.accumulate(places - steps), size - len(places)) + steps


def _start(before: Span, span: Span, events: NDArray, stays: NDArray, step: float) -> float:
    """From the events since the heap ``before``. ``stays`` has the entries and exits. All are sorted."""
    low, high, opens, closes = _extent(span, events, step)
    inner = np.linspace(before[1], opens, _CELLS + 1)[1:]
    if step:  # The edges lie between the recorded times.
        inner = opens - step * ((opens - inner) // step)
    edges = np.unique([before[1], *inner[inner > before[1] + step], closes])
    middles, counts = (edges[1:] + edges[:-1]) / 2, np.diff(events[:low].searchsorted(edges, "right"))
    entered, left = (part.searchsorted(middles) for part in stays)
    exposure = np.maximum(entered - left, 1) * np.diff(edges)
    first = _most_likely_start(np.log(middles), exposure, counts, middles > opens, high - low)
    return float(edges[first]) if first else sum(before) / 2


def _most_likely_start(
    log_time: NDArray, exposure: NDArray, counts: NDArray, is_own: NDArray, size: int
) -> int:
    """The first cell of a heap's interval. The ``counts`` lack its own cell, whose events are all the heap's.

    The cells' events are Poisson counts, with a log hazard that is quadratic in log time. EM shares the
    heap's ``size`` events out among the cells of its interval. Each possible start has a row.
    """
    design = np.vander((log_time - log_time.mean()) / (np.ptp(log_time) or 1), 3)
    inside = np.triu(np.ones((len(counts), len(counts))))
    kept, shares = inside @ counts, inside / inside.sum(1, keepdims=True)
    mean = counts + size * shares + 0.5
    for _ in range(_STEPS):
        target = mean * np.log(mean / exposure) + counts + size * shares - mean
        slopes = np.linalg.pinv(design.T * mean[:, None] @ design) @ (target @ design)[:, :, None]
        mean = exposure * np.exp((slopes[:, :, 0] @ design.T).clip(-600, 600))
        whole, others = (mean * inside).sum(1), (mean * inside) @ ~is_own
        taken = (1 - kept / (kept + size) * whole / others.clip(1e-300)).clip(0)  # the heap's share
        heaped = mean * inside * np.maximum(taken[:, None], is_own)
        shares = heaped / heaped.sum(1, keepdims=True)
    score = np.log(mean) @ counts + size * np.log(heaped.sum(1)) + xlog1py(kept, -taken) - mean.sum(1)
    score[1:] -= _LATER
    return int(score.argmax())


def spread_out(event: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """On the host, a time within each event's interval, so that the times show the shape of the hazard.

    They are spread as the exact times are, and evenly where there are none.
    """
    has_event, low, high = (part.cpu().numpy() for part in (event, lower, upper))
    is_wide = has_event & (low < high)
    times = np.sort(np.r_[high[has_event & ~is_wide], np.linspace(0, high.max(), _EVENLY)])
    ranks = np.arange(len(times))
    first, last = (np.interp(bound, times, ranks) for bound in (low, high))
    inside = np.interp(last - _GOLDEN * np.arange(len(low)) % 1 * (last - first), ranks, times)
    return torch.from_numpy(np.where(is_wide, inside, high))
