"""The models that a search compared, as rows for the user."""

import math
from dataclasses import replace

from risa_torch.search.plan import Plan, claims_effects, is_rival
from risa_torch.search.prepare import Prepared
from risa_torch.search.search import Found
from risa_torch.search.stage import Candidate
from risa_torch.selection.membership import Membership
from risa_torch.selection.result import Compared

FLEXIBLE_RIVAL, BASELINE_RIVAL = "one group with a flexible error law", "groups that differ in baseline alone"


def compared(
    prepared: Prepared, plan: Plan, found: Found, gate: Membership | None
) -> tuple[list[Compared], list[Compared]]:
    """Each K's best fit, and the rivals, with the likelihood as a density of T in the user's units."""
    source, data, order = prepared.source, prepared.data, prepared.order
    stated = (source.event if source.lower is None else source.event & (source.lower >= source.time))[order]
    each = (
        math.log(prepared.resolution)
        if prepared.resolution
        else (source.time[order] * prepared.scaling.scale).log()
    )
    jacobian = float((each * stated.double()) @ data.row_weight.double())
    as_given = 1.0 if source.case_weights is None else float(source.case_weights.sum()) / data.size

    def row(fit: Candidate, admissible: bool = True, rival: str | None = None) -> Compared:
        form, log_likelihood = fit.form, fit.log_likelihood - jacobian
        figures = as_given * log_likelihood, int(fit.params.free.sum()), fit.price - 2 * log_likelihood
        return Compared(
            fit.k,
            form.family.name,
            *figures,
            admissible,
            bool(form.cure),
            form.own_spread,
            list(fit.view.varies),
            rival,
        )

    kinds = {
        FLEXIBLE_RIVAL: [
            fit for fit in found.pool if fit.k == 1 and fit.form.family.sets_scale and plan.flexible_rival
        ],
        BASELINE_RIVAL: [
            fit for fit in found.pool if fit.k > 1 and fit.view.baseline and not plan.whole.baseline
        ],
    }
    counted = {name: list(filter(is_rival, fits)) for name, fits in kinds.items()}
    best = {name: min(fits, key=lambda fit: fit.criterion) for name, fits in counted.items() if fits}
    strongest = min(best, key=lambda name: best[name].criterion, default=None)
    table = [
        row(
            fit,
            fit.admissible and (stands or fit.criterion > found.fit.criterion),
            strongest if claims_effects(fit) else None,
        )
        for fit, stands in plan.by_size(found.pool).values()
    ]
    if gate and gate.columns:  # the other rows have no gate
        chosen = replace(row(gate.found.fit), by_test=gate.by_test)
        table = sorted(
            [chosen, *(r for r in table if r.n_groups != chosen.n_groups)], key=lambda r: r.n_groups
        )
    return table, [row(fit, fit.admissible, name) for name, fit in best.items()]
