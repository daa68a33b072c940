"""Coarsely rounded times, read as intervals.

A density can grow without bound on a heap of tied times, by shrinking σ or by giving the heap a
group. The probability of the heap's interval cannot.
"""

import torch
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.mixture.observed import Observed


def _median(values: Tensor) -> float:
    """By sorting, which every device can do deterministically."""
    return float(values.sort().values[(len(values) - 1) // 2])


def recording_unit(times: Tensor) -> float:
    """The step of the grid on which tied times lie, or 0 if none are tied."""
    values, counts = times.unique(return_counts=True)
    if len(values) in (1, len(times)):
        return 0.0
    gaps = values.diff()
    nearest = torch.minimum(torch.cat([gaps[:1], gaps]), torch.cat([gaps, gaps[-1:]]))
    # A lone heap among finely measured times says nothing about their unit.
    return min(_median(nearest[counts > 1]), float(nearest.sort().values[len(values) // 4]))


def time_resolution(times: Tensor) -> float:
    """The unit to which these event times were rounded, or 0 if ties are too light to matter.

    They matter when two events tie with probability 3% or more, or when 3% of the events share
    a time whose interval is wider than a quarter of that time. So does a heap at the very start.
    """
    if not (unit := recording_unit(times)):
        return 0.0
    (values, counts), total, median = times.unique(return_counts=True), len(times), _median(times)
    chance = float((counts * (counts - 1)).sum()) / (total * (total - 1))
    coarse = int(counts[(counts > 1) & (values < 4.25 * unit)].sum())
    is_fine = unit < 1e-3 * median and unit < 0.5 * float(values[0])
    if not is_fine and (chance >= 0.03 or coarse >= max(3, 0.03 * total)):
        return unit
    return _first_heap(values.cpu(), counts.cpu(), median)


def _first_heap(values: Tensor, counts: Tensor, median: float) -> float:
    """A very early time, such as day 1, that stands for all the events at the start; or 0 if none does."""
    early = values < median / 20
    if not early.any():
        return 0.0
    size, place = counts[early].max(0)
    around = counts[values < 2.25 * values[place]].sum() - size
    return float(values[place]) if size >= max(5, 0.005 * int(counts.sum()), 2 * int(around)) else 0.0


def too_coarse(times: Tensor) -> bool:
    """Whether event times take too few values to show the shape on which groups are told apart."""
    counts = times.unique(return_counts=True)[1]
    return int(counts.sum()) > 2 * len(counts) and (
        len(counts) < 4 or bool(counts.max() > 0.8 * counts.sum())
    )


def depends_on_rounding(data: SurvivalData, unit: float) -> bool:
    """Whether many events fall in the first few whole units, so that it matters how times were rounded."""
    if not unit or data.lower is not None:
        return False
    times = data.time[data.event]
    return bool(((times < 3.25 * unit).double().mean() >= 0.2) & (times.min() >= 0.75 * unit))


def closing_time(event: Tensor, time: Tensor) -> float | None:
    """The last of the rounded times, if events share it with the censoring at the end of a study.

    No one knows how much of that unit was observed. Read as usual, its events would lie partly after the
    censoring, and a flexible law would gain by a peak there. So all who reach it are censored at its start.
    """
    last = time.max()
    events, everyone = torch.stack([(event & (time == last)).sum(), (time == last).sum()]).tolist()
    return float(last) if 0 < events < everyone / 2 else None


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
