"""The moves beyond the plain mixture. Each takes the fits so far, and returns new ones."""

import math
from collections.abc import Sequence
from dataclasses import replace

from risa_torch.mixture.blocks import LEAST_LOG_SIGMA
from risa_torch.mixture.em import WORKING
from risa_torch.mixture.families import get_family
from risa_torch.mixture.laws import Family, FixedFamily
from risa_torch.mixture.params import Params
from risa_torch.search import starts, variants
from risa_torch.search.explore import Explorer
from risa_torch.search.plan import Plan, best_of
from risa_torch.search.stage import Candidate, Stage
from risa_torch.search.views import View

Pool = list[Candidate]
_CLASSICAL = tuple(map(get_family, ("normal", "logistic", "extreme_value")))


def is_plain(fit: Candidate) -> bool:
    """Whether EM could have found it."""
    return isinstance(fit.form.family, FixedFamily) and not fit.form.cure and not fit.form.own_spread


def in_families(stage: Stage, fit: Candidate, families: Sequence[Family]) -> Pool:
    """Starts from one fit under each named family."""
    data = stage.seen(fit.view)
    return [fit.restarted(variants.in_family(data, fit.params, family)) for family in dict.fromkeys(families)]


def _each(fit: Candidate, batch: Params) -> Pool:
    return [Candidate(batch[j : j + 1], fit.view) for j in range(len(batch))]


def likely_families(plan: Plan, fit: Candidate) -> list[Family]:
    """For a change of form, after which heavy tails may no longer be needed."""
    own = [fit.form.family] if fit.form.family in plan.families else []
    return (
        [family for family in plan.families if family in (*_CLASSICAL, *own)]
        or [*plan.families][:1]
        or [WORKING]
    )


def _as_flexible(stage: Stage, fit: Candidate) -> Pool:
    sizes = variants.spline_sizes(stage.criterion(fit.view).events)
    return [fit.restarted(start) for start in variants.in_flexible(stage.seen(fit.view), fit.params, sizes)]


def enrich(stage: Stage, plan: Plan, plain: Sequence[Candidate], to_beat: float) -> Pool:
    """Give plain fits a law with a shape, or a cured share. One group's are finished however they fare."""

    def wants_flexible(fit: Candidate) -> bool:
        return True in plan.flexible or (plan.flexible_rival and (fit.k == 1 or not any(fit.view.varies)))

    due: Pool = []
    shaped = [family for family in plan.families if family.n_shape and len(plan.families) > 1]
    cures = dict.fromkeys([(0,), tuple(range(len(stage.data.u)))] if True in plan.cure else [])
    # Without noise, a shape would sharpen without end.
    plain = [f for f in plain if f.params.spread[0, 0] > LEAST_LOG_SIGMA + 1 or False not in plan.flexible]
    share = variants.still_at_risk(stage.data) if cures else 0.0
    for fit in plain:
        due += in_families(stage, fit, shaped)
        if wants_flexible(fit):
            due += _as_flexible(stage, fit)
        if cures and (share > 0.01 or False not in plan.cure):
            families = (
                likely_families(plan, fit) if fit.k == 1 or False not in plan.cure else [fit.form.family]
            )
            for rows in cures:
                start = fit.restarted(variants.with_cure(fit.params, rows, 0.7 * share))
                due += in_families(stage, start, families)

    def needed(start: Candidate) -> bool:
        forced = (start.form.cure and False not in plan.cure) or (
            start.form.family.sets_scale and False not in plan.flexible
        )
        return bool(forced) or (start.k == 1 and start.form.family.sets_scale)

    def race(start: Candidate) -> tuple[int, bool, bool]:
        return start.k, bool(start.form.cure), start.form.family.sets_scale

    own = {fit.k: fit.merit[1] for fit in plain}
    found = stage.finish(
        due,
        race=race,
        to_beat=lambda s: -math.inf if needed(s) else max(own[s.k], to_beat if s.k > 1 else -math.inf) - 3,
    )
    # The uncured may need a shape too.
    due = []
    for fit in plain:
        cured = [other for other in found if other.k == fit.k and other.form.cure]
        if cured and (
            False not in plan.cure or (best_of(cured).admissible and best_of(cured).merit > fit.merit)
        ):
            due += in_families(
                stage, best_of(cured), [*shaped, *([] if fit.k == 1 else likely_families(plan, fit))]
            )
            due += _as_flexible(stage, best_of(cured)) if wants_flexible(fit) else []
    return found + stage.finish(due, race=race)


