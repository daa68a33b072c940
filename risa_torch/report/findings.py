"""A fit in plain words, shared by the printed summary and the report."""

import math
import re
from typing import Any

import pandas as pd

from risa_torch.formulas.coding import Coding
from risa_torch.inference.modifiers import LEVEL, ModifierTest
from risa_torch.model import RISAModel
from risa_torch.networks.network import Network
from risa_torch.reading.names import fold, quote
from risa_torch.report import alternative, data, limits, modifiers, over_time, overall, validated
from risa_torch.report.analysis import Analysis
from risa_torch.report.shown import (
    LOWER,
    UPPER,
    amount,
    block,
    changing_columns,
    coefficients,
    effect_columns,
    factors_of,
    figure,
    gate_columns,
    graded_by,
    in_series,
    level_of,
    listed,
    percent,
    reference_of,
    shared_columns,
    step_in_words,
    with_reference,
)

_CONTROL = re.compile(r"\b(placebo|control|sham|untreated|standard|usual care)\b", re.IGNORECASE)


def objection(fitter: Analysis) -> str | None:
    """Why the model's groups and ratios are no findings, if they are none."""
    if apart := [one.found for one in fitter._overall() if one.found.separated_by]:
        own = listed(found.effect_of for found in apart)
        others = listed(name for found in apart for name in found.separated_by)
        return f"The model cannot tell the effect of {own} from that of {others}"
    if "misfit" in fitter.model_.diagnostics_.warnings:
        return "The best model found does not fit these data"
    return None


def headline(fitter: Analysis) -> str:
    """How many groups, in what they differ, and whether the data or the user decided."""
    model, coding, test = fitter.model_, fitter._coding, fitter._modifiers()
    count, columns, shared = model.n_groups_, effect_columns(coding), shared_columns(model, coding)
    named = listed([name for name in columns if len(factors_of(name)) == 1] or columns or [""])
    by_level = overall.differing(fitter._overall())
    in_cure = [
        name for name, p in block(model.summary, "cure")["p"].items() if name in columns and p <= LEVEL
    ]
    changing = changing_columns(model, coding)
    extras = _extras(model, in_cure, changing, _graded(model, coding) or _interacting(model, coding))
    differs = None
    if test is not None and test.rejects:  # that test holds under a wrong law of the errors
        differs = f"the effect of {named} may differ between subjects"
    elif by_level:
        verb = "appears to" if min(by_level.values()) <= LEVEL else "may"
        differs = f"the difference between the arms {verb} vary with {in_series(by_level)}"
    if reason := objection(fitter):
        return (
            f"{reason}, and {differs}"
            if differs
            else f"{reason}, so it shows neither groups nor their absence"
        )
    if (other := model._fit.alternative) is not None:
        return alternative.headline(model, coding, other)
    if model.n_groups is not None:
        return f"{count} group{'s' if count > 1 else ''}, as requested{extras}"
    if count > 1:
        if columns and set(columns) <= set(shared):
            return f"The data point to {count} kinds of subject but one effect of {listed(columns)}{extras}"
        if limits.by_test(model):
            marks = _standing_out(gate_columns(model, coding), test)
            return f"The data point to {count} groups, marked by {marks}{extras}"
        if "spread" in model.diagnostics_.warnings:
            return (
                f"The data point to {count} groups{extras}, or to one whose spread depends on "
                f"{listed(columns)}"
            )
        return f"The data point to {count} groups{extras}"
    if model._fit.graded_by:
        return f"One group{extras}"
    if differs:
        return f"One group{extras}, but {differs}"
    if any(one.found.ratio_bounds for one in fitter._overall()):
        return "An arm has no events, so hidden subgroups were not looked for"
    if model.rho_se_.isinf().all():
        return "These data cannot determine an effect, nor whether it differs"
    if not limits.was_searched(model):
        return f"One group{extras}: hidden subgroups were not looked for"
    if limits.baseline_wins(model):
        return f"One group{extras}, but subjects may differ in baseline"
    if in_cure or changing:
        return f"One group{extras}"
    where = f" in the effect of {named}" if columns == coding.varying.names else ""
    return f"One group{extras}: no evidence of {'other ' * bool(extras)}hidden subgroups{where}"


def _standing_out(columns: list[str], test: ModifierTest | None) -> str:
    """Only a column that stands out after the search is named."""
    shown = columns if test is None else [row.covariate for row in test.modifiers if row.p <= LEVEL]
    named = [name for name in columns if name in shown]
    return listed(named) if named else "the candidates together"


def _graded(model: RISAModel, coding: Coding) -> str | None:
    if (test := model._fit.modifier_test) is None or not (columns := graded_by(model, coding)):
        return None
    effect = listed([modifiers.leading_effect(test, coding)])
    return f"an effect of {effect} that appears to differ with {_standing_out(columns, test)}"


