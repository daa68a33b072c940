"""Where a model does not fit, the paces of time at which it expects the events that were seen."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.inference.misfit import (
    FOLLOW_UP_SHARES,
    HEAP_WIDTH,
    Misfit,
    Model,
    by_period,
    heap_periods,
    levels_of,
    misfit,
    period_ends,
)
from risa_torch.mixture.paces import Correction, in_levels
from risa_torch.search.sampling import cluster_sums

_SHARES = [*(k / 16 for k in range(1, 16)), 0.99]  # of the events, by the ends of the periods
_REACH, _HALVINGS = 5.0, 9  # of the bisection for a shift
_ROUNDS = 4  # at most, for each set of columns
_MOST_CURED = 0.95  # of those who outlast the follow-up

Under = Callable[[Correction | None], Model]
"""The rows' distributions under a correction."""


def corrected(data: SurvivalData, under: Under) -> tuple[Misfit | None, Correction | None]:
    """The model's largest gap, if it has one, and a correction for each set of columns that shows a gap.

    Each round starts from the last, since a move of one period or column changes what the others expect.
    """
    if (first := misfit(data, model := under(None))) is None:
        return None, None
    heaps = heap_periods(data, model.resolution)
    data = _within_heaps(data, heaps, model.resolution)
    ends = np.union1d(period_ends(data, _SHARES, (*FOLLOW_UP_SHARES, 1.0)), heaps[heaps > 0])
    gap: Misfit | None = first
    rounds: Counter[tuple[int, ...]] = Counter()
    parts: dict[tuple[int, ...], Correction] = {}
    levels, grid = levels_of(data), data.z.new_tensor([*ends, 2 * ends[-1]])
    while gap and rounds[columns := gap.columns] < _ROUNDS:
        rounds[columns] += 1
        none = data.z.new_zeros(len(levels[columns]), 1 + len(grid))
        own = parts.pop(columns, Correction(levels[columns].to(data.z), grid, none, none))
        parts[columns] = _improved(own, list(parts.values()), data, under, ends)
        gap = misfit(data, under(Correction.joined(list(parts.values()))))
    return replace(first, remains=gap is not None), Correction.joined(list(parts.values()))


def _within_heaps(data: SurvivalData, heaps: NDArray, unit: float) -> SurvivalData:
    """An exact time in one of the ``heap_periods`` is read as lying anywhere in that period."""
    time, lower = data.time, data.time if data.lower is None else data.lower
    for low, high in heaps[HEAP_WIDTH * heaps.mean(1) > unit / 2].tolist():  # Rounding sees to the others.
        inside = data.event & (lower >= time) & (low < time) & (time <= high)
        time, lower = time.masked_fill(inside, high), lower.masked_fill(inside, low)
    lower = lower if data.entry is None else lower.maximum(data.entry)
    return replace(data, time=time, lower=lower)


def _improved(
    before: Correction, others: list[Correction], data: SurvivalData, under: Under, ends: NDArray
) -> Correction:
    """For all of its levels at once: the odds of cure, then one pace for all time, and then each period's.

    Each move has a standard normal prior, which holds it where a level has few events.
    """
    weight = in_levels(data.z, before.bounds).T * (data.row_weight / data.row_weight[data.event].mean())
    found, start, weight = Correction.joined([before, *others]), before.shifts, weight.cpu()
    own = found.shifts[: len(start)]
    least = start[:, 0] + _excess_of_cure(data, under(found), weight, ends).to(start)
    halvings = 2 * _HALVINGS if start.any() else _HALVINGS  # A model that needs a second round may be steep.

    def match(parts: slice, centre: Tensor, period: NDArray, more_events: NDArray) -> Tensor:
        """Move some ``parts`` of the shifts by one amount, so that the model expects the period's events."""
        move = torch.zeros_like(centre)
        # The period of a heap is so short that it gets twice the reach.
        is_heap = len(period) > 1 and period[1] < (1 + 3 * HEAP_WIDTH) * period[0]
        for halving in range(0 if is_heap else 1, halvings + 1):
            own[:, parts] = start[:, parts] + centre + move
            events, expected, _ = by_period(data, under(found), period)
            excess = move.new_tensor(weight.numpy() @ (events - expected)[:, -1:] + more_events) - move
            move += excess.sign() * _REACH / 2**halving
        own[:, parts] = start[:, parts] + centre + move
        return centre + move

    def solve(more_events: NDArray) -> Tensor:
        zero, in_all = torch.zeros_like(own.copy_(start)[:, :1]), more_events.sum(1, keepdims=True)
        match(slice(1), zero, ends[-1:], in_all)
        own[:, 0].clamp_(min=least)
        overall = match(slice(1, None), zero, ends[-1:], in_all)
        for j in range(len(ends)):  # Later periods move too, since an event's interval may reach into them.
            match(slice(1 + j, None), overall, ends[max(j - 1, 0) : j + 1], more_events[:, j, None])
        own[:, -1:] = start[:, -1:] + overall  # after the follow-up, where the last period's is too noisy
        return own.clone()

    best = solve(np.zeros((len(own), len(ends))))
    variance = _variance_of_events(data, weight, *by_period(data, under(found), ends)[:2])
    return replace(before, shifts=best, noise=solve(np.diff(np.sqrt(1 + variance), prepend=0)) - best)


def _excess_of_cure(data: SurvivalData, model: Model, weight: Tensor, ends: NDArray) -> Tensor:
    """By how much each level's log odds of cure exceed the most that its events leave room for, ``(L,)``.

    No pace of time can take the survival below the cured share.
    """
    events, _, at_risk = (weight @ weight.new_tensor(part) for part in by_period(data, model, ends))
    lasting = (events / at_risk).nan_to_num(0).sum(1).neg().exp()
    cured = model.log_survival_to(torch.full_like(data.time, torch.inf)).exp().nan_to_num(0).cpu()
    return (weight @ cured.to(weight) / weight.sum(1)).logit(1e-12) - (_MOST_CURED * lasting).logit(1e-4)


def _variance_of_events(data: SurvivalData, weight: Tensor, events: NDArray, expected: NDArray) -> NDArray:
    """Of each level's events by the end of each period, ``(L, J)``, for the rows' ``weight`` ``(L, n)``."""
    variance = weight.square().numpy() @ events.cumsum(1)
    if data.cluster is None:
        return variance
    cluster = data.cluster.cpu().unique(return_inverse=True)[1]
    sums = cluster_sums(weight[:, None] * weight.new_tensor((events - expected).cumsum(1).T), cluster)
    return np.maximum(variance, sums.square().sum(2).cummax(1).values.numpy())
