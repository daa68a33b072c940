"""What the number of groups does and does not rule out, and among whom."""

import math

from risa_torch.report.findings import Findings
from risa_torch.report.formats import amount, figure
from risa_torch.report.terms import interactions, listed

_WIDEST = math.log(1000)  # a bound beyond this rules out nothing that anyone would claim


def scope(found: Findings) -> list[str]:
    model = found.model
    if found.is_separated or not found.could_show_groups or model.doubts_baselines:
        return []
    rivals = _rivals(found) if model.n_groups == 1 else []
    if model.misfits:  # The bound rests on the model, but a rival may explain the gap.
        return rivals
    if model.test_could_overrule and model.by_test:
        rows = (*model.selection.itertuples(), *model.rivals.itertuples())
        if (gap := max((model.criterion - row.criterion for row in rows if row.admissible), default=0)) > 0:
            return [
                "The test of modifiers chose these groups. The criterion, which asks more of a group, "
                f"prefers another model by {gap:.1f}. So the groups may be only a way to draw an effect that "
                "changes gradually, and their own ratios may be too far apart."
            ]
    if model.by_test or model.graded_by:
        return []
    is_alike = model.n_groups == 1 and not (found.differing or interactions(found.coding))
    return [*rivals, *_bound(found) * is_alike, *_among_whom(found)]


def _rivals(found: Findings) -> list[str]:
    model, varying = found.model, found.coding.varying
    how = f'To look for them, use the varying formula "1 + {varying.formula}".'
    if model.baseline_wins:
        return [
            "Groups that differ in their baseline time alone fit better than one group, with no need for "
            f"the effect of {listed(model.effects)} to differ. They may be kinds of subject, or "
            f"only the shape of the survival curve. {how}"
        ]
    if model.errors == "flexible" and model.effects == varying.names:
        return [
            f"The errors have a flexible law, which would absorb groups that differ in baseline alone. {how}"
        ]
    table = model.selection
    lost = table[table["criterion"].between(table["rival_criterion"], model.criterion)]
    return [
        f"{count} groups fit better than the model shown, but no better than {rival}, so they are not "
        "evidence that an effect differs."
        for count, rival in lost["rival"].head(1).items()
    ]


def _bound(found: Findings) -> list[str]:
    if found.log_bound is None:
        return []
    coding, factors = found.coding, []
    for name, gap in zip(coding.varying.names, found.log_bound, strict=True):
        step = abs(coding.baselines.get(name, coding.steps.get(name, 1.0)))
        what = f"{found.model.ratio_name}s for {found.column(name).words}" + f" (per {amount(step)})" * (
            step != 1
        )
        if name not in found.model.effects:
            what = f"baseline {found.model.proportional}" + f" where {name} is set" * (
                len(coding.baselines) > 1
            )
        factor = (
            f"a factor of up to {figure(math.exp(gap * step))}"
            if gap * step < _WIDEST
            else "almost any factor"
        )
        factors.append(f"by {factor} in their {what}")
    bound = f"could differ {', or '.join(factors)} (95% bound), and a small group by more."
    return [f"This does not show that all are alike. Two hidden groups of equal size {bound}"]


def _among_whom(found: Findings) -> list[str]:
    """At the origin of all that varies, every group predicts the same, so none can be found."""
    model, varying = found.model, found.coding.varying
    if not (others := model.diagnostics.n_uninformative):
        return []
    columns = [found.column(name) for name in varying.names if name not in model.shared]
    who = " or ".join(
        f"{one.name} other than {model.origin[one.name]:g}" if one.level is None else one.words
        for one in columns
    )
    text = f"Hidden groups were looked for only among the {model.n_subjects - others:,} subjects with {who}."
    way = f' To look among all subjects, use the varying formula "1 + {varying.formula}".'
    return [text + way * ("Intercept" not in varying.names)]