def _products(coding: Coding) -> dict[str, list[str]]:
    """The factors of each interaction with a varying column. The first is that column."""
    own, found = effect_columns(coding), {}
    for name in (*coding.varying.names, *coding.common.names):
        parts = sorted(factors_of(name), key=lambda part: own.index(part) if part in own else len(own))
        if len(parts) > 1 and parts[0] in own:
            found[name] = parts
    return found


def _interacting(model: RISAModel, coding: Coding) -> str | None:
    p = model.summary["p"].groupby(level=1).min()
    if not (found := [parts for name, parts in _products(coding).items() if p.get(name, 1) <= LEVEL]):
        return None
    others = listed(name for parts in found for name in parts[1:])
    return f"an effect of {listed(parts[0] for parts in found)} that differs with {others}"


def _where(name: str, coding: Coding) -> str:
    """Among whom a column's own ratio holds, if it is in interactions."""
    others = [part for parts in _products(coding).values() if name in parts for part in parts if part != name]
    zeros = [
        f"{level[0]} = {reference_of(level[0], coding) or 'its reference'}" if level else f"{part} = 0"
        for part, level in zip(others, map(level_of, others), strict=True)
    ]
    return f"where {in_series(dict.fromkeys(zeros))}, " if zeros else ""


def _extras(model: RISAModel, in_cure: list[str], changing: list[str], graded: str | None) -> str:
    """What the model has besides groups, as a clause of the headline."""
    parts = []
    if model.cured_ > 0:
        parts.append(f"a cured share that depends on {listed(in_cure)}" if in_cure else "a cured share")
    if changing:
        changes = "changes" if model.over_time == "auto" else "is allowed to change"
        parts.append(f"an effect of {listed(changing)} that {changes} with time")
    parts += [graded] if graded else []
    return f", with {in_series(parts)}" if parts else ""


def _effect(
    name: str, row: pd.Series, model: RISAModel, coding: Coding, of: str = "the time to the event"
) -> str:
    estimate = f"{figure(row['exp(coef)'])} (95% interval {figure(row[LOWER])} to {figure(row[UPPER])})"
    if row["is_baseline"]:
        value = f"is {estimate}" if row["is_known"] else "cannot be determined"
        where = f" where {name} = {amount(row['step'])}" if len(coding.baselines) > 1 else ""
        if row["is_known"] and model._fit.network is not None:
            value += ", where the network's outputs are 0, which describes no particular subject"
        elif row["is_known"] and (coding.common.names or effect_columns(coding)):
            value += ", extrapolated to where every other covariate is 0 or at its reference"
        return f"the baseline time{where} {value}"
    if not row["is_known"]:
        return f"the effect of {' = '.join(level_of(name) or [name])} on {of} cannot be determined"
    if parts := _products(coding).get(name):
        steps = in_series(step_in_words(part, row["step"], coding).rstrip(",") for part in parts[1:])
        first = " = ".join(level_of(parts[0]) or parts[:1])
        return f"with {steps}, the ratio for {first} is multiplied by {estimate}"
    return f"{step_in_words(name, row['step'], coding)} multiplies {of} by {estimate}"


def overall_effects(fitter: Analysis) -> list[str]:
    """In words, with what may be concluded from them."""
    sentences = overall.in_words(fitter._overall(), with_model=not objection(fitter))
    return sentences and [*sentences, modifiers.reading(fitter._coding)]


def reading_left(fitter: Analysis) -> list[str]:
    """What may be concluded from the effects, unless the overall effect or the exploration says it."""
    is_said = fitter._overall() or fitter._modifiers() or not effect_columns(fitter._coding)
    return [] if is_said else [modifiers.reading(fitter._coding)]


