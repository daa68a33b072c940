"""The fits on one sample, and those of them whose neighbours are worth trying."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from risa_torch.mixture.blocks import CHANGE_POINT_COST
from risa_torch.mixture.spec import Spec
from risa_torch.search.plan import Plan
from risa_torch.search.ranking import Ranking
from risa_torch.search.sample import LEAST_GAIN, Fit

MARGIN = 15.0  # a fit that is this far behind the winner, on the scale of the criterion, is not pursued


@dataclass
class Pool:
    """The best fit of each model. Fits with a fault of their own are kept apart, since they may be rivals."""

    plan: Plan
    fits: dict[Spec, Fit] = field(default_factory=dict)
    objected: dict[Spec, Fit] = field(default_factory=dict)
    ranking: Ranking = field(init=False)

    def __post_init__(self) -> None:
        self.ranking = Ranking(self.plan, self)

    def __iter__(self) -> Iterator[Fit]:
        yield from self.fits.values()
        yield from self.objected.values()

    def add(self, fits: Iterable[Fit], least_gain: float = LEAST_GAIN) -> None:
        for fit in fits:
            kept = self.objected if fit.objection else self.fits
            if fit.spec not in kept or fit.objective > kept[fit.spec].objective + least_gain:
                kept[fit.spec] = fit
        self.ranking = Ranking(self.plan, self)

    def leaders(self) -> list[Fit]:
        """The winner, and the best fit of each other explanation if it is within the margin.

        The explanations are one group, groups that differ in baseline and groups that differ in effect,
        each with and without cure, and an effect that changes with time, with and without a
        transformation. A fit with a fault leads only if
        it is ahead of the winner, since a neighbour may be as good without the fault. While groups that
        differ in effect win, their rivals lead too.
        """
        ranking, winner = self.ranking, self.ranking.winner
        fits = [fit for fit in ranking.fits if fit.k in (1, self.plan.n_groups or fit.k)]
        sound = [fit for fit in fits if not fit.objection or fit.criterion < winner.criterion]
        best = {_explanation(fit.spec): fit for fit in reversed(sound)}
        rivals = [ranking.flexible_rival, ranking.baseline_rival] if winner.spec.effects_differ else []
        close = [fit for fit in (*best.values(), *rivals) if fit and fit.criterion < self.reach(fit.spec)]
        return list(dict.fromkeys([winner, *close]))

    def reach(self, spec: Spec) -> float:
        """The criterion below which a fit of this model is worth pursuing.

        A changing effect must improve on a constant one on its scale. It may then lie far behind, as it does
        until its change point has been found.
        """
        winner = self.ranking.winner
        constant = self.ranking.constants.get(spec.is_transformed)
        if not spec.changes_with_time or constant is None:
            return winner.criterion + MARGIN
        behind = max(MARGIN, (constant.criterion - winner.criterion) / 2)
        return min(constant.criterion + CHANGE_POINT_COST * bool(spec.late), winner.criterion + behind)


def _explanation(spec: Spec) -> tuple[bool, ...]:
    changes = spec.changes_with_time
    return spec.k > 1, spec.effects_differ, bool(spec.cure), changes, changes and spec.is_transformed
