"""What a finding does and does not rule out, and among whom."""

import math

from risa_torch.formulas.coding import Coding
from risa_torch.model import RISAModel
from risa_torch.report.alternative import is_about_baselines
from risa_torch.report.shown import (
    amount,
    effect_columns,
    figure,
    level_of,
    listed,
    shared_columns,
    with_reference,
)
from risa_torch.selection.compared import BASELINE_RIVAL

_WIDEST = math.log(1000)  # a bound beyond this rules out nothing that anyone would claim


def was_searched(model: RISAModel) -> bool:
    """Whether the data had the chance to show more than one group."""
    stopped = {"coarse", "visits", "scarce"} & set(model.diagnostics_.warnings)
    alone = model.n_groups_ == 1 and (model.max_groups == 1 or (stopped and len(model.selection_) == 1))
    return model.n_groups is None and not alone


def _chosen_criterion(model: RISAModel) -> float:
    return float(model.selection_.loc[model.n_groups_, "criterion"])


def by_test(model: RISAModel) -> bool:
    """Whether covariates mark the groups, and the test of modifiers confirms it."""
    return bool(model.selection_.loc[model.n_groups_, "by_test"])


def _behind_the_best(model: RISAModel) -> float:
    """How far the chosen criterion is above the lowest admissible one."""
    tables = model.selection_, model.rivals_
    others = [row.criterion for table in tables for row in table.itertuples() if row.admissible]
    return _chosen_criterion(model) - min([_chosen_criterion(model), *others])


def baseline_wins(model: RISAModel) -> bool:
    """Whether groups that the formula cannot report, differing in baseline alone, beat the chosen fit."""
    rivals = model.rivals_
    if BASELINE_RIVAL not in rivals.index or not rivals.loc[BASELINE_RIVAL, "admissible"]:
        return False
    return bool(rivals.loc[BASELINE_RIVAL, "criterion"] < _chosen_criterion(model))


def scope(model: RISAModel, coding: Coding, *, with_bound: bool = True) -> list[str]:
    """Sentences on how far the number of groups can be taken."""
    if not was_searched(model) or is_about_baselines(model):
        return []
    if "misfit" in model.diagnostics_.warnings:
        # The bound rests on the model, but a rival may explain the gap.
        return _rivals(model, coding) if model.n_groups_ == 1 else []
    from_version_2 = len(model._fit.estimate.tilt) > 0  # only there could the test overrule the criterion
    if from_version_2 and by_test(model) and (gap := _behind_the_best(model)):
        return [
            "The test of modifiers chose these groups. The criterion, which asks more of a group, "
            f"prefers another model by {gap:.1f}. So the groups may be only a way to draw an effect that "
            "changes gradually, and their own time ratios may be too far apart."
        ]
    if by_test(model) or model._fit.graded_by:
        return []
    sentences = [*_rivals(model, coding), *_bound(model, coding) * with_bound] if model.n_groups_ == 1 else []
    return [*sentences, *_among_whom(model, coding)]


def _rivals(model: RISAModel, coding: Coding) -> list[str]:
    how = f'To look for them, use the varying formula "1 + {coding.varying.formula}".'
    if baseline_wins(model):
        return [
            "Groups that differ in their baseline time alone fit better than one group, with no need for "
            f"the effect of {listed(effect_columns(coding))} to differ. They may be kinds of subject, or "
            f"only the shape of the survival curve. {how}"
        ]
    if model.errors_ == "flexible" and effect_columns(coding) == coding.varying.names:
        return [
            f"The errors have a flexible law, which would absorb groups that differ in baseline alone. {how}"
        ]
    table = model.selection_
    lost = table[table["criterion"].between(table["rival_criterion"], _chosen_criterion(model))]
    return [
        f"{count} groups fit better than the model shown, but no better than {rival}, so they are not "
        "evidence that an effect differs."
        for count, rival in lost["rival"].head(1).items()
    ]


def _bound(model: RISAModel, coding: Coding) -> list[str]:
    if model.effect_bound_ is None:
        return []
    bounded, unbounded = [], []
    # In logarithms, since the ratio for one unit may overflow where that for the stated step does not.
    for name, gap in zip(coding.varying.names, model._fit.effect_bound or [], strict=True):
        step = abs(coding.baselines.get(name, coding.steps.get(name, 1.0)))
        what = f"time ratios for {' = '.join(level_of(name) or [name])}"
        what += "" if step == 1 else f" (per {amount(step)})"
        if name not in effect_columns(coding):
            what = "baseline times" + f" where {name} is set" * (len(coding.baselines) > 1)
        if gap * step < _WIDEST:
            factor = figure(math.exp(gap * step))
            bounded.append(f"their {what} could differ by a factor of up to {factor} (95% bound)")
        else:
            unbounded.append(f"their {what} could differ by almost any factor")
    return [
        "This does not show that all are alike. If there were two groups of equal size, "
        f"{', or '.join([*bounded, *unbounded])}.{' A small group could differ by more.' * bool(bounded)}"
    ]


def _among_whom(model: RISAModel, coding: Coding) -> list[str]:
    """At the origin of all that varies, every group predicts the same, so none can be found."""
    if not (others := model.diagnostics_.n_uninformative):
        return []
    names = [name for name in coding.varying.names if name not in shared_columns(model, coding)]
    levels = [level_of(name) for name in names]
    origin = dict(zip(coding.varying.names, model.origin_.tolist(), strict=True))
    who = " or ".join(
        " = ".join(level or [f"{name} other than {origin[name]:g}"])
        for name, level in zip(names, levels, strict=True)
    )
    ways = [] if "Intercept" in coding.varying.names else [f'"1 + {coding.varying.formula}"']
    if levels[0] and levels[0][0].strip("`") in coding.levels:
        ways.append(f'"{with_reference(*levels[0])}", which changes the reference level')
    text = (
        f"Only the {model.n_subjects_ - others:,} subjects with {who} can show hidden groups, so none "
        f"were looked for among the other {others:,}."
    )
    return [text + f" To look there, use the varying formula {' or '.join(ways)}." * bool(ways)]
