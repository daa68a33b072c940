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

from risa_torch.data.standardize import standardised
from risa_torch.data.survival import SurvivalData
from risa_torch.effects.arms import Comparison
from risa_torch.effects.folds import random_order
from risa_torch.effects.hazards import FOLDS, Hazard, Sample, cross_fitted
from risa_torch.effects.life_table import Counts, LifeTable
from risa_torch.inference.shapes import Shapes
from risa_torch.search.stepwise import independent

_LEAST_CHANCE = 1e-4  # of having survived until entry
_LEADING = 1 / 3  # of the strongest column's part in the propensity
_ALL = slice(None)


def _shuffled(
    comparison: Comparison, covariates: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor, list[int], Sample]:
    """What ``random_order`` returns, the columns that are not redundant, and the subjects in that order."""
    (order, unit), data = random_order(comparison.data, generator), comparison.data
    kept = independent(standardised(covariates).T)
    shapes = Shapes.of(covariates[order][:, kept]) if kept else None
    weight, cluster = data.row_weight[order], None if data.cluster is None else data.cluster[order]
    return order, unit, kept, Sample(shapes, weight / weight.mean(), cluster, unit % FOLDS)


class Propensity(NamedTuple):
    chance: Tensor  # (n,): of being treated
    leading_columns: list[int]  # of the covariates, on which it depends most

    @classmethod
    def of(
        cls, comparison: Comparison, covariates: Tensor, randomised: bool, generator: torch.Generator
    ) -> "Propensity":
        """A randomised treatment may still depend on strata, so it only needs more evidence for that."""
        order, _, kept, sample = _shuffled(comparison, covariates, generator)
        treated = comparison.arms[1][order].to(sample.weight)
        everyone = torch.ones_like(treated)

        def allocation(period: int, rows: slice) -> Counts:
            return Counts(treated[rows], everyone[rows])

        found = cross_fitted(allocation, 1, everyone[None], sample, doubt=3 if randomised else 1)
        strength = found.strength.tolist()
        leading = [j for j, own in zip(kept, strength, strict=True) if own > _LEADING * max(strength)]
        return cls(found.at(0, 0, _ALL)[order.argsort()], leading)


class Scores(NamedTuple):
    """Of one arm."""

    curves: Tensor  # (J + 1, n): survival, or 1 − incidence, at the table's edges
    step: Tensor  # (): the mean over time of 1/(m + 2), for Peto's effective sample size m


@dataclass(frozen=True)
class Models:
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
        cls,
        comparison: Comparison,
        covariates: Tensor,
        horizon: float,
        propensity: Tensor,
        generator: torch.Generator,
        *,
        incidence: bool = False,
    ) -> "Models":
        """Learn them from ``covariates`` ``(n, d)``, given the ``propensity`` ``(n,)``."""
        order, unit, _, sample = _shuffled(comparison, covariates, generator)
        data, treated, chance = comparison.data.rows(order), comparison.arms[1][order], propensity[order]
        either = replace(data, event=data.event | data.competing) if incidence else data  # type: ignore[operator]
        table, arms = LifeTable.of(either, treated, horizon), torch.stack([~treated, treated]).to(data.time)
        failing = cross_fitted(table.failures, table.n_periods, arms, sample, doubt=0)
        lost = cross_fitted(table.losses, table.n_periods, arms, sample, doubt=1)
        entering = table.entry and cross_fitted(table.entries, table.n_periods, arms, sample, doubt=1)

        def kinds(period: int, rows: slice) -> Counts:
            failed = table.failures(period, rows).happened
            return Counts(failed * data.event[rows], failed)

        of_interest = cross_fitted(kinds, table.n_periods, arms, sample, doubt=0) if incidence else None
        return cls(data, order, unit, treated, table, chance, failing, lost, entering, of_interest)

    def chances(self, arm: int, rows: Tensor | slice = _ALL) -> Iterator[tuple[Tensor, Tensor]]:
        """Period by period, each subject's chance of failing, and of being under observation if alive."""
        alive = torch.ones_like(self.propensity[rows])
        waiting, observed = (0 * alive, alive) if self.entering is None else (alive, 0 * alive)
        for j in range(self.table.n_periods):
            if self.entering is not None:
                # A subject who enters stands for all those like it who would have entered had they lived.
                entered = waiting * self.entering.at(j, arm, rows)
                waiting, observed = waiting - entered, observed + entered / alive.clamp(min=_LEAST_CHANCE)
            observed, failing = (
                observed * (1 - self.being_lost.at(j, arm, rows)),
                self.failing.at(j, arm, rows),
            )
            yield failing, observed
            alive = alive * (1 - failing)

    def scores(self, arm: int, rows: Tensor | slice = _ALL) -> Scores:
        """For some rows."""
        weight, in_arm = self.data.row_weight[rows], self.treated[rows] == bool(arm)
        allocated = self.propensity[rows] if arm else 1 - self.propensity[rows]
        scores = weight.new_ones(self.table.n_periods + 1, len(weight))
        spared = scores if self.of_interest is None else scores.clone()
        # No subject's weight may exceed the usual one by more than the root of the arm's size.
        largest = math.sqrt(max(int(in_arm.sum()), 1))
        sizes = []
        for j, (failing, observed) in enumerate(self.chances(arm, rows)):
            failed, at_risk = (part * in_arm for part in self.table.failures(j, rows))
            counted, chance = weight * at_risk, allocated * observed
            inverse = 1 / chance.clamp(min=counted @ chance / counted.sum() / largest)
            inverse = (inverse / (counted @ inverse)).nan_to_num(0, 0, 0)  # 0 if no one is at risk
            kinds = [(scores, failed, failing)]
            if self.of_interest is not None:
                # Events count by their falls, so that a period is shared out as by Aalen and Johansen.
                fall = failed * self.table.fall[rows]
                own = (fall * (weight @ failed) / (weight @ fall)).nan_to_num(0) * self.data.event[rows]
                kinds.append((spared, own, failing * self.of_interest.at(j, arm, rows)))
            alive = (weight @ scores[j]).clamp(min=0)
            sizes.append(weight.sum() / alive / ((counted * weight) @ inverse.square()))
            for curve, happened, expected in kinds:
                shifted = expected + (weight * inverse) @ (happened - at_risk * expected)
                curve[j + 1] = (
                    curve[j] - shifted * scores[j] - inverse * alive * (happened - at_risk * shifted)
                )
        size = torch.stack(sizes).nan_to_num(0, 0, 0)
        # Time before the first entry does not count, nor does time after the last subject has failed.
        counts = (size.cumsum(0) > 0) & (scores[:-1] @ weight > 1e-9 * weight.sum())
        lengths = self.table.edges.diff() * counts
        return Scores(spared, (lengths @ (1 / (size + 2)) / lengths.sum()).nan_to_num(0.5))
