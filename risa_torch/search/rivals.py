"""The simpler accounts that groups must beat: baselines alone, and fewer varying columns."""

from dataclasses import replace

from risa_torch.search import moves, starts
from risa_torch.search.explore import Explorer
from risa_torch.search.moves import Pool
from risa_torch.search.plan import Plan, best_of
from risa_torch.search.stage import Candidate, Stage
from risa_torch.search.views import View


def _best_by_size(pool: Pool) -> Pool:
    return list({fit.k: fit for fit in sorted(pool, key=lambda fit: fit.merit)}.values())


def baseline_rivals(first: Stage, stage: Stage, plan: Plan, view: View, claim: Candidate) -> Pool:
    """The best groups that differ in their baseline alone, in every form that might catch ``claim``."""
    explorer, bar = Explorer(view, None, max(plan.limit, 2), plan.generator), claim.merit[1]
    fits = explorer.sketch(first)
    fits = explorer.carry_over(stage, fits) if stage.data.n > first.data.n else fits
    due = [fit for k, fit in fits.items() if 1 < k <= max(explorer.choose(fits), 2)]
    if all(moves.is_remote(stage, fit, claim) for fit in due) and moves.is_plain(claim):
        return stage.finish(moves.in_families(stage, best_of(due), moves.likely_families(plan, claim)[:1]))
    families = (
        plan.families if explorer.choose(fits) > 1 and plan.families else moves.likely_families(plan, claim)
    )
    found = stage.finish([s for fit in due for s in moves.in_families(stage, fit, families)])
    if explorer.choose(fits) > 1 or any(view.varies):  # there is a shape to explain, or they may be reported
        found += moves.enrich(stage, plan, _best_by_size(found), claim)

    # The claim's own groups, and for a form that EM cannot reach, new ones in that form.
    adopted = view.adopt(claim.params, claim.view)
    due = [Candidate(adopted, view)]
    if not moves.is_plain(claim):
        centre = (adopted.gate[:, :, :1].softmax(1) * adopted.rho).sum(1, keepdim=True)
        one = adopted.with_form(k=1, own_spread=False).set(rho=centre)
        due += moves.each_of(due[0], starts.halves(one, one.spread[:, :1].exp()))
    return found + stage.finish(due, to_beat=lambda start: bar)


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
