"""The subjects who could have been in either arm. For the others, an adjusted effect would be a guess.

They are trimmed by their propensity, and the models are learnt again on the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from risa_torch.data.standardize import standardised
from risa_torch.effects.arms import FEW_AT_RISK, MANY, Comparison
from risa_torch.effects.hazards import MOST_ROWS
from risa_torch.effects.scores import Propensity, WorkingModels
from risa_torch.effects.shuffling import Shuffled, random_order
from risa_torch.inference.shapes import Shapes
from risa_torch.search.sampling import design_effect
from risa_torch.search.stepwise import independent, residual

_NO_CHANCE = 10.0  # a log-likelihood ratio that the imbalances of a small trial do not reach
_LEAST_DECIDED = 30  # fewer may all be in one arm though each had a chance of a tenth of the other
_LEAST_SHARED = 0.1  # of one arm or the other, which must lie in the range that both arms have
_LEAST_SUBJECTS = 5  # of each arm in that range
_UNEXPLAINED, _STEPS = 0.01, 3  # a function leaves this share of a dose's variance, beside so many steps


@dataclass(frozen=True)
class Allocation:
    """Two arms, and what is known of how the subjects were allocated to them."""

    comparison: Comparison
    known: Tensor | None  # (n,): the chance of being treated
    randomised: bool
    generator: Callable[[], torch.Generator]  # with one seed, so that all models share their folds
    tick: Callable[[int], object] = lambda count: None  # of a progress bar

    @property
    def _covariates(self) -> Tensor:
        """A stratum's mean treatment includes the subject's own, for which a known chance does not allow."""
        covariates = self.comparison.covariates
        return covariates if self.known is None or self.comparison.data.strata is None else covariates[:, :-1]

    @cached_property
    def _sample(self) -> Shuffled:
        return Shuffled.of(self.comparison.data, self._covariates, self.generator())

    @cached_property
    def propensity(self) -> Propensity:
        return self._propensity(self._sample)

    def _propensity(self, sample: Shuffled) -> Propensity:
        if self.known is not None:
            return Propensity(self.known, [])
        return Propensity.of(self.comparison, sample, self.randomised)

    def models(
        self, horizon: float, *, incidence: bool = False, levels: Tensor | None = None
    ) -> WorkingModels:
        """They also adjust for any ``levels`` ``(L, n)`` of a further covariate."""
        self.tick(1)
        sample, propensity, covariates = self._sample, self.propensity, self._covariates
        # Alone, the levels' own scores allow for them.
        if levels is not None and covariates.shape[1]:
            covariates = torch.cat([covariates, levels.T.to(covariates)], 1)
            sample = Shuffled.of(self.comparison.data, covariates, self.generator())
            propensity = self._propensity(sample)
        return WorkingModels.of(self.comparison, sample, horizon, propensity.chance, incidence)

    def among(self, kept: Tensor) -> "Allocation":
        known = None if self.known is None else self.known[kept]
        return replace(self, comparison=self.comparison.among(kept), known=known)

    def unadjusted(self) -> "Allocation":
        return replace(self, comparison=self.comparison.unadjusted(), known=None)

    def under_way(self) -> "Allocation":
        """From the time at which ``Comparison.start`` begins the curves."""
        if not (start := self.comparison.start()):
            return self
        data = self.comparison.data
        assert data.entry is not None
        lower = None if data.lower is None else data.lower.clamp(min=start)
        data = replace(data, entry=data.entry.clamp(min=start), lower=lower)
        return replace(self, comparison=replace(self.comparison, data=data)).among(data.time > start)


@dataclass(frozen=True)
class Overlap:
    kept: Tensor  # (n,) bool: no one, if the arms do not overlap
    deciding: list[str]  # the covariates that all but decide the others' arm

    @classmethod
    def of(cls, study: Allocation) -> "Overlap":
        """Everyone is kept, unless the arm of more than a twentieth is all but decided."""
        comparison = study.comparison
        kept = torch.ones_like(comparison.data.event)
        if comparison.treated is None:
            deciding = _deciding_a_dose(comparison, study.generator())
            return cls(kept & (not deciding), deciding)
        found, shares = study.propensity, comparison.data.row_weight / comparison.data.row_weight.sum()
        for arm, chance in zip(comparison.arms, (1 - found.chance, found.chance), strict=True):
            # The scores cap a weight at the root of the arm's size, so it cannot make up for a lower chance.
            kept &= chance >= (shares @ chance) / max(int(arm.sum()) ** 0.5, FEW_AT_RISK)
        if shares @ kept.to(shares) >= 1 - MANY or _evidence(comparison, found.chance) < _NO_CHANCE:
            return cls(torch.ones_like(kept), [])
        names = [comparison.covariate_names[j] for j in found.leading_columns] or ["the propensity"]
        if not _share_a_range(comparison, found, kept):
            kept = torch.zeros_like(kept)
        elif (~kept).sum() < _LEAST_DECIDED:
            return cls(torch.ones_like(kept), [])
        return cls(kept, list(dict.fromkeys(names)))


def _deciding_a_dose(comparison: Comparison, generator: torch.Generator) -> list[str]:
    """The covariates of which a dose is all but a function, if there are any.

    It then hardly differs between neighbours in the order of one of them, or of its regression on all.
    """
    spaced = torch.arange(0, n := len(comparison.rows), 1 + n // MOST_ROWS, device=comparison.rows.device)
    order, unit = random_order(comparison.data.rows(spaced), generator)
    is_first = torch.ones_like(unit, dtype=torch.bool)  # of its cluster, whose rows may be alike in any case
    is_first[1:] = unit[1:] > unit.cummax(0).values[:-1]
    rows, names = spaced[order[is_first]], comparison.covariate_names
    dose, covariates = comparison.data.z[rows, comparison.column], comparison.covariates[rows]
    if len(rows) < _LEAST_DECIDED or not (kept := independent(standardised(covariates).T)):
        return []

    def decides(values: Tensor) -> bool:
        left = dose[values.argsort(stable=True)].diff().square().mean() / 2
        return bool(left / dose.var() < _UNEXPLAINED + _STEPS / len(rows))

    if alone := [j for j in kept if decides(covariates[:, j])]:
        return [names[alone[0]]]
    shapes, one = Shapes.of(covariates[:, kept]), torch.ones_like(dose)
    terms = shapes.predicting(dose - dose.mean(), one[None], one)
    if not decides(dose - residual(dose, torch.cat([one[None], shapes(terms)]), one)):
        return []
    return list(dict.fromkeys(names[kept[column]] for term in terms for column, _ in term))


def _evidence(comparison: Comparison, chance: Tensor) -> Tensor:
    """How much better than one chance for all a propensity predicts the arms, as a log-likelihood ratio."""
    data, treated = comparison.data, comparison.arms[1]
    weight = data.row_weight / data.row_weight.mean()
    mean = (weight * treated).mean()
    ratios = torch.where(treated, chance / mean, (1 - chance) / (1 - mean)).clamp(min=1e-3)
    effect = design_effect(treated.to(mean) - mean, torch.ones_like(weight[None]), weight, data.cluster)
    return weight @ ratios.log() / effect


def _share_a_range(comparison: Comparison, propensity: Propensity, kept: Tensor) -> bool:
    """A penalised propensity stays near a half on both sides of a sharp cut, where there is no overlap."""
    values = torch.column_stack([propensity.chance, comparison.covariates[:, propensity.leading_columns]])
    arms = [arm & kept for arm in comparison.arms]
    if not all(arm.any() for arm in arms):
        return False
    low = torch.maximum(*(values[arm].amin(0) for arm in arms))
    high = torch.minimum(*(values[arm].amax(0) for arm in arms))
    shared = kept & ((values >= low) & (values <= high)).all(1)
    counts = [(int((shared & arm).sum()), int(arm.sum())) for arm in comparison.arms]
    return all(count >= _LEAST_SUBJECTS for count, _ in counts) and any(
        count >= _LEAST_SHARED * size for count, size in counts
    )