def neighbours(stage: Stage, plan: Plan, fit: Candidate) -> Pool:
    """Fits with one group more or fewer in the form of ``fit``, which the plain starts cannot reach."""
    data, due = stage.seen(fit.view), []
    if fit.k < plan.limit:
        axis = starts.variation(data, fit.params)[:, 0, :, -1]
        due += _each(fit, starts.halves(fit.params, axis) if fit.k == 1 else starts.splits(data, fit.params))
    if fit.k > 2:
        due += _each(fit, starts.deaths(fit.params))
    return stage.finish(due, to_beat=lambda start: fit.merit[1] - math.log(stage.data.size) - 3)


def as_cured(stage: Stage, fit: Candidate) -> Pool:
    """Fits in which a cured share takes the place of one of the groups."""
    data, shares = stage.seen(fit.view), fit.params.gate[0, :, 0].softmax(0)
    rows = dict.fromkeys([(0,), tuple(range(len(data.u)))])
    due = [s for r in rows for s in _each(fit, variants.with_cure(starts.deaths(fit.params), r, shares))]
    return stage.finish(due, to_beat=lambda start: -math.inf if fit.thin else fit.merit[1])


def baseline_rivals(first: Stage, stage: Stage, plan: Plan, view: View, claim: Candidate) -> Pool:
    """The best groups that differ in their baseline alone, with every form that ``claim`` could take."""
    explorer = Explorer(view, None, max(plan.limit, 2), plan.generator)
    fits = explorer.sketch(first)
    fits = explorer.carry_over(stage, fits) if stage.data.n > first.data.n else fits
    top = max(explorer.choose(fits), plan.n_groups or 2)
    due = [
        s
        for k, fit in fits.items()
        if 1 < k <= top
        for s in in_families(stage, fit, likely_families(plan, claim))
    ]
    found = stage.finish(due, race=lambda start: start.k)
    plain = [best_of(fit for fit in found if fit.k == k) for k in sorted({fit.k for fit in found})]
    adopted = Candidate(view.adopt(claim.params, claim.view), view)
    if best_of(plain).k > 1 and explorer.choose(fits) > 1:  # the errors have a shape for them to explain
        found += stage.finish(
            [s for fit in plain for s in in_families(stage, fit, plan.families)], race=lambda start: start.k
        )
        plain = [best_of(fit for fit in found if fit.k == k) for k in sorted({fit.k for fit in found})]
        found += enrich(stage, plan, plain, claim.merit[1])
    found += stage.finish([adopted], to_beat=lambda start: claim.merit[1])
    if not is_plain(claim):  # groups added to the one-group model of the same form
        one = view.adopt(claim.params, claim.view)
        axis = one.theta.new_ones(1, 1) * one.spread[:, :1].exp()
        centre = (one.gate[:, :, :1].softmax(1) * one.rho).sum(1, keepdim=True)
        due = _each(adopted, starts.halves(one.with_form(k=1, own_spread=False).set(rho=centre), axis))
        found += stage.finish(due, to_beat=lambda start: claim.merit[1])
    return found


def fewer_columns(stage: Stage, plan: Plan, fit: Candidate) -> Pool:
    """Share one column's effect after another among the groups, as long as the criterion gains."""
    found: Pool = []
    while sum(fit.view.varies) > 1 and not fit.view.baseline:
        varies, bar = fit.view.varies, fit.merit[1]
        views = [
            plan.views.some((*varies[:j], False, *varies[j + 1 :])) for j, flag in enumerate(varies) if flag
        ]
        due = [replace(fit, params=view.adopt(fit.params, fit.view), view=view) for view in views]
        found += (fewer := stage.finish(due, to_beat=lambda start, bar=bar: bar))  # type: ignore[misc]
        if best_of(fewer).merit <= fit.merit:
            break
        fit = best_of(fewer)
    return found


def own_spreads(stage: Stage, plan: Plan, fit: Candidate, pool: Pool) -> Pool:
    """Let each group have its own σ, in ``fit`` and in the fits with fewer groups that it may stand for."""
    forced, due = False not in plan.own_spread, []
    for k in range(2, fit.k + 1 + forced):
        alike = [
            f for f in pool if f.k == k and f.view == fit.view and bool(f.form.cure) == bool(fit.form.cure)
        ]
        for start in [best_of(alike)] if alike else []:
            start = start.restarted(start.params.with_form(own_spread=True))
            named = (
                [] if False not in plan.flexible else in_families(stage, start, likely_families(plan, start))
            )
            due += named if start.form.family in plan.families else [start, *named]
    return stage.finish(due, to_beat=lambda start: -math.inf if forced else fit.merit[1])