def effects(fitter: Analysis) -> list[str]:
    """One sentence for each group, then for what they share, their spreads and a cured share."""
    model, coding = fitter.model_, fitter._coding
    if objection(fitter):
        why = "the model's survival curves differ from the data's"
        if any(one.found.separated_by for one in fitter._overall()):
            why = "it would compare subjects who are alike in all but their arm, and there are none"
        instead = " The differences between the arms are the findings." * bool(fitter._overall())
        return [f"No time ratio is stated, since {why}.{instead}"]
    by_level, products = overall.differing(fitter._overall()), _products(coding)
    bounds = {one.found.effect_of: one.bound for one in fitter._overall()}
    table, sentences = coefficients(model, coding), []
    subjects = "subjects" if model.cured_ == 0 else "the subjects who are not cured"

    def clause(name: str, row: pd.Series, group: int) -> str:
        if row["changes"]:
            return _where(name, coding) + over_time.effect(model, coding, name, group)
        return bounds.get(name) or _where(name, coding) + _effect(name, row, model, coding)

    def sentence(who: str, rows: pd.DataFrame, group: int = 0) -> str:
        return f"{who}: {'; '.join(clause(name, row, group) for name, row in rows.iterrows())}."

    for k, share in enumerate(model.proportions_.tolist()):
        who = f"Group {k}, about {percent(share)} of {subjects}"
        if model.n_groups_ == 1:
            who = f"Among {subjects}" if model.cured_ > 0 else "In the model" if products else "All subjects"
        who += ", on average" * bool(model._fit.graded_by or (by_level and not products))
        sentences.append(sentence(who, block(table, f"group {k}"), k))
    rows = block(table, "common")
    if len(rows := rows[rows.index.isin(products) & rows.index.isin(coding.common.names)]):
        sentences.append(sentence("Among the common effects", rows))
    if shared := shared_columns(model, coding):
        rows = block(table, "common").loc[shared]
        sentences.append(sentence("In all groups, since the data do not show that this differs", rows))
    sentences += _other_references(coding)
    sentences += over_time.how_to_read(model, coding)
    if "group 0" in block(table, "spread").index:
        scales = (f"{figure(sigma)} in group {k}" for k, sigma in enumerate(model.group_sigma_.tolist()))
        sentences.append(f"Each group has its own spread: the scale of log time is {', '.join(scales)}.")
    if model.cured_ > 0:
        sentences.append(_cured(model, coding, block(table, "cure")))
    if (other := model._fit.alternative) is not None:
        sentences.append(alternative.in_words(model, coding, other))
    sentences += _beside_the_subgroups(list(by_level), coding) + data.about_other_endings(coding)
    if terms := model.adjusted_for_:
        sentences.append(f"The model also allows for {in_series(terms)}, which would otherwise confound.")
    return sentences if model._fit.network is None else [*sentences, _network(model, model._fit.network)]


def _beside_the_subgroups(differing: list[str], coding: Coding) -> list[str]:
    """How the model's ratios stand to absolute differences that vary with these covariates."""
    if not differing:
        return []
    tested = set(map(fold, coding.varying.columns + coding.membership.columns))
    left = [name for name in differing if fold(name) not in tested]
    return [
        f"The tests across {in_series(differing)} are of absolute differences, which can vary with the "
        "baseline risk even where the time ratio does not."
        + (f" To test the ratio, name {in_series(left)} in the membership formula." if left else "")
    ]


def scope(fitter: Analysis) -> list[str]:
    """How far the number of groups can be taken."""
    if any(one.found.separated_by or one.found.ratio_bounds for one in fitter._overall()):
        return []
    is_alike = not (overall.differing(fitter._overall()) or _products(fitter._coding))
    return limits.scope(fitter.model_, fitter._coding, with_bound=is_alike)


def _other_references(coding: Coding) -> list[str]:
    """How to compare with a level that is named like a control, where it is not the reference."""
    levels = filter(None, map(level_of, coding.varying.names))
    return [
        f"The reference level of {factor} is {reference}. To compare with {level} instead, write "
        f'"{with_reference(factor, level)}" in the varying formula.'
        for factor, level in levels
        if _CONTROL.search(level)
        and (reference := reference_of(factor, coding))
        and not _CONTROL.search(reference)
    ]


def _network(model: RISAModel, network: Network) -> str:
    method = {"linear": "ridge regression", "mlp": "a neural network"}.get(network.kind, "your own network")
    inputs = (
        listed(network.inputs) if len(network.inputs) <= 6 else f"the {len(network.inputs):,} common columns"
    )
    output, *propensities = model._fit.names["x"]
    low, high = block(model.summary, "common").loc[output, ["coef lower 95%", "coef upper 95%"]]
    text = f"These effects are adjusted for {inputs} by {method}, which gives no time ratio for each. "
    if low > 0:
        text += (
            "On subjects that it was not trained on, its output predicts log time with a slope of "
            f"{low:.2f} to {high:.2f} (95% interval), where 1 is ideal."
        )
    else:
        text += "On subjects that it was not trained on, its output is not shown to predict log time."
    if propensities:
        text += f" The model also adjusts for the {listed(propensities)}, since these columns predict it."
    return text


