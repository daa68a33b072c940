"""Which of some fits wins: the one with the lowest criterion, among those that may be reported."""

import math
from collections.abc import Iterable
from functools import cached_property

from risa_torch.mixture.spec import Spec
from risa_torch.search.cure import shows_cure
from risa_torch.search.objections import Objection, has_lasting_group
from risa_torch.search.opposite_effects import has_opposite_effects
from risa_torch.search.plan import Option, Plan
from risa_torch.search.sample import Fit

CLEARLY = 6.0  # a gap in the criterion that counts as strong evidence


def is_rival(fit: Fit) -> bool:
    """Whether the fit explains the data with one effect of z for all subjects and all times.

    It may meet an objection: a few late outliers are no finding, but they are an explanation. Only an
    objection to groups' own spreads, or to a cure that depends on z, rules it out.
    """
    spec = fit.spec
    if spec.effects_differ or spec.changes_with_time:
        return False
    return not (fit.objection and (spec.own_spread or spec.cure_depends_on_z))


class Ranking:
    """Some fits on one sample, in order of their criterion."""

    def __init__(self, plan: Plan, fits: Iterable[Fit]) -> None:
        self.plan, self.fits = plan, sorted(fits, key=lambda fit: fit.criterion)
        self._allowed = [fit for fit in self.fits if plan.reports(fit.spec)]
        self.answers = [fit for fit in self._allowed if plan.n_groups in (None, fit.k)]

    def objection(self, fit: Fit) -> Objection | None:
        """Why the fit may not be reported: a fault of its own, or a plainer explanation that does as well."""
        spec = fit.spec
        if fit.objection:
            return fit.objection
        if spec.effects_differ and fit.criterion >= self.rival_criterion:
            return Objection.RIVAL
        if spec.cure and not self._shows_cure(fit):
            return Objection.NO_PLATEAU
        if self.plan.single_peak and spec.is_transformed and spec.k == 1 and self._is_like_flexible(fit):
            return Objection.SECOND_PEAK
        if not spec.cure and (
            spec.family.long_tail or spec.changes_with_time or has_lasting_group(spec, fit.sizes)
        ):
            cured = (other for other in self.answers if other.spec.cure and not other.objection)
            close = (o for o in cured if o.k <= fit.k and o.criterion < fit.criterion + CLEARLY)
            if any(spec.k > 1 or self._shows_cure(other) for other in close):
                return Objection.IMITATES_CURE
        if spec.own_spread and self.plan.own_spread is Option.OPTIONAL and not self._shows_groups(spec):
            return Objection.SPREAD_ALONE
        return self._close_call(fit) if self.plan.over_time is Option.OPTIONAL else None

    @cached_property
    def winner(self) -> Fit:
        """If every fit with a fixed K meets an objection, the best of them is reported all the same."""
        return self._best(self.answers)

    @cached_property
    def by_size(self) -> dict[int, Fit]:
        """The best fit with each K that the settings allow."""
        sizes = sorted({fit.k for fit in self._allowed})
        return {k: self._best([fit for fit in self._allowed if fit.k == k]) for k in sizes}

    @cached_property
    def flexible_rival(self) -> Fit | None:
        return next((fit for fit in self._rivals if fit.k == 1 and fit.spec.family.sets_scale), None)

    @cached_property
    def baseline_rival(self) -> Fit | None:
        return next((fit for fit in self._rivals if fit.k > 1), None)

    @cached_property
    def constants(self) -> dict[bool, Fit]:
        """The best answers with one effect for all subjects and all times, by whether time is transformed."""
        fits = (fit for fit in reversed(self.answers) if is_rival(fit) and not fit.objection)
        return {fit.spec.is_transformed: fit for fit in fits}

    @property
    def constant_criterion(self) -> float:
        return min((fit.criterion for fit in self.constants.values()), default=math.inf)

    @cached_property
    def changing(self) -> Fit | None:
        """The best answer with an effect that changes with time."""
        fits = [fit for fit in self.answers if fit.spec.changes_with_time]
        return self._best(fits) if fits else None

    def _shows_cure(self, fit: Fit) -> bool:
        return shows_cure(fit, self._rivals, self.plan)

    def _is_like_flexible(self, fit: Fit) -> bool:
        """A transformation can draw the peaks of subgroup intercepts, unless covariates tell them apart."""
        return any(o.spec.family.sets_scale and o.criterion < fit.criterion + CLEARLY for o in self.fits)

    def _close_call(self, fit: Fit) -> Objection | None:
        """Groups and a changing effect can give nearly the same curves, so the more plausible one is chosen.

        Some subjects who do not respond are common, but some who are harmed while others gain are rare.
        """
        if not (fit.spec.effects_differ or fit.spec.changes_with_time):
            return None
        # A fit that explains no more than one constant effect does is no competitor.
        bar = min(fit.criterion + CLEARLY, self.constant_criterion)
        close = [other for other in self.answers if other.criterion < bar and not other.objection]
        if fit.spec.effects_differ:
            is_close = any(other.spec.changes_with_time for other in close)
            return Objection.CLOSE_TO_CHANGE if is_close and has_opposite_effects(fit, self.plan) else None
        least = fit.criterion - CLEARLY  # better groups win without this rule
        groups = (other for other in close if other.spec.effects_differ and other.criterion > least)
        is_close = any(
            not (has_opposite_effects(other, self.plan) or self.objection(other)) for other in groups
        )
        return Objection.CLOSE_TO_GROUPS if is_close else None

    @cached_property
    def with_common_spread(self) -> "Ranking":
        return Ranking(self.plan, (fit for fit in self.fits if not fit.spec.own_spread))

    @cached_property
    def _rivals(self) -> list[Fit]:
        return list(filter(is_rival, self.fits)) if self.plan.rivals else []

    @cached_property
    def rival_criterion(self) -> float:
        """What groups that differ in effect must beat."""
        return self._rivals[0].criterion if self._rivals and not self.plan.n_groups else math.inf

    def _shows_groups(self, spec: Spec) -> bool:
        """Whether a common σ gives groups too, which differ in the effect if these do."""
        if self.plan.n_groups:
            return True
        plain = self.with_common_spread.winner.spec
        return plain.k > 1 and plain.effects_differ >= spec.effects_differ

    def _best(self, fits: list[Fit]) -> Fit:
        """The first with no objection; failing that, the first with no fault of its own."""
        found = next((fit for fit in fits if not self.objection(fit)), None)
        return found or next((fit for fit in fits if not fit.objection), fits[0])
