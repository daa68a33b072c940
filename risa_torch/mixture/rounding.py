"""Coarsely rounded times, read as intervals.

A density can grow without bound on a heap of tied times, by shrinking σ or by giving the heap a
group. The probability of the heap's interval cannot.
"""

import torch
from torch import Tensor

from risa_torch.mixture.observed import Observed


def _median(values: Tensor) -> float:
    """By sorting, which every device can do deterministically."""
    return float(values.sort().values[(len(values) - 1) // 2])


def time_resolution(event: Tensor, time: Tensor) -> float:
    """The unit to which event times were rounded, or 0 if ties are too light to matter.

    They matter when two events tie with probability 3% or more, or when 3% of the events share
    a time whose interval is wider than a quarter of that time.
    """
    values, counts = time[event].unique(return_counts=True)
    tied, total = counts > 1, int(counts.sum())
    if len(values) < 2 or not tied.any():
        return 0.0
    gaps = values.diff()
    nearest = torch.minimum(torch.cat([gaps[:1], gaps]), torch.cat([gaps, gaps[-1:]]))
    # A lone heap among finely measured times says nothing about their unit.
    unit = min(_median(nearest[tied]), float(nearest.sort().values[len(values) // 4]))
    if unit < 1e-3 * _median(time[event]) and unit < 0.5 * float(values[0]):
        return 0.0
    chance = float((counts * (counts - 1)).sum()) / (total * (total - 1))
    coarse = int(counts[tied & (values < 4.25 * unit)].sum())
    return unit if chance >= 0.03 or coarse >= max(3, 0.03 * total) else 0.0


def too_coarse(event: Tensor, time: Tensor) -> bool:
    """Whether event times take too few values to show the shape on which groups are told apart."""
    counts = time[event].unique(return_counts=True)[1]
    return int(counts.sum()) > 2 * len(counts) and (
        len(counts) < 4 or bool(counts.max() > 0.8 * counts.sum())
    )


def as_observed(
    event: Tensor, time: Tensor, unit: float, lower: Tensor | None = None, entry: Tensor | None = None
) -> Observed:
    """The outcomes, with each otherwise exact time standing for ± half a ``unit``.

    A censored subject survived to the middle of its interval. The first unit also holds all shorter
    times, so an event there has no lower bound, and a censoring there counts for half its time.
    """
    if unit:
        rounded, first = torch.ones_like(event) if lower is None else lower >= time, time < 1.25 * unit
        earliest = torch.where(first, 0.0, time - unit / 2)
        lower = earliest if lower is None else torch.where(rounded, earliest, lower)
        time = torch.where(
            rounded, torch.where(event, time + unit / 2, torch.where(first, time / 2, time)), time
        )
        if entry is not None:
            lower, time = torch.maximum(lower, entry), torch.maximum(time, entry)
    return Observed.of(event, time, lower)
