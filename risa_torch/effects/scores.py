"""Doubly robust scores: for each subject and arm, a survival curve whose mean over subjects is that arm's.

With q_j the chance of failing in period j, and W_j the inverse of the chance of being in the arm and under
observation then, a subject's score follows

    φ_j = (1 − q_j) φ_(j−1) − W_j (events_j − at_risk_j · q_j),   φ_0 = 1.

This is the augmented inverse-probability-weighted estimator, with its term for censored subjects. Its mean is
right if q is, or if W is. In each period W is scaled, and q shifted, so that they fit the subjects in hand.
Without covariates, that makes the mean the Kaplan–Meier curve and the scores its influence function.

Under competing events a failure is of either kind, and a share π_j of failures is of the kind of interest.
The score of its cumulative incidence then follows, with the events of that kind alone,

    ψ_j = ψ_(j−1) + π_j q_j φ_(j−1) + W_j (events_j − at_risk_j · π_j q_j),   ψ_0 = 0.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.effects.arms import Comparison
from risa_torch.effects.hazards import Hazard, cross_fitted
from risa_torch.effects.life_table import Binomial, LifeTable
from risa_torch.effects.shuffling import Shuffled
from risa_torch.effects.strata import by_stratum

_LEAST_CHANCE = 1e-4  # of having survived until entry
_LEADING = 1 / 3  # of the strongest column's part in the propensity
_SHIFTS = 12  # steps of Newton's method
_ALL = slice(None)


class Propensity(NamedTuple):
    chance: Tensor  # (n,): of being treated
    leading_columns: list[int]  # of the covariates, on which it depends most

    @classmethod
    def of(cls, comparison: Comparison, sample: Shuffled, randomised: bool) -> "Propensity":
        """A randomised treatment may still depend on strata, so it only needs more evidence for that."""
        treated = comparison.arms[1][sample.order].to(sample.weight)
        everyone = torch.ones_like(treated)

        def allocation(period: int, rows: slice) -> Binomial:
            return Binomial(treated[rows], everyone[rows])

        found = cross_fitted(
            allocation, 1, everyone[None], replace(sample, strata=None), 3 if randomised else 1
        )
        chance = found.at(0, 0)
        if sample.strata is not None:
            chance = _within_strata(chance, treated, sample.weight, sample.strata.strata)
        strength = found.strength.tolist()
        leading = [
            j for j, own in zip(sample.columns, strength, strict=True) if own > _LEADING * max(strength)
        ]
        return cls(everyone.index_copy(0, sample.order, chance), leading)


def _within_strata(chance: Tensor, treated: Tensor, weight: Tensor, strata: Tensor) -> Tensor:
    """Shift the logits until each stratum's mean chance is its share treated, so that its level cancels."""
    logits = chance.logit(1e-9)
    for _ in range(_SHIFTS):
        chance = logits.sigmoid()
        gap, slope = (by_stratum(weight * part, strata) for part in (treated - chance, chance * (1 - chance)))
        logits = logits + (gap / slope).nan_to_num(0).clamp(-1, 1)[strata]
    return logits.sigmoid()


class Scores(NamedTuple):
    """Of one arm's survival, or 1 − incidence."""

    last: Tensor  # (n,): at the horizon
    area: Tensor  # (n,): up to it
    mean: Tensor  # (J + 1,): at the table's edges
    curves: Tensor  # (J + 1, n), if they were asked for; they take much memory
    step: Tensor  # (): the mean over time of 1/(m + 2), for Peto's effective sample size m


