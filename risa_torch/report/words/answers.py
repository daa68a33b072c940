"""The three answers with which a summary opens: does it work, does it differ, and how sure is that?"""

import math
from typing import NamedTuple

from risa_torch.inference.modifiers import LEVEL
from risa_torch.model.average import INCIDENCE, Interaction
from risa_torch.report.findings import Findings
from risa_torch.report.formats import in_series, p_is
from risa_torch.report.overall import ByHazard, Overall, Panel
from risa_torch.report.shown_effects import HAZARD
from risa_torch.report.terms import listed, when
from risa_torch.report.words import caveats

_CLEAR = 0.01  # a p-value that is more than "some evidence"


class Result(NamedTuple):
    """One figure for all subjects."""

    name: str
    value: str
    limits: str = ""
    note: str = ""

    def __str__(self) -> str:
        limits = f" (95% interval {self.limits})" * bool(self.limits)
        return f"{self.name}: {self.value}{limits}{f'; {self.note}' * bool(self.note)}."


def results(one: ByHazard) -> list[Result]:
    """The hazard ratio and any absolute gains."""
    coding, found = one.column.coding, []
    if one.hazard:
        (title, (row, *_), *_), p = one.panel(HAZARD), one.hazard.log_rank.p
        figures = (row.number(row.estimate), row.limits()) if row.is_known else (row.text, "")
        test = "unadjusted " * bool(coding.common.names and not one.is_unadjusted) + "log-rank"
        found.append(Result(title, *figures, f"{test} {p_is(p)}" * (not math.isnan(p))))
        if own := one.further_adjusted:
            found.append(Result(f"{title}, further adjusted", own.number(own.estimate), own.limits()))
    if not isinstance(one, Overall):
        return found
    horizon, is_incidence = when(one.found.horizon, coding), INCIDENCE in one.stated
    names = {"survival": f"No event by {horizon}", "rmst": f"Mean event-free time up to {horizon}"}
    names[INCIDENCE] = f"Cumulative incidence by {horizon}"
    for scale in one.stated:
        name, row, unit, shares = names[scale], one.panel(scale).rows[0], coding.time_unit or "", []
        if scale != "rmst":
            arms, unit = (one.shown.incidence_arms or one.shown.arms)[::-1], "points"
            ends = (float(arm.curve.survival[-1]) for arm in arms)
            shares = [f"{1 - end if is_incidence else end:.{row.decimals}%}" for end in ends]
        known = Result(name, f"{row.signed} {unit}".strip(), row.limits("+"), " against ".join(shares))
        found.append(Result(name, row.text) if math.isnan(row.estimate) else known)
    return found


def risk(one: ByHazard) -> str:
    """What the stated figures say together. The mean time alone gives no more than some evidence."""
    rows = {scale: one.panel(scale).rows[0] for scale in (*[HAZARD] * bool(one.hazard), *one.stated)}
    rows |= {HAZARD: one.further_adjusted} if one.further_adjusted else {}
    rows = {scale: row for scale, row in rows.items() if row.is_known}
    is_less = {scale: row.estimate < (scale == HAZARD) for scale, row in rows.items() if row.p <= LEVEL}
    if not (shown := {less == (scale in (HAZARD, INCIDENCE)) for scale, less in is_less.items()}):
        return "no clear difference in risk" if rows else "the risks cannot be compared"
    if len(shown) > 1:
        return "the measures point opposite ways"
    p = [row.p for scale, row in rows.items() if scale != "rmst"] or [1]
    is_clear = min(p) <= _CLEAR or max(p) <= LEVEL
    return f"{'some evidence of a ' * (not is_clear)}{'lower' if shown.pop() else 'higher'} risk of the event"


def overall_effects(found: Findings) -> list[str]:
    """Each comparison's verdict and figures, and then how to read them."""
    said = ([f"{one.title}: {risk(one)}.", *map(str, results(one))] for one in found.comparisons)
    return [*(line for lines in said for line in lines), *basis(found)] if found.comparisons else []


