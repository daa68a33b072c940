"""Times, and narrow stretches of time, that hold far more events than the time around them."""

from statistics import median

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import xlogy

from risa_torch.mixture.rounding import recording_unit

_PLACES = 300  # the quantiles of the event times at which a window can begin or end
_CLEAR = 7.0  # the log-likelihood ratio of a window against the denser of its two sides
_MARGIN = 0.2  # of a window's width, added at either end for the tails of its peak

Span = tuple[float, float]
"""The first and last time of a peak."""


def peaks_of(events: NDArray, unit: float) -> list[Span]:
    """Of both kinds and in order, among sorted event times that are rounded to a ``unit`` or not at all."""
    tied, windows = tied_peaks(events, unit), visit_windows(events, step_beside_peaks(events, unit))
    return sorted(windows + [(t, t) for t in tied if not any(a <= t <= b for a, b in windows)])


def step_beside_peaks(events: NDArray, unit: float) -> float:
    """The step of the grid on which the other times lie, or 0."""
    return recording_unit(torch.from_numpy(events[~np.isin(events, tied_peaks(events, unit))]))


def tied_peaks(times: NDArray, unit: float) -> list[float]:
    """The times that far more events share than any of the three on either side.

    Rounding to the ``unit`` sees to those in the first few units.
    """
    values, counts = np.unique(times, return_counts=True)
    around = np.pad(counts, 3)
    neighbours = [around[j : j + len(counts)] for j in (0, 1, 2, 4, 5, 6)]
    beside = np.max(neighbours, axis=0)
    # A smaller excess counts if it is beyond chance, and the neighbours do not fall away as a group's would.
    is_level = beside <= 4 * np.median(neighbours, axis=0)
    stands_out = is_level & (counts > 2 * beside) & (counts - beside > 4 * np.sqrt(counts + beside))
    is_clear = stands_out | (counts > 4 * beside)
    return values[_are_many(counts, times) & is_clear & (values > 4.25 * unit)].tolist()


def _are_many(counts: NDArray, times: NDArray) -> NDArray:
    return counts >= max(10, 0.02 * len(times))


def visit_windows(times: NDArray, step: float) -> list[Span]:
    """The windows in which sorted times, recorded in these steps, cluster as they do at scheduled visits."""
    places = np.unique(times[:: 1 + len(times) // _PLACES])
    low, high = places[np.array(np.triu_indices(len(places)))] + [[-step / 2], [step / 2]]
    is_narrow = (low < high) & (high < 1.5 * low)
    low, high = low[is_narrow], high[is_narrow]
    width, first, last = high - low, times.searchsorted(low), times.searchsorted(high, "right")

    def denser_side(reach: float) -> NDArray:
        before = first - times.searchsorted(low - reach * width)
        return np.maximum(before, times.searchsorted(high + reach * width, "right") - last)

    inside, beside = last - first, denser_side(2)
    mean = (inside + beside) / 3
    is_clear = xlogy(inside, inside / mean) + xlogy(beside, beside / (2 * mean)) > _CLEAR
    # With the density beside it taken as known, a window gains by fitting its peak closely.
    expected = 1 + np.maximum(beside / 2, 2 * denser_side(0.5))
    gain = xlogy(inside, inside / expected) - inside + expected
    gain *= is_clear & (inside > 1.5 * expected)
    low, high = low - _MARGIN * width, high + _MARGIN * width

    large = _best_apart(gain * _are_many(inside, times), low, high)
    clumps = [times[first[j] : last[j]].tolist() for j in large]
    # Tight groups make peaks too, but three in a row are seldom evenly spaced.
    is_even = np.abs(np.diff(np.log(np.diff([median(clump) for clump in clumps])))) < 0.1
    if not (is_even.any() and is_schedule(clumps, step)):
        return []
    # The schedule's other visits may have few events, and none is far wider than the rest.
    found = _best_apart(gain * (width <= 3 * np.median(width[large])), low, high)
    return [(float(low[j]), float(high[j])) for j in found]


def _best_apart(gain: NDArray, low: NDArray, high: NDArray) -> list[int]:
    """The windows with the most gain that do not overlap, in order of time."""
    found = []
    while gain.any():
        found.append(best := int(gain.argmax()))
        gain = gain * ((high < low[best]) | (low > high[best]))
    return sorted(found, key=low.item)


def is_schedule(clumps: list[list[float]], step: float) -> bool:
    """Whether sorted clumps of times are visits. A group widens with its time, and a visit does not."""
    if len(clumps) < 3:
        return False
    later = [clump for clump in clumps if median(clump) > 1.8 * median(clumps[0])][:3] or clumps[-1:]

    def relative_width(clump: list[float]) -> float:
        outer = len(clump) // 5
        width = clump[-1 - outer] - clump[outer] + step + 1e-9 * clumps[0][0]
        return width / median(clump)

    return relative_width(clumps[0]) > 1.4 * median(map(relative_width, later))
