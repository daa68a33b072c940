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

import torch
from torch import Tensor

from risa_torch.causal.arms import Comparison
from risa_torch.causal.folds import random_order
from risa_torch.causal.hazards import FOLDS, Hazard, Sample, cross_fitted
from risa_torch.causal.life_table import Counts, LifeTable
from risa_torch.inference.shapes import Shapes
from risa_torch.inputs.data import SurvivalData
from risa_torch.inputs.standardize import standardised
from risa_torch.search.stepwise import independent

_LEAST_CHANCE = 1e-4  # of having survived until entry
_ALL = slice(None)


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
        propensity: Tensor | None,
        randomised: bool,
        generator: torch.Generator,
        *,
        incidence: bool = False,
    ) -> "Models":
        """Learn them from ``covariates`` ``(n, d)``, but for a ``propensity`` ``(n,)`` that is known.

        A randomised treatment may still depend on strata, so it only needs more evidence for that.
        """
        assert comparison.treated is not None
        order, unit = random_order(comparison.data, generator)
        data, treated, columns = comparison.data.rows(order), comparison.treated[order], covariates[order]
        kept = independent(standardised(columns).T)
        shapes = Shapes.of(columns[:, kept]) if kept else None
        sample = Sample(shapes, data.row_weight / data.row_weight.mean(), data.cluster, unit % FOLDS)
        either = replace(data, event=data.event | data.competing) if incidence else data  # type: ignore[operator]
        table, arms = LifeTable.of(either, treated, horizon), torch.stack([~treated, treated]).to(data.time)
        everyone = torch.ones_like(arms[:1])

        def allocation(period: int, rows: slice) -> Counts:
            return Counts(arms[1, rows], everyone[0, rows])

        if propensity is None:
            chance = cross_fitted(allocation, 1, everyone, sample, doubt=3 if randomised else 1).at(
                0, 0, _ALL
            )
        else:
            chance = propensity[order]
        failing = cross_fitted(table.failures, table.n_periods, arms, sample, doubt=0)
        lost = cross_fitted(table.losses, table.n_periods, arms, sample, doubt=1)
        entering = table.entry and cross_fitted(table.entries, table.n_periods, arms, sample, doubt=1)

        def kinds(period: int, rows: slice) -> Counts:
            failed = table.failures(period, rows).happened
            return Counts(failed * data.event[rows], failed)

        of_interest = cross_fitted(kinds, table.n_periods, arms, sample, doubt=0) if incidence else None
        return cls(data, order, unit, treated, table, chance, failing, lost, entering, of_interest)

    def fewest_events(self, rows: Tensor | slice = _ALL) -> int:
        """By the horizon, in the arm that has fewer."""
        failed = self.data.event & (self.table.exit.period < self.table.n_periods)
        return min(int((failed & arm)[rows].sum()) for arm in (~self.treated, self.treated))

    def fewest_clusters(self, rows: Tensor | slice = _ALL) -> int:
        """Or subjects, if they are independent, in the arm that has fewer."""
        return min(len(self.unit[rows][arm[rows]].unique()) for arm in (~self.treated, self.treated))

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

    def scores(self, arm: int, rows: Tensor | slice = _ALL) -> Tensor:
        """Survival, or 1 − incidence, under an arm at the table's edges, ``(J + 1, n)``, for some rows."""
        weight, in_arm = self.data.row_weight[rows], self.treated[rows] == bool(arm)
        allocated = self.propensity[rows] if arm else 1 - self.propensity[rows]
        scores = weight.new_ones(self.table.n_periods + 1, len(weight))
        spared = scores if self.of_interest is None else scores.clone()
        # No subject's weight may exceed the usual one by more than the root of the arm's size.
        largest = math.sqrt(max(int(in_arm.sum()), 1))
        for j, (failing, observed) in enumerate(self.chances(arm, rows)):
            failed, at_risk = (part * in_arm for part in self.table.failures(j, rows))
            counted, chance = weight * at_risk, allocated * observed
            inverse = 1 / chance.clamp(min=counted @ chance / counted.sum() / largest)
            inverse = (inverse / (counted @ inverse)).nan_to_num(0, 0, 0)  # 0 if no one is at risk
            kinds = [(scores, failed, failing)]
            if self.of_interest is not None:
                kinds.append(
                    (spared, failed * self.data.event[rows], failing * self.of_interest.at(j, arm, rows))
                )
            alive = (weight @ scores[j]).clamp(min=0)
            for curve, happened, expected in kinds:
                shifted = expected + (weight * inverse) @ (happened - at_risk * expected)
                curve[j + 1] = (
                    curve[j] - shifted * scores[j] - inverse * alive * (happened - at_risk * shifted)
                )
        return spared
