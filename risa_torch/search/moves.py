"""The moves beyond the plain mixture. Each takes the fits so far, and returns new ones."""

import math
from collections.abc import Sequence

from risa_torch.mixture.blocks import LEAST_LOG_SIGMA
from risa_torch.mixture.em import WORKING
from risa_torch.mixture.families import get_family
from risa_torch.mixture.laws import Family, FixedFamily
from risa_torch.mixture.likelihood import rowwise
from risa_torch.mixture.params import Params
from risa_torch.search import starts, variants
from risa_torch.search.explore import Explorer
from risa_torch.search.plan import Plan, best_of
from risa_torch.search.stage import Candidate, Stage

Pool = list[Candidate]
FAMILY_GAIN = 0.15  # log-likelihood an event: about the most that a named family gains on t(4)
_CLASSICAL = tuple(map(get_family, ("normal", "logistic", "extreme_value")))


def is_plain(fit: Candidate) -> bool:
    """Whether EM could have found it."""
    return isinstance(fit.form.family, FixedFamily) and not fit.form.cure and not fit.form.own_spread


def in_families(stage: Stage, fit: Candidate, families: Sequence[Family]) -> Pool:
    """Starts from one fit under each named family."""
    data = stage.seen(fit.view)
    return [fit.restarted(variants.in_family(data, fit.params, family)) for family in dict.fromkeys(families)]


def each_of(fit: Candidate, batch: Params) -> Pool:
    """A batch of starts in the view of ``fit``."""
    return [Candidate(batch[j : j + 1], fit.view) for j in range(len(batch))]


def likely_families(plan: Plan, fit: Candidate) -> list[Family]:
    """For a change of form, after which heavy tails may no longer be needed."""
    own = [fit.form.family] if fit.form.family in plan.families else []
    return (
        [family for family in plan.families if family in (*_CLASSICAL, *own)]
        or [*plan.families][:1]
        or [WORKING]
    )


def is_remote(stage: Stage, fit: Candidate, leader: Candidate) -> bool:
    """Whether ``fit`` lies further behind than a choice among the named families could make up."""
    return leader.merit[1] - fit.merit[1] > 10 + FAMILY_GAIN * stage.criterion(fit.view).events


def _shaped(stage: Stage, plan: Plan, fit: Candidate, remote: bool = False) -> Pool:
    """Starts from one fit under the laws that have a shape; from a ``remote`` one, only the freest."""
    # Without noise, a shape would sharpen without end.
    if fit.params.spread[0, 0] < LEAST_LOG_SIGMA + 1 and False in plan.flexible:
        return []
    named = [family for family in plan.families if family.n_shape and len(plan.families) > 1]
    due = [] if remote else in_families(stage, fit, named)
    if (True in plan.flexible and (fit.k == 1 or not plan.single_peak)) or (
        plan.flexible_rival and (fit.k == 1 or not any(fit.view.varies))
    ):
        sizes = variants.spline_sizes(stage.criterion(fit.view).events)[-1 if remote else 0 :]
        due += map(fit.restarted, variants.in_flexible(stage.seen(fit.view), fit.params, sizes))
    return due


def _cure_rows(stage: Stage) -> list[tuple[int, ...]]:
    """One cured share for all, and one that depends on all the rows of u."""
    return [*dict.fromkeys([(0,), tuple(range(len(stage.data.u)))])]