def _cured(model: RISAModel, coding: Coding, rows: pd.DataFrame) -> str:
    share, error = float(model.cured_), float(model.cured_se_)
    logit = block(model.summary, "cure").iloc[0]
    quantile = (logit["coef upper 95%"] - logit["coef"]) / logit["se(coef)"] if error < math.inf else 1
    reach = quantile * error / max(share * (1 - share), 1e-300)  # on the logit's scale
    if reach < 10:
        low, high = (percent(share / (share + (1 - share) * math.exp(side * reach))) for side in (1, -1))
        text = f"About {percent(share)} of subjects (95% interval {low} to {high}) appear to be cured."
    else:
        text = "The model allows for a cured share, but these data cannot determine it."
    rows = rows.drop(index="Intercept", errors="ignore")
    signs = block(model.summary, "cure")["coef"]
    clauses = [
        _effect(name, row, model, coding, "the odds of cure")
        if row["is_known"]
        else f"it {'rises' if signs[name] > 0 else 'falls'} with {' = '.join(level_of(name) or [name])}, by "
        "an odds ratio that cannot be determined"
        for name, row in rows.iterrows()
    ]
    if columns := graded_by(model, coding):
        clauses.append(f"the share and the effect on it may also differ with {listed(columns)}")
    if clauses:
        text += f" That is the mean of a share that varies: {'; '.join(clauses)}."
    else:
        text += " The model takes that share to be the same for all."
    reading = (
        "means only that survival levels off within this follow-up; events may still come later"
        if model.cure == "auto"
        else "was assumed, and can be trusted only if survival levels off within this follow-up"
    )
    return (
        f"{text} Cure {reading}. Time ratios apply to those who are not cured, and omit any effect on cure."
    )


def rule(fitter: Analysis) -> str | None:
    """Who gains most, if the candidates tell and the fitter still holds its subjects."""
    model, coding, test = fitter.model_, fitter._coding, fitter._modifiers()
    if test is None or not hasattr(fitter, "data_") or objection(fitter):
        return None
    found = model.membership_rule(effect_of=modifiers.leading_effect(test, coding))
    return None if found is None else modifiers.rule_in_words(found, model, coding)


def tested(fitter: Analysis, test: ModifierTest) -> list[str]:
    """The verdict of the test of modifiers, and how any groups of the fit stand to it."""
    return modifiers.tested(fitter.model_, fitter._coding, test)[: 1 if objection(fitter) else None]


def exploration(fitter: Analysis) -> list[str]:
    """The search for modifiers in brief: the test, the rule, any validation, and how to read them."""
    coding, test, validation = fitter._coding, fitter._modifiers(), fitter.validation_
    if test is None:
        return []
    first, *others = tested(fitter, test)
    sentences = [f"Exploratory: {first[0].lower()}{first[1:]}", *others, rule(fitter)]
    if validation:
        sentences.append(validated.in_words(validation, fitter, test))
    if not fitter._overall():  # which would have said this
        sentences.append(modifiers.reading(coding))
    return list(filter(None, sentences))


def analysis_warnings(fitter: Analysis) -> tuple[list[str], list[str]]:
    """Those of the overall effect, and any further ones of the validation."""
    first = overall.warnings_of(fitter._overall())
    second = fitter.validation_.warnings.values() if fitter.validation_ else ()
    return first, [message for message in second if message not in first]


def all_warnings(fitter: Analysis) -> list[str]:
    of_overall, of_validation = analysis_warnings(fitter)
    return [*cautions(fitter.model_, fitter._coding), *of_overall, *of_validation]


def as_record(fitter: Analysis) -> dict[str, Any]:
    """The words of the JSON."""
    reason, first = objection(fitter), overall_effects(fitter)
    return {
        "headline": headline(fitter),
        "findings": [*(first if reason else []), *effects(fitter), *scope(fitter)],
        "overall": first,
        "objection": reason,
    }


def baseline_notes(coding: Coding) -> list[str]:
    """A warning if columns stand in for the intercept, since their coefficients look like effects."""
    names = list(coding.baselines)
    if len(names) == 1:
        return [
            f"{names[0]!r} is {amount(coding.baselines[names[0]])} for every subject, so it has no effect "
            "to estimate. Its coefficient gives the baseline time, not a time ratio. Write 1 in its place if "
            "that is meant, or include subjects with other values."
        ]
    note = (
        f"{quote(names)} together make a constant, as a full set of dummies does, so their coefficients "
        "give baseline times, not time ratios. For ratios, leave one of them out."
    )
    return [note] if names else []


def cautions(model: RISAModel, coding: Coding, *, with_rows: bool = True) -> list[str]:
    """The model's warnings, and notes on the subjects whose group cannot be known."""
    said = model.diagnostics_.warnings if with_rows else model.diagnostics_.anonymous_warnings
    notes = [*baseline_notes(coding), *said.values()]
    unknown = model.diagnostics_.n_uninformative
    if unknown and model.n_groups_ > 1:
        says = "little" if "group 0" in block(model.summary, "spread").index else "nothing"
        notes.append(
            f"For {unknown:,} subjects every varying covariate is at its reference value, so their "
            f"outcomes say {says} about their group. They are marked as not informative."
        )
    censored = model.n_subjects_ - model.n_events_
    if censored and model.n_groups_ > 1 and model.selection == "mbic":
        notes.append(
            f"The modified BIC gives the {censored:,} censored subjects no weight, so their groups are "
            "arbitrary and distort the groups' shares. Selection by likelihood uses every subject."
        )
    return notes