@dataclass(frozen=True)
class WorkingModels:
    """What the scores are made from. The subjects are in random order."""

    data: SurvivalData
    order: Tensor  # (n,): each subject's place in the comparison
    unit: Tensor  # (n,): a random number from 0 up for each subject, or each cluster
    treated: Tensor
    table: LifeTable
    propensity: Tensor  # (n,): the chance of being treated
    failing: Hazard
    being_lost: Hazard
    entering: Hazard | None
    of_interest: Hazard | None = None  # π; the scores are then those of 1 − the cumulative incidence

    @classmethod
    def of(
        cls, comparison: Comparison, sample: Shuffled, horizon: float, propensity: Tensor, incidence: bool
    ) -> "WorkingModels":
        """Learn them from the sample's covariates, given the ``propensity`` ``(n,)``."""
        order, unit = sample.order, sample.unit
        data, treated, chance = comparison.data.rows(order), comparison.arms[1][order], propensity[order]
        either = replace(data, event=data.event | data.competing) if incidence else data  # type: ignore[operator]
        table, arms = LifeTable.of(either, treated, horizon), torch.stack([~treated, treated]).to(data.time)
        failing = cross_fitted(table.failures, table.n_periods, arms, sample, doubt=0)
        lost = cross_fitted(table.losses, table.n_periods, arms, sample, doubt=1)
        entering = table.entry and cross_fitted(table.entries, table.n_periods, arms, sample, doubt=1)

        def kinds(period: int, rows: slice) -> Binomial:
            failed = table.failures(period, rows).happened
            return Binomial(failed * data.event[rows], failed)

        of_interest = cross_fitted(kinds, table.n_periods, arms, sample, doubt=0) if incidence else None
        return cls(data, order, unit, treated, table, chance, failing, lost, entering, of_interest)

    def followed(self, arm: int, rows: Tensor | slice = _ALL) -> Iterator[Tensor]:
        """Period by period, each subject's chance of being under observation if alive."""
        alive = torch.ones_like(self.propensity[rows])
        waiting, observed = (0 * alive, alive) if self.entering is None else (alive, 0 * alive)
        being_lost = self.being_lost.among(rows)
        for j in range(self.table.n_periods):
            if self.entering is not None:
                # A subject who enters stands for all those like it who would have entered had they lived.
                entered = waiting * self.entering.at(j, arm, rows)
                waiting, observed = waiting - entered, observed + entered / alive.clamp(min=_LEAST_CHANCE)
                alive = alive * (1 - self.failing.at(j, arm, rows))
            observed = torch.addcmul(observed, observed, being_lost.at(j, arm), value=-1)
            yield observed

    def scores(self, arm: int, rows: Tensor | slice = _ALL, *, curves: bool = False) -> Scores:
        """For some rows. The term in W is computed for the arm's own subjects alone."""
        every, hazard = self.data.row_weight[rows], self.failing.among(rows)
        inside = (self.treated[rows] == bool(arm)).nonzero()[:, 0]
        own = torch.arange(len(self.treated), device=inside.device)[rows][inside]
        weight, table, event, total = every[inside], self.table.among(own), self.data.event[own], every.sum()
        allocated = self.propensity[own] if arm else 1 - self.propensity[own]
        free, areas = torch.ones_like(every), self.table.areas(arm, table.edges[-1:])[0]
        spared = free if self.of_interest is None else free.clone()
        kept, area = every.new_ones(table.n_periods + 1, len(every) * curves), areas[0] * free
        # No subject's weight may exceed the usual one by more than the root of the arm's size.
        largest = math.sqrt(max(len(inside), 1))
        sizes, means, left = [], [total], []
        for j, observed in enumerate(self.followed(arm, own)):
            (failed, at_risk), failing = table.failures(j, _ALL), hazard.at(j, arm)
            counted, chance = weight * at_risk, allocated * observed
            inverse = chance.clamp_(min=counted @ chance / counted.sum() / largest).reciprocal_()
            inverse = inverse.div_(counted @ inverse).nan_to_num_(0, 0, 0)  # 0 if no one is at risk
            kinds = [(free, failed, failing)]
            if self.of_interest is not None:
                # Events count by their falls, so that a period is shared out as by Aalen and Johansen.
                fall = failed * table.fall
                of_kind = (fall * (weight @ failed) / (weight @ fall)).nan_to_num(0) * event
                kinds.insert(0, (spared, of_kind, failing * self.of_interest.at(j, arm, rows)))
            left.append(alive := (every @ free).clamp(min=0))
            weighted = weight * inverse
            sizes.append(total / alive / (counted.mul_(inverse) @ weighted))
            for curve, happened, expected in kinds:
                errors = torch.addcmul(happened, at_risk, expected.index_select(0, inside), value=-1)
                shift = weighted @ errors
                curve.sub_(expected.add_(shift).mul_(free))
                curve.index_add_(0, inside, errors.addcmul_(at_risk, -shift).mul_(inverse).mul_(-alive))
            means.append(every @ spared)
            area.addcmul_(spared, areas[j + 1])
            kept[j + 1] = spared[: kept.shape[1]]
        size = torch.stack(sizes).nan_to_num(0, 0, 0)
        # Time before the first entry does not count, nor does time after the last subject has failed.
        counts = (size.cumsum(0) > 0) & (torch.stack(left) > 1e-9 * total)
        lengths = self.table.edges.diff() * counts
        step = (lengths @ (1 / (size + 2)) / lengths.sum()).nan_to_num(0.5)
        return Scores(spared, area, torch.stack(means) / total, kept, step)
