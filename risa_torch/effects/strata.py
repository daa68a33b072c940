"""Strata as a few common columns, so that their cost grows with the rows alone.

A stratum's mean of z, less what x predicts of it, leaves the effect of z to be learnt within strata (Mundlak,
1978). Its level takes up the differences between their baselines. That is minus the log of a gamma frailty,
(events + k) / (expected events + k), where k comes from the marginal likelihood.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from risa_torch.data.standardize import standardised
from risa_torch.data.survival import SurvivalData, with_constant
from risa_torch.search.cox import Cox, Likelihood, RiskSets
from risa_torch.search.stepwise import independent, residual

LEVEL = "stratum level"
# In a smaller stratum the others' outcomes say too much of a subject's own arm, so it gets no level.
_LEAST_UNITS = 5
_LARGE = 30  # events to a stratum, from which a subject's own outcome hardly moves its level
_ROUNDS = 8  # of fitting the baseline and the frailties in turn
_ROUNDING = 1e-9  # of a standardised column


def by_stratum(values: Tensor, strata: Tensor) -> Tensor:
    """From ``(n, ...)`` to each stratum's sum."""
    return values.new_zeros(int(strata.max()) + 1, *values.shape[1:]).index_add_(0, strata, values)


def stratum_means(values: Tensor, strata: Tensor, weight: Tensor) -> Tensor:
    """From ``(n, d)`` to ``(S, d)``, with 0 for a stratum that is empty."""
    return (by_stratum(values * weight[:, None], strata) / by_stratum(weight[:, None], strata)).nan_to_num(0)


class Frailties(NamedTuple):
    """The logs of the factors by which strata multiply a hazard."""

    of_strata: Tensor  # (S,)
    left_out: Tensor  # (n,): of each subject's stratum, without the outcomes of its cluster or itself
    n_parameters: float  # that they are worth, once they are scaled to fit


class Units:
    """The subjects of each stratum, or its clusters if it has several."""

    def __init__(self, strata: Tensor, cluster: Tensor | None) -> None:
        self.strata, self.unit = strata, torch.arange(len(strata), device=strata.device)
        if cluster is not None:
            cells, unit = (strata * (cluster.max() + 1) + cluster).unique(return_inverse=True)
            self.unit = unit if len(cells) > len(strata.unique()) else self.unit
        self.has_level = by_stratum(1 / self.unit.bincount()[self.unit].double(), strata) > _LEAST_UNITS - 0.5

    def frailties(self, observed: Tensor, expected: Tensor) -> Frailties:
        """From each subject's events and expected events, ``(n,)``, under weights with a mean of 1."""
        each = torch.stack([observed, expected], 1)
        sums = by_stratum(each, self.strata)
        grid = (torch.arange(-6, 40, device="cpu").to(each) / 3).exp()[:, None]
        seen, due = sums.T
        fit = (grid + seen).lgamma() - grid.lgamma() + grid * grid.log() - (grid + seen) * (grid + due).log()
        k = grid[fit.sum(1).argmax()]
        others = (sums[self.strata] - by_stratum(each, self.unit)[self.unit]).clamp(min=0)
        whole, left_out = (-(part + k).log().diff()[:, 0] for part in (sums, others))
        trust = self.has_level * due / (due + k)
        count = float((trust.sum().square() / trust.square().sum()).nan_to_num(0))
        return Frailties(whole, left_out * self.has_level[self.strata], count)


def with_strata(data: SurvivalData) -> tuple[SurvivalData, Tensor | None]:
    """With the strata's columns at the end of x; and those for new subjects, ``(S, c)``, with a mean of 0."""
    if (strata := data.strata) is None:
        return data, None
    weight, q = data.row_weight / data.row_weight.mean(), data.z.shape[1]
    if data.subject is not None:  # How many rows a subject has depends on its outcome.
        weight = weight / data.subject.bincount()[data.subject]
    columns, size = standardised(torch.cat([data.z, data.x], 1)), by_stratum(weight, strata)
    within = columns - (means := stratum_means(columns, strata, weight))[strata]
    within *= (varies := within.abs().amax(0) > _ROUNDING)
    products = within[:, q:].T * weight @ within
    slopes = torch.linalg.pinv(products[:, q:], hermitian=True) @ products[:, :q]
    units = Units(strata, data.subject if data.cluster is None else data.cluster)
    level, of_subjects, surprise = _levels(data, units, columns * varies)

    # The part of the levels that the means of x predict keeps the effects of x within strata too.
    predicted = level - residual(level, with_constant(means).T, size)
    level = level * units.has_level
    table = torch.column_stack([means[:, :q] - means[:, q:] @ slopes, predicted, level])
    # A column that is constant within strata keeps its whole effect.
    table = torch.stack([residual(one, with_constant(means[:, ~varies]).T, size) for one in table.T], 1)
    table *= table.abs().amax(0) > _ROUNDING
    rows, design = table[strata], torch.cat([data.z, data.x], 1)
    rows[:, -1] += of_subjects - level[strata]
    # Within a stratum, a level that leaves a subject out falls as its time rises. If the other columns
    # explain the differences between strata, only that is left, and it would give the outcome away.
    if residual(rows[:, -1], with_constant(torch.cat([columns, rows[:, :-1]], 1)).T, weight) @ surprise <= 0:
        rows[:, -1] = 0

    first, events = 1 + design.shape[1], torch.cat([design, rows], 1)[data.event]
    kept = [j - first for j in independent(with_constant(standardised(events)).T) if j >= first]
    kept = kept[: max(len(events) - first - 1, 0)]
    names = [*(f"stratum mean of {name}" for name in data.names["z"]), f"predicted {LEVEL}", LEVEL]
    names, x = data.names["x"] + [names[j] for j in kept], torch.cat([data.x, rows[:, kept]], 1)
    return replace(data, x=x, names=data.names | {"x": names}, of_strata=len(kept)), table[:, kept]


def _levels(data: SurvivalData, units: Units, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of the strata and for their subjects; and how many fewer events each had than if strata were alike.

    The effects of the ``columns`` ``(n, d)`` come from a Cox regression within strata.
    """
    time = data.time if data.lower is None else (data.lower + data.time) / 2
    within = RiskSets.of(data.entry, time, data.event, data.row_weight, units.strata)
    pooled, at = RiskSets.of(data.entry, time, data.event, data.row_weight), Cox.of(within, columns.T).at
    observed = pooled.weight * data.event
    frailty, expected = torch.zeros_like(time), []
    for _ in range(_ROUNDS):
        expected.append(Likelihood(pooled, at.columns, at.slopes, frailty).expected() / frailty.exp())
        frailty = (found := units.frailties(observed, expected[-1])).of_strata[units.strata]
    is_small = found.n_parameters * _LARGE > len(units.unit[data.event].unique())
    of_subjects = found.left_out if is_small else frailty * units.has_level[units.strata]
    return -found.of_strata, -of_subjects, expected[0] - observed
