"""Heaps of events among times that are otherwise spread out, and the intervals that they stand for.

A scheduled scan, the end of a loan's term or a date that was filled in makes a heap. Each is taken to hold a
share of the events of an interval that it ends. The other events of that interval are thinned by the same
share, which shows where it starts.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import xlog1py
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.mixture.peaks import Span, tied_peaks, visit_windows
from risa_torch.mixture.rounding import recording_unit

_CELLS = 48  # at most, between two heaps; an interval can start at any of them
_STEPS = 30  # of EM
_LATER = 5.0  # the log-likelihood that an interval must gain by starting later than the heap before
_GOLDEN = 0.618034  # its multiples, less their whole parts, fill the unit interval evenly


@dataclass(frozen=True)
class Heap:
    """The events from ``first`` to ``last``, less the ``ordinary`` ones that would be there anyway."""

    first: float
    last: float
    ordinary: int
    start: float  # of its interval

    def members(self, exact: Tensor, time: Tensor) -> Tensor:
        """The rows of its events, among rows in random order. The ordinary ones lie evenly over its span."""
        rows = (exact & (self.first <= time) & (time <= self.last)).nonzero()[:, 0]
        times, order = time[rows].cpu().sort(stable=True)
        steps = np.arange(min(self.ordinary, len(rows)))
        evenly = self.first + (self.last - self.first) * (steps + 0.5) / len(steps)
        places = np.maximum.accumulate(times.numpy().searchsorted(evenly) - steps)
        return rows[np.delete(order.numpy(), places.clip(max=len(rows) - len(steps)) + steps)]


def heaps_of(exact: Tensor, data: SurvivalData, unit: float) -> tuple[Heap, ...]:
    """Among the ``exact`` event times of some data, which are rounded to a ``unit`` or not at all."""
    events = np.sort(exact.cpu().numpy())
    tied = tied_peaks(events, unit)
    step = recording_unit(torch.from_numpy(events[~np.isin(events, tied)]))
    windows = visit_windows(events, step)
    spans = sorted(windows + [(t, t) for t in tied if not any(a <= t <= b for a, b in windows)])
    if not spans:
        return ()
    entry = torch.zeros_like(data.time) if data.entry is None else data.entry
    stays = np.sort(torch.stack([entry, data.time]).cpu().numpy())
    return tuple(_heap(*pair, events, stays, step) for pair in zip([(0.0, 0.0), *spans], spans, strict=False))


def _heap(before: Span, span: Span, events: NDArray, stays: NDArray, step: float) -> Heap:
    """From the events since the heap ``before``. ``stays`` has the entries and exits. All are sorted."""
    low, high = events.searchsorted(span[0]), events.searchsorted(span[1], "right")
    size, opens, closes = int(high - low), events[low] - step / 2, events[high - 1] + step / 2
    inner = np.linspace(before[1], opens, _CELLS + 1)[1:]
    if step:  # The edges lie between the recorded times.
        inner = opens - step * ((opens - inner) // step)
    edges = np.unique([before[1], *inner[inner > before[1] + step], closes])
    middles, counts = (edges[1:] + edges[:-1]) / 2, np.diff(events[:low].searchsorted(edges, "right"))
    entered, left = (part.searchsorted(middles) for part in stays)
    exposure = np.maximum(entered - left, 1) * np.diff(edges)
    first = _most_likely_start(np.log(middles), exposure, counts, middles > opens, size)
    around = events.searchsorted(2 * closes - opens, "right") - events.searchsorted(2 * opens - closes)
    return Heap(*span, int(around - size) // 2, float(edges[first]) if first else sum(before) / 2)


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


def lower_bounds(heaps: tuple[Heap, ...], exact: Tensor, time: Tensor) -> Tensor:
    """The times, with the start of its interval for each of the ``exact`` events that is in a heap."""
    lower = time.clone()
    for heap in heaps:
        lower[heap.members(exact, time)] = heap.start
    return lower


def spread_out(data: SurvivalData, lower: Tensor) -> SurvivalData:
    """With the events spread over their intervals, so that their times show the shape of the hazard."""
    shares = _GOLDEN * torch.arange(len(lower), device=lower.device).to(lower) % 1
    return replace(data, time=data.time - data.event * shares * (data.time - lower))
