"""The one sentence that says how many groups there are, in what they differ, and who decided."""

import math

from risa_torch.inference.modifiers import LEVEL
from risa_torch.report.findings import Findings
from risa_torch.report.formats import in_series
from risa_torch.report.terms import interactions, listed


def headline(found: Findings) -> str:
    model, extras = found.model, _extras(found)
    count, effects = model.n_groups, model.effects
    named = listed([name for name in effects if len(found.column(name).parts) == 1] or effects or [""])
    differs = None
    if found.test is not None and found.test.rejects:  # that test holds under a wrong law of the errors
        differs = f"the effect of {named} may differ between subjects"
    elif by_level := found.differing:
        verb = "appears to" if min(by_level.values()) <= LEVEL else "may"
        differs = f"the difference between the arms {verb} vary with {in_series(by_level)}"
    if found.objection:
        rest = f"and {differs}" if differs else "so it shows neither groups nor their absence"
        return f"{found.objection}, {rest}"
    if model.alternative is not None:
        return f"The data cannot choose between {_both_explanations(found)}"
    if model.settings["n_groups"] is not None:
        return f"{count} group{'s' if count > 1 else ''}, as requested{extras}"
    if count > 1:
        start = f"The data point to {count}"
        if effects and set(effects) <= set(model.shared):
            return f"{start} kinds of subject but one effect of {listed(effects)}{extras}"
        if model.by_test:
            return f"{start} groups, marked by {_standing_out(found, model.in_gate)}{extras}"
        if "spread" in model.diagnostics.warnings:
            return f"{start} groups{extras}, or to one whose spread depends on {listed(effects)}"
        return f"{start} groups{extras}"
    if model.graded_by:
        return f"One group{extras}"
    if differs:
        return f"One group{extras}, but {differs}"
    if found.has_eventless_arm:
        return "An arm has no events, so hidden subgroups were not looked for"
    if found.undetermined:
        unknown = listed(found.undetermined)
        return f"These data cannot determine the effect of {unknown}, nor whether it differs"
    if all(map(math.isinf, model.estimates["rho_se"][0])):
        return "These data cannot determine an effect, nor whether it differs"
    if not model.was_searched:
        return f"One group{extras}: hidden subgroups were not looked for"
    if model.baseline_wins:
        return f"One group{extras}, but subjects may differ in baseline"
    if model.in_cure or model.changing:
        return f"One group{extras}"
    where = f" in the effect of {named}" if effects == found.coding.varying.names else ""
    return f"One group{extras}: no evidence of {'other ' * bool(extras)}hidden subgroups{where}"


def _extras(found: Findings) -> str:
    """What the model has besides groups, as a clause."""
    model, parts = found.model, []
    if model.has_cure:
        parts.append("a cured share" + (f" that depends on {listed(model.in_cure)}" if model.in_cure else ""))
    if model.changing:
        changes = "changes" if model.settings["over_time"] == "auto" else "is allowed to change"
        parts.append(f"an effect of {listed(model.changing)} that {changes} with time")
    if model.graded_by and found.modified:
        marks = _standing_out(found, model.graded_by)
        parts.append(f"an effect of {listed([found.modified])} that appears to differ with {marks}")
    elif shown := [interactions(found.coding)[name] for name in found.interacting]:
        others = listed(part.name for own in shown for part in own[1:])
        parts.append(f"an effect of {listed(own[0].name for own in shown)} that differs with {others}")
    return f", with {in_series(parts)}" if parts else ""


def _standing_out(found: Findings, columns: list[str]) -> str:
    """Only a column that stands out after the search is named."""
    if found.test is not None:
        shown = [row.covariate for row in found.test.modifiers if row.p <= LEVEL]
        columns = [name for name in columns if name in shown]
    return listed(columns) if columns else "the candidates together"


def _both_explanations(found: Findings) -> str:
    model, other = found.model, found.model.alternative
    assert other is not None
    count, columns = len(other.proportions), model.changing
    if model.doubts_baselines:
        return f"one group with an unusual survival curve and {count} groups that differ in baseline"
    if not model.changes_with_time:
        count, columns = model.n_groups, [found.coding.varying.names[j] for j in other.ratios.changing]
    return f"{count} groups and one effect of {listed(columns)} that changes with time"
