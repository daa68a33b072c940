"""The model's ratios in words."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from risa_torch.report.courses import MULTIPLIED, Course, step_from_reference
from risa_torch.report.findings import Findings
from risa_torch.report.formats import amount, figure, in_series, percent, with_interval
from risa_torch.report.ratio_table import LOWER, UPPER, block
from risa_torch.report.terms import interactions, listed
from risa_torch.report.words.caveats import about_other_endings

_VAST = 1000  # a time ratio beyond this says only that a group outlasts the follow-up


def effects(found: Findings) -> list[str]:
    """One sentence for each group, and then those of each further finding."""
    if found.objection:
        why = "the model's survival curves differ from the data's"
        if found.is_separated:
            why = "it would compare subjects who are alike in all but their arm, and there are none"
        instead = " The differences between the arms are the findings." * bool(found.overall)
        return [f"No ratio from the model is stated, since {why}.{instead}"]
    return [
        *_ratios(found),
        *_scale(found),
        *_changes_with_time(found),
        *_spreads(found),
        *_cure(found),
        *_alternative(found),
        *about_other_endings(found.coding),
        *_adjustments(found),
    ]


def _ratios(found: Findings) -> Iterator[str]:
    model, products = found.model, interactions(found.coding)

    def sentence(who: str, rows: pd.DataFrame, group: int = 0) -> str:
        return f"{who}: {'; '.join(_clause(found, name, row, group) for name, row in rows.iterrows())}."

    subjects = "the subjects who are not cured" if model.has_cure else "subjects"
    for k, share in enumerate(model.estimates["proportions"]):
        who = f"Group {k}, about {percent(share)} of {subjects}"
        if model.n_groups == 1:
            who = f"Among {subjects}" if model.has_cure else "In the model" if products else "All subjects"
        who += ", on average" * bool(model.graded_by or (found.differing and not products))
        if len(rows := block(found.coefficients, f"group {k}")):
            yield sentence(who, rows, k)
        elif model.n_groups > 1:
            yield f"{who}, is the reference for the others."
    common = block(found.coefficients, "common")
    if len(rows := common[common.index.isin(products) & common.index.isin(found.coding.common.names)]):
        yield sentence("Among the common effects", rows)
    if len(rows := common[common.index.isin(model.shared)]):
        yield sentence("In all groups, since the data do not show that this differs", rows)


def _scale(found: Findings) -> Iterator[str]:
    if (model := found.model).proportional == "odds":
        yield "The odds are those of having had the event by any given time."
    spread = block(model.summary, "spread").index.intersection(model.common)
    if model.proportional != "times" and len(spread):
        why = "whose own effect changes with time"
        yield f"The {model.ratio_name}s hold at the mean of {listed(spread)}, {why}."


def _clause(found: Findings, name: str, row: pd.Series, group: int) -> str:
    """One column's ratio in one group, and among whom it holds if the column is in interactions."""
    products = [parts for parts in interactions(found.coding).values() if found.column(name) in parts]
    zeros = [
        f"{part.variable} = {0 if part.level is None else part.reference or 'its reference'}"
        for part in itertools.chain(*products)
        if part.name != name
    ]
    where = f"where {in_series(dict.fromkeys(zeros))}, " if zeros else ""
    if row["changes"] and not row["is_known"]:
        return f"{where}the effect of {found.column(name).words} cannot be determined"
    if row["changes"]:
        return where + found.courses[name].in_words(group, with_interval)
    bounds = {one.found.effect_of: one.bound for one in found.overall}
    of = "the rate of events" if found.model.recurs else MULTIPLIED[found.model.proportional]
    return bounds.get(name) or where + _effect(found, name, row, of)


def _effect(found: Findings, name: str, row: pd.Series, of: str) -> str:
    estimate, coding = with_interval(*row[["exp(coef)", LOWER, UPPER]]), found.coding
    if row["is_baseline"] and row["is_known"] and found.model.proportional != "times":
        return f"the baseline {found.model.ratio_name} against group 0 is {estimate}"
    if row["is_baseline"]:
        value = f"is {estimate}" if row["is_known"] else "cannot be determined"
        where = f" where {name} = {amount(row['step'])}" if len(coding.baselines) > 1 else ""
        if row["is_known"] and found.model.network:
            value += ", where the network's outputs are 0, which describes no particular subject"
        elif row["is_known"] and (coding.common.names or found.model.effects):
            value += ", extrapolated to where every other covariate is 0 or at its reference"
        return f"the baseline time{where} {value}"
    if not row["is_known"]:
        return f"the effect of {found.column(name).words} on {of} cannot be determined"
    if parts := interactions(coding).get(name):
        steps = in_series(part.step_in_words(row["step"]).rstrip(",") for part in parts[1:])
        return f"with {steps}, the ratio for {parts[0].words} is multiplied by {estimate}"
    return f"{found.column(name).step_in_words(row['step'])} multiplies {of} by {estimate}"


def _changes_with_time(found: Findings) -> Iterator[str]:
    """What the ratios of a changing effect rest on."""
    if found.model.change_point is not None:
        yield (
            "The time of the change was chosen from the data, and the intervals take it as given. The true "
            "change may be more gradual."
        )
    names = list(itertools.compress(found.coding.varying.names, found.model.time_ratios.z_spread))
    if names and found.model.proportional == "times":
        yield (
            f"The spread of log time depends on {listed(names)}, so no single time ratio describes it. A "
            "ratio at some time is that time, divided by the one at which the comparison subjects reach the "
            "same survival."
        )


