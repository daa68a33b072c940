"""An explanation of another kind than the winner's, which the data cannot rule out."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from risa_torch.mixture.coefficients import Coefficients
from risa_torch.mixture.time_ratios import OverTime, TimeRatios
from risa_torch.search.conversions import converted
from risa_torch.search.objections import Objection
from risa_torch.search.prepare import Prepared
from risa_torch.search.ranking import CLEARLY, Ranking, is_rival
from risa_torch.search.sample import Fit, SearchSample
from risa_torch.search.search import Found
from risa_torch.search.user_units import in_user_units

_LOST_TO_THE_OTHER = (None, Objection.CLOSE_TO_GROUPS, Objection.CLOSE_TO_CHANGE)


class Contender(NamedTuple):
    fit: Fit
    gap: float  # of its criterion to the winner's


def contender(sample: SearchSample, ranking: Ranking) -> Contender | None:
    plan, spec = ranking.plan, ranking.winner.spec
    if plan.over_time.required:
        return None
    if spec.effects_differ or spec.changes_with_time:
        return _groups_or_change(ranking)
    return _baseline_groups(sample, ranking) if plan.single_peak and spec.family.sets_scale else None


def _groups_or_change(ranking: Ranking) -> Contender | None:
    """If groups win, a changing effect that is close; and the other way round."""
    winner, found = ranking.winner, []
    for fit in ranking.answers:
        changing, groups = (fit, winner) if winner.spec.effects_differ else (winner, fit)
        if fit.criterion >= ranking.constant_criterion:
            break  # it explains no more than one constant effect does
        is_pair = changing.spec.changes_with_time and groups.spec.effects_differ
        if is_pair and ranking.objection(fit) in _LOST_TO_THE_OTHER:
            found.append(Contender(fit, abs(fit.criterion - winner.criterion)))
    return min((one for one in found if one.gap < CLEARLY), key=lambda one: one.gap, default=None)


def _baseline_groups(sample: SearchSample, ranking: Ranking) -> Contender | None:
    """The fewest groups that clearly beat every named law.

    The flexible law that won can take the shape that they give, so its lead is no evidence against them.
    """
    winner = ranking.winner
    groups = [fit for fit in ranking.answers if fit.k > 1 and is_rival(fit) and not ranking.objection(fit)]
    groups = [fit for fit in groups if not fit.spec.is_transformed]
    if not groups:
        return None
    named = [fit for fit in ranking.answers if fit.k == 1 and fit.spec.family in ranking.plan.named]
    if not named:  # they were left behind on a subsample
        specs = (winner.spec.but(family=family) for family in ranking.plan.named)
        named = sample.fit([winner.start(converted(sample, winner.params, spec)) for spec in specs])
    least = min((fit.price - 2 * fit.reachable for fit in named if not fit.objection), default=math.inf)
    clear = [fit for fit in groups if fit.criterion < least - CLEARLY]
    best = min(clear, key=lambda fit: fit.k, default=None)
    return None if best is None else Contender(best, best.criterion - winner.criterion)


@dataclass(frozen=True)
class Alternative:
    """Groups beside a changing effect or a flexible law, or a changing effect beside groups."""

    gap: Tensor  # (): how far its criterion lies from the winner's
    proportions: Tensor  # (K,)
    ratios: TimeRatios  # of a transformed time, they hold the log hazard or odds ratios
    facts: OverTime
    proportional: str = "times"

    @classmethod
    def of(
        cls, gap: float, shares: Tensor, estimate: Coefficients, facts: OverTime, scale: str
    ) -> "Alternative":
        ratios = TimeRatios.of(estimate, facts)
        if scale != "times":
            sigma = estimate.sigma * estimate.group_spread.exp()
            ratios = replace(ratios, rho=-ratios.rho / sigma[:, None], late_effect=-ratios.late_effect)
        return cls(shares.new_tensor(gap), shares, ratios, facts, scale)


def alternative(prepared: Prepared, found: Found) -> Alternative | None:
    """From a search without a gate."""
    if (other := contender(found.sample, found.ranking)) is None:
        return None
    [fit] = found.sample.fit([other.fit.start()], tol=found.sample.plan.tol)
    (params, estimate, _), like = in_user_units(prepared, fit.params), prepared.source.time
    facts = OverTime.of(prepared.source, prepared.covariates.z_reference, fit.spec)
    estimate, shares = estimate.with_flat(estimate.flat().to(like)), params.shares[0].to(like)
    return Alternative.of(other.gap, shares, estimate, facts, fit.spec.family.proportional)
