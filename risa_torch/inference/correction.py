"""Where a model does not fit, the paces of time at which it expects the events that were seen."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.inference.misfit import (
    FOLLOW_UP_SHARES,
    Misfit,
    Model,
    by_period,
    levels_of,
    misfit,
    period_ends,
)
from risa_torch.mixture.paces import Correction, in_levels
from risa_torch.search.sampling import cluster_sums

_SHARES = [*(k / 16 for k in range(1, 16)), 0.99]  # of the events, by the ends of the periods
_REACH, _HALVINGS = 5.0, 9  # of the bisection for a shift

Under = Callable[[Correction | None], Model]
"""The rows' distributions under a correction."""


def corrected(data: SurvivalData, under: Under) -> tuple[Misfit | None, Correction | None]:
    """The model's largest gap, if it has one, and a correction for each set of columns that shows a gap."""
    first = gap = misfit(data, under(None))
    correction, done = None, set()
    while gap and gap.columns not in done:
        done.add(gap.columns)
        correction = _with_levels(data, under, correction, levels_of(data)[gap.columns])
        gap = misfit(data, under(correction))
    return first and replace(first, remains=gap is not None), correction


def _with_levels(data: SurvivalData, under: Under, before: Correction | None, bounds: Tensor) -> Correction:
    """For all the levels at once: the odds of cure, then one pace for all time, and then each period's.

    Each move has a standard normal prior, which holds it where a level has few events.
    """
    ends, count = period_ends(data, _SHARES, (*FOLLOW_UP_SHARES, 1.0)), len(bounds)
    weight = in_levels(data.z.cpu(), bounds).T * (data.row_weight / data.row_weight[data.event].mean()).cpu()
    bounds, shifts = bounds.to(data.z), data.z.new_zeros(count, 2 + len(ends))
    noise = shifts.clone()
    if before:
        bounds = torch.cat([bounds, before.bounds])
        shifts, noise = torch.cat([shifts, before.shifts]), torch.cat([noise, before.noise])
    found = Correction(bounds, data.z.new_tensor([*ends, 2 * ends[-1]]), shifts, noise)

    def match(part: Tensor, centre: Tensor, period: NDArray, more_events: NDArray) -> Tensor:
        """Set a ``part`` of the shifts, so that the model expects the events of the period."""
        move = torch.zeros_like(centre)
        for halving in range(1, _HALVINGS + 1):
            part.copy_(centre + move)
            events, expected, _ = by_period(data, under(found), period)
            excess = move.new_tensor(weight.numpy() @ (events - expected)[:, -1:] + more_events) - move
            move += excess.sign() * _REACH / 2**halving
        return part.copy_(centre + move)[:, :1].clone()

    def solve(more_events: NDArray) -> Tensor:
        own, in_all = shifts[:count].zero_(), more_events.sum(1, keepdims=True)
        zero = torch.zeros_like(own[:, :1])
        match(own[:, :1], zero, ends[-1:], in_all)
        overall = match(own[:, 1:], zero, ends[-1:], in_all)
        for j in range(len(ends)):  # Later periods move too, since an event's interval may reach into them.
            match(own[:, 1 + j :], overall, ends[max(j - 1, 0) : j + 1], more_events[:, j, None])
        own[:, -1:] = overall  # after the follow-up, where the last period's pace would be too noisy
        return own.clone()

    best = solve(np.zeros((count, len(ends))))
    variance = _variance_of_events(data, weight, *by_period(data, under(found), ends)[:2])
    noise[:count] = solve(np.diff(np.sqrt(1 + variance), prepend=0)) - best
    shifts[:count] = best
    return found


def _variance_of_events(data: SurvivalData, weight: Tensor, events: NDArray, expected: NDArray) -> NDArray:
    """Of each level's events by the end of each period, ``(L, J)``, for the rows' ``weight`` ``(L, n)``."""
    variance = weight.square().numpy() @ events.cumsum(1)
    if data.cluster is None:
        return variance
    cluster = data.cluster.cpu().unique(return_inverse=True)[1]
    sums = cluster_sums(weight[:, None] * weight.new_tensor((events - expected).cumsum(1).T), cluster)
    return np.maximum(variance, sums.square().sum(2).cummax(1).values.numpy())
