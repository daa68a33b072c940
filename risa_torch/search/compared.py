"""The models that a search compared, as rows for the user."""

import math
from dataclasses import dataclass, replace

from risa_torch.search.membership import RoleOfW
from risa_torch.search.prepare import Prepared
from risa_torch.search.sample import Fit
from risa_torch.search.search import Found

FLEXIBLE_RIVAL, BASELINE_RIVAL = "one group with a flexible error law", "groups that differ in baseline alone"
CHANGING_RIVAL = "one effect that changes with time"


@dataclass(frozen=True)
class Compared:
    """One model that was fitted: a row of ``selection_`` or of ``rivals_``."""

    n_groups: int
    errors: str | None
    log_likelihood: float | None
    n_parameters: int
    criterion: float
    admissible: bool = True
    cure: bool = False
    own_spread: bool = False
    varies: list[bool] | None = None  # by column of z; None for all
    rival: str | None = None  # of a rival, its kind; of groups, the best rival that they must beat
    by_test: bool = False  # whether it has a gate that the test of modifiers confirms
    changes_with_time: bool = False
    graded: bool = False
    proportional: str = "times"


def compared(prepared: Prepared, found: Found, gate: RoleOfW | None) -> tuple[list[Compared], list[Compared]]:
    """Each K's best fit, and the rivals, with the likelihood as a density of T in the user's units."""
    source, data, order = prepared.source, prepared.data, prepared.order
    stated = data.event[0]  # not those in the unit in which the study ends
    stated = (
        stated
        if prepared.recording.lower is None
        else stated & (prepared.recording.lower >= prepared.recording.upper)
    )
    each = (
        math.log(prepared.recording.unit)
        if prepared.recording.unit
        else (source.time[order] * prepared.scaling.scale).log()
    )
    jacobian = float((each * stated.double()) @ data.row_weight.double())
    as_given = 1.0 if source.case_weights is None else float(source.case_weights.sum()) / data.size

    def row(fit: Fit, admissible: bool = True, rival: str | None = None) -> Compared:
        spec, log_likelihood = fit.spec, fit.log_likelihood - jacobian
        figures = as_given * log_likelihood, int(fit.params.free.sum()), fit.price - 2 * log_likelihood
        return Compared(
            fit.k,
            spec.family.name,
            *figures,
            admissible,
            bool(spec.cure),
            spec.own_spread,
            list(spec.varying.columns),
            rival,
            changes_with_time=spec.changes_with_time,
            proportional=spec.family.proportional,
        )

    plan, ranking, winner = found.sample.plan, found.ranking, found.fit
    rivals = {
        FLEXIBLE_RIVAL: ranking.flexible_rival if plan.flexible_rival else None,
        BASELINE_RIVAL: None if plan.views.whole.baseline else ranking.baseline_rival,
    }
    best = {name: fit for name, fit in rivals.items() if fit}
    strongest = min(best, key=lambda name: best[name].criterion, default=None)
    # A fit that is behind the winner anyway is marked only for a fault of its own.
    table = [
        row(
            fit,
            not (fit.objection if fit.criterion > winner.criterion else ranking.objection(fit)),
            strongest if fit.spec.effects_differ else None,
        )
        for fit in (ranking.by_size | {winner.k: winner}).values()
        if fit.k <= winner.k + 1 or fit.criterion < winner.criterion
    ]
    if gate and (gate.columns or gate.graded_by):  # the other rows do not use w
        chosen = replace(row(gate.compared), by_test=gate.by_test, graded=bool(gate.graded_by))
        table = sorted(
            [chosen, *(r for r in table if r.n_groups != chosen.n_groups)], key=lambda r: r.n_groups
        )
    others = [row(fit, not fit.objection, name) for name, fit in best.items()]
    if (changing := ranking.changing) and not winner.spec.changes_with_time:
        others.append(row(changing, not ranking.objection(changing), CHANGING_RIVAL))
    return table, others