def enrich(stage: Stage, plan: Plan, plain: Sequence[Candidate], leader: Candidate) -> Pool:
    """Give plain fits a law with a shape, or a cured share, or both, as long as they may catch ``leader``."""
    must_cure, due = False not in plan.cure, []
    share = variants.still_at_risk(stage.data) if True in plan.cure else 0.0
    for fit in plain:
        due += _shaped(stage, plan, fit, remote := is_remote(stage, fit, leader))
        families = (
            likely_families(plan, fit) if must_cure or (fit.k == 1 and not remote) else [fit.form.family]
        )
        for rows in _cure_rows(stage) if must_cure or share > 0.01 else []:
            due += in_families(
                stage, fit.restarted(variants.with_cure(fit.params, rows, 0.7 * share)), families
            )
    own = {fit.k: fit.merit[1] for fit in plain}

    def to_beat(start: Candidate) -> float:
        """A cured share and a shape may need each other, so one must only make up a third of the gap."""
        flexible, cured = start.form.family.sets_scale, bool(start.form.cure)
        if (cured and must_cure) or (flexible and False not in plan.flexible):
            return -math.inf
        if flexible and start.k == 1 and not cured:  # a rival, whose figure is shown
            return -math.inf
        gap = max(leader.merit[1] - own[start.k], 0)
        return own[start.k] + (gap / 3 if cured else gap) - 3

    def race(start: Candidate) -> tuple[int, bool, bool, bool]:
        """A long tail may hide the plateau, so it must not stop a cured fit that would show it."""
        return start.k, bool(start.form.cure), start.form.family.sets_scale, start.form.family.long_tail

    found, due = stage.finish(due, race=race, to_beat=to_beat), []
    for k in own:
        cured = (
            best_of(fit for fit in found if fit.k == k and fit.form.cure)
            if must_cure or share > 0.01
            else None
        )
        if cured and (must_cure or cured.merit > (True, to_beat(cured) + 3)):
            others = [family for family in likely_families(plan, cured) if family is not cured.form.family]
            due += _shaped(stage, plan, cured) + in_families(stage, cured, others)
    return found + stage.finish(due, race=race, to_beat=to_beat)


def among_uncured(
    first: Stage, stage: Stage, plan: Plan, explorer: Explorer, cured: Candidate, leader: Candidate
) -> Pool:
    """Groups beside the cured share of the one-group fit ``cured``.

    EM knows no cure, and spends its groups on the plateau. So it searches again, on the ``first``
    subsample, with each subject counted by its chance of not being cured.
    """
    uncured = first.with_data(weight=first.data.row_weight * (1 - rowwise(first.data, cured.params).cured[0]))
    fits = explorer.explore(uncured, explorer.one_group(uncured), thorough=True)
    chosen, due = max(explorer.choose(fits), 2), []
    for fit in (
        fit for k, fit in fits.items() if k == plan.n_groups or (not plan.n_groups and 1 < k <= chosen)
    ):
        start = fit.params.with_form(cure=cured.form.cure).set(cure=cured.params.block("cure")[:, 0])
        due += in_families(
            stage,
            fit.restarted(start),
            [*likely_families(plan, cured), *[WORKING] * (WORKING in plan.families)],
        )
    found, forced = stage.finish(due), False not in plan.flexible
    best = {fit.k: fit for fit in sorted(found, key=lambda fit: fit.merit)}
    due = [start for fit in best.values() for start in _shaped(stage, plan, fit)]
    return found + stage.finish(
        due,
        race=lambda start: (start.k, start.form.family.sets_scale),
        to_beat=lambda start: -math.inf if forced else leader.merit[1] - 3,
    )


def neighbours(stage: Stage, plan: Plan, fit: Candidate) -> Pool:
    """Fits with one group more or fewer in the form of ``fit``, which the plain starts cannot reach."""
    data, due = stage.seen(fit.view), []
    if fit.k < plan.limit:
        axis = starts.variation(data, fit.params)[:, 0, :, -1]
        due += each_of(
            fit, starts.halves(fit.params, axis) if fit.k == 1 else starts.splits(data, fit.params)
        )
    if fit.k > 2:
        due += each_of(fit, starts.deaths(fit.params))
    return stage.finish(due, to_beat=lambda start: fit.merit[1] - math.log(stage.data.size) - 3)


def as_cured(stage: Stage, fit: Candidate) -> Pool:
    """Fits in which a cured share takes the place of one of the groups."""
    rows, shares = _cure_rows(stage), fit.params.gate[0, :, 0].softmax(0)
    due = [s for r in rows for s in each_of(fit, variants.with_cure(starts.deaths(fit.params), r, shares))]
    return stage.finish(due, to_beat=lambda start: -math.inf if fit.thin else fit.merit[1])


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