def basis(found: Findings) -> list[str]:
    """What the overall figures rest on."""
    each, model = found.comparisons, found.model
    said = [caveats.reading(found), *map(caveats.adjustment, each), *caveats.other_control(found)]
    if any(one.further_adjusted for one in each):
        said.append("Prefer the further adjusted ratio, which allows for curves or products too.")
    if len({own.note.partition("against")[2] for one in found.overall for own in results(one)} - {""}) > 1:
        said.append("Each comparison is adjusted to its own two arms, so the control's figure varies.")
    if names := [one.column.name for one in each if one.column.name in (model.changing_columns or ())]:
        said.append(
            f"Since {listed(names)} changes during follow-up, there are no arms to compare from the start."
        )
    tests = {one.column.arms[1]: one.hazard.proportional_hazards.p for one in each if one.hazard}
    if changing := [arm for arm, p in tests.items() if p <= LEVEL]:
        which = f"for {in_series(changing)}" if len(tests) > 1 else f"({p_is(*tests.values())})"
        said.append(f"Hazards are not proportional {which}, so the hazard ratio is an average over time.")
    return list(dict.fromkeys(filter(None, said)))


def differs(found: Findings) -> str:
    """Whether the effect differs between subjects, by all that was examined."""
    model, test = found.model, found.test
    is_searched = found.could_show_groups and not found.objection
    of_ratios = [test.p_value if test else 1, *found.interacting.values()]
    p = min([*of_ratios, *found.differing.values()])
    of_ratios += [
        own.p for own, *_ in _tests(found) if own.scale == HAZARD and own.covariate in found.differing
    ]
    is_undecided = is_searched and model.alternative is not None and not model.doubts_baselines
    in_model = is_searched and not is_undecided and model.flags["effect_differs"]
    is_doubtful = model.settings["selection"] == "mbic" or "spread" in model.diagnostics.warnings
    if p <= _CLEAR or (in_model and not (model.by_test or model.graded_by or is_doubtful)):
        return "Yes, it appears to" + ("" if in_model or min(of_ratios) <= LEVEL else ", in absolute terms")
    if p <= LEVEL or found.differing or in_model or is_undecided:
        return "Perhaps"
    if not (is_searched or test or _tests(found)):
        return "Not known"
    return "No clear sign of it" + ", except with time" * bool(model.changing and is_searched)


def _tests(found: Findings) -> list[tuple[Interaction, Panel, ByHazard]]:
    """Those of the named covariates that could be made."""
    panels = ((panel, one) for one in found.comparisons for panel in one.panels(*one.stated))
    return [(test, *own) for own in panels for test in own[0].tests.values() if not math.isnan(test.p)]


def named_subgroups(found: Findings) -> str:
    """The covariate of ``by`` that stands out most, if any does."""
    if not (tests := _tests(found)):
        is_named = any(one.levels for one in found.comparisons)
        return "The named subgroups cannot be compared, for lack of events or of an arm." * is_named
    test, panel, one = min(tests, key=lambda own: own[0].p)
    if test.p > LEVEL:
        names = dict.fromkeys(own.covariate for own, *_ in tests)
        among = in_series(names) if len(names) <= 6 else "any named covariate"
        return f"No test of interaction is significant for {among}."
    pairs = [pair for pair in zip(panel.rows[1:], one.levels, strict=True) if pair[0].is_known]
    own = sorted((row.estimate, level.words) for row, level in pairs if level.covariate == test.covariate)
    low, high = (f"{panel.rows[0].number(estimate)} with {words}" for estimate, words in (own[0], own[-1]))
    arm, count = f" for {one.column.arms[1]}" * (len(found.comparisons) > 1), len(panel.tests)
    adjusted = f"; {p_is(test.p_adjusted)} after allowing for {count} tests" * (count > 1)
    text = f"{panel.title}{arm}: {low}, and {high} ({p_is(test.p)}{adjusted})."
    if test.p_adjusted > LEVEL:
        return f"{text} Chance could explain that."
    is_relative = one.hazard and one.panel(HAZARD).tests[test.covariate].p <= LEVEL
    return text + " An absolute difference can vary with the baseline risk alone." * (not is_relative)


def disagreements(found: Findings) -> list[str]:
    return [
        f"The model's own average effect of {one.column.arms[1]} lies outside the limits of the overall "
        "figures, which assume less. Prefer those, and distrust the model's ratios and predictions."
        for one in found.overall
        if one.found.disagrees and not found.objection
    ]