def _spreads(found: Findings) -> Iterator[str]:
    if found.model.has_own_spreads:
        scales = (f"{figure(one)} in group {k}" for k, one in enumerate(found.model.estimates["group_sigma"]))
        yield f"Each group has its own spread: the scale of log time is {', '.join(scales)}."


def _cure(found: Findings) -> Iterator[str]:
    if not (model := found.model).has_cure:
        return
    share, error, logits = model.estimates["cured"], model.estimates["cured_se"], block(model.summary, "cure")
    first = logits.iloc[0]
    quantile = (first["coef upper 95%"] - first["coef"]) / first["se(coef)"] if error < math.inf else 1
    reach = quantile * error / max(share * (1 - share), 1e-300)  # on the logit's scale
    if reach < 10:
        low, high = (percent(share / (share + (1 - share) * math.exp(side * reach))) for side in (1, -1))
        text = f"About {percent(share)} of subjects (95% interval {low} to {high}) appear to be cured."
    else:
        text = "The model allows for a cured share, but these data cannot determine it."
    clauses = [
        _effect(found, name, row, "the odds of cure")
        if row["is_known"]
        else f"it {'rises' if logits['coef'][name] > 0 else 'falls'} with {found.column(name).words}, by "
        "an odds ratio that cannot be determined"
        for name, row in block(found.coefficients, "cure").drop(index="Intercept", errors="ignore").iterrows()
    ]
    if model.graded_by:
        clauses.append(f"the share and the effect on it may also differ with {listed(model.graded_by)}")
    if clauses:
        text += f" That is the mean of a share that varies: {'; '.join(clauses)}."
    else:
        text += " The model takes that share to be the same for all."
    reading = (
        "means only that survival levels off within this follow-up; events may still come later"
        if model.settings["cure"] == "auto"
        else "was assumed, and can be trusted only if survival levels off within this follow-up"
    )
    ratios = f"{model.ratio_name.capitalize()}s apply to those who are not cured, and omit any effect on cure"
    yield f"{text} Cure {reading}. {ratios}."


def _alternative(found: Findings) -> Iterator[str]:
    """The explanation that lost, with its estimates."""
    if (other := found.model.alternative) is None:
        return
    gap, shares = f"{float(other.gap):.1f}", in_series(map(percent, other.proportions.tolist()))
    if found.model.doubts_baselines:
        times = in_series(map(figure, other.ratios.location.exp().tolist()))
        yield (
            f"Groups of about {shares}, with typical times of {times}, fit too, and better than any named "
            f"law of the errors. The criterion prefers the flexible law by {gap}, but such a law is free to "
            "take the shape that groups would give. For the groups' intervals and members, fit with "
            f"n_groups={len(other.proportions)}."
        )
        return
    names, clauses = found.coding.varying.names, []
    of = "their times" if other.proportional == "times" else MULTIPLIED[other.proportional]
    if found.model.changes_with_time:
        what, setting = f"there are groups of about {shares}", "over_time=False"
        for name in found.model.effects:
            who, step = step_from_reference(found.column(name), other.facts)
            ratios = (step * other.ratios.rho[:, names.index(name)]).exp().tolist()
            clauses.append(f"{who} multiplies {of} by {in_series(map(_ratio, ratios))}")
    else:
        what, setting = "all subjects have one effect, which changes with time", "n_groups=1"
        for column in (found.column(names[j]) for j in other.ratios.changing):
            course = Course.of(column, other.facts, other.ratios, lambda pick: pick(other.ratios)[..., None])
            if other.proportional == "times" or (other.proportional == "hazards" and not course.spans):
                clauses.append(replace(course, proportional=other.proportional).in_words(0, _ratio))
    yield (
        f"Another explanation fits about as well, with a criterion only {gap} apart. In it, {what}"
        f"{': ' * bool(clauses)}{'; '.join(clauses)}. For its intervals, fit with {setting}."
    )


def _ratio(ratio: float) -> str:
    return f"over {_VAST:,}" if ratio > _VAST else figure(ratio)


def _adjustments(found: Findings) -> Iterator[str]:
    if terms := (model := found.model).adjusted_for:
        yield f"The model also allows for {in_series(terms)}, since omitting such terms can bias an effect."
    if model.network is None:
        return
    (kind, columns), (output, *propensities) = model.network, model.common
    method = {"linear": "ridge regression", "mlp": "a neural network"}.get(kind, "your own network")
    inputs = listed(columns) if len(columns) <= 6 else f"the {len(columns):,} common columns"
    low, high = block(model.summary, "common").loc[output, ["coef lower 95%", "coef upper 95%"]]
    slope = f"predicts log time with a slope of {low:.2f} to {high:.2f} (95% interval), where 1 is ideal"
    text = (
        f"These effects are adjusted for {inputs} by {method}, which gives no ratio for each. "
        "On subjects that it was not trained on, its output "
        f"{slope if low > 0 else 'is not shown to predict log time'}."
    )
    if propensities:
        text += f" The model also adjusts for the {listed(propensities)}, since these columns predict it."
    yield text
