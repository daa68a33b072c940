"""A fit in plain words, shared by the printed summary and the report."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd

from risa_torch.errors import name_rows
from risa_torch.formulas.coding import Coding
from risa_torch.model import RISAModel
from risa_torch.reading.names import quote

LOWER, UPPER = "exp(coef) lower 95%", "exp(coef) upper 95%"


def figure(value: float) -> str:
    """A number to about three digits, with no exponent in the usual range."""
    if math.isnan(value):
        return "n/a"
    if 0.99 <= value < 1.1:  # A ratio per year of age, say, has all its meaning in the later digits.
        return f"{value:.{4 if 0 < abs(value - 1) < 0.005 else 3}f}"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:#.3g}".rstrip(".")


def _amount(value: float) -> str:
    return f"{value:,.10g}" if 1e-4 <= abs(value) < 1e10 else f"{value:g}"


def stated(table: pd.DataFrame, coding: Coding) -> pd.DataFrame:
    """A table of coefficients as it is shown: each for its column's step, or as the baseline that it is.

    The added columns are ``label``, which says so, ``step`` and ``is_baseline``.
    """
    labels, steps, baselines = [], [], []
    for param, name in table.index:
        is_baseline = name in coding.baselines and (param == "common" or param.startswith("group "))
        step = coding.baselines[name] if is_baseline else coding.steps.get(name, 1.0)
        note = " (baseline)" if is_baseline else f" (per {_amount(step)})" if step != 1 else ""
        labels.append(name + note)
        steps.append(step)
        baselines.append(is_baseline or name == "Intercept")
    table = table.assign(label=labels, step=steps, is_baseline=baselines)
    bounds = ["coef lower 95%", "coef upper 95%"]
    table["coef"], table["se(coef)"] = table["coef"] * steps, table["se(coef)"] * np.abs(steps)
    table[bounds] = np.sort(table[bounds].mul(steps, axis=0), axis=1)
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["coef", *bounds]].to_numpy())
    table.loc[table["step"] != 1, ["exp(coef)", LOWER, UPPER]] = ratios[table["step"] != 1]
    return table


def headline(model: RISAModel) -> str:
    """How many groups, and whether the data or the user decided."""
    count = model.n_groups_
    if model.n_groups is not None:
        return f"{count} group{'s' if count > 1 else ''}, as requested"
    return "One group: no evidence of hidden subgroups" if count == 1 else f"The data point to {count} groups"


def sample_size(model: RISAModel, coding: Coding, dropped: Sequence[object]) -> str:
    """The subjects that were used, and those that were not."""
    censored = 1 - model.n_events_ / model.n_subjects_
    text = f"{model.n_subjects_:,} subjects, {model.n_events_:,} events ({censored:.0%} censored)."
    if coding.in_days:
        text += " Times are in days."
    if len(dropped):
        text += f" Dropped {len(dropped):,} with missing values: {name_rows(list(dropped))}."
    return text


def _effect(name: str, row: pd.Series, coding: Coding) -> str:
    estimate = f"{figure(row['exp(coef)'])} (95% interval {figure(row[LOWER])} to {figure(row[UPPER])})"
    if row["is_baseline"]:
        where = f" where {name} = {_amount(row['step'])}" if len(coding.baselines) > 1 else ""
        return f"the baseline time{where} is {estimate}"
    column, marker, level = name.partition("[T.")
    step = "unit of" if row["step"] == 1 else f"step of {_amount(row['step'])} in"
    change = f"{column} = {level[:-1]}" if marker and ":" not in name else f"each {step} {name}"
    return f"{change} multiplies the time to the event by {estimate}"


def effects(model: RISAModel, coding: Coding) -> list[str]:
    """One sentence for each group."""
    summary, sentences = stated(model.summary, coding), []
    for k, share in enumerate(model.proportions_.tolist()):
        rows = summary[summary.index.get_level_values(0) == f"group {k}"]
        who = "All subjects" if model.n_groups_ == 1 else f"Group {k}, about {share:.0%} of subjects"
        clauses = (_effect(name, row, coding) for (_, name), row in rows.iterrows())
        sentences.append(f"{who}: {'; '.join(clauses)}.")
    return sentences


def baseline_notes(coding: Coding) -> list[str]:
    """A warning if columns stand in for the intercept, since their coefficients look like effects."""
    names = list(coding.baselines)
    if len(names) == 1:
        return [
            f"{names[0]!r} is {_amount(coding.baselines[names[0]])} for every subject, so it has no effect "
            "to estimate. Its coefficient gives the baseline time, not a time ratio. Write 1 in its place if "
            "that is meant, or include subjects with other values."
        ]
    note = (
        f"{quote(names)} together make a constant, as a full set of dummies does, so their coefficients "
        "give baseline times, not time ratios. For ratios, leave one of them out."
    )
    return [note] if names else []


def cautions(model: RISAModel, coding: Coding) -> list[str]:
    """The model's warnings, and notes on the subjects whose group cannot be known."""
    notes = [*baseline_notes(coding), *model.diagnostics_.warnings.values()]
    unknown = model.diagnostics_.n_uninformative
    if unknown and model.n_groups_ > 1:
        notes.append(
            f"For {unknown:,} subjects every varying covariate is 0 or at its reference level, so their "
            "outcomes say nothing about their group. They are marked as not informative."
        )
    censored = model.n_subjects_ - model.n_events_
    if censored and model.n_groups_ > 1 and model.selection == "mbic":
        notes.append(
            f"The modified BIC gives the {censored:,} censored subjects no weight, so their groups are "
            "arbitrary and distort the groups' shares. Selection by likelihood uses every subject."
        )
    return notes


def summary_text(model: RISAModel, coding: Coding, dropped: Sequence[object], decimals: int) -> str:
    """The finding, its warnings and the coefficient table."""

    def paragraph(text: str) -> str:
        return textwrap.fill(text, 100, subsequent_indent="  ")

    shown = ["coef", "se(coef)", "exp(coef)", LOWER, UPPER, "p"]
    table = stated(model.summary, coding).droplevel(1).set_index("label", append=True)
    table = table[shown].rename(columns={LOWER: "lower 95%", UPPER: "upper 95%"})
    table.index.names = model.summary.index.names
    least = 10.0**-decimals

    def number(value: float) -> str:
        """Significant digits, where the decimals would show nothing or too much."""
        is_extreme = 0 < abs(value) < least / 2 or abs(value) >= 1e9
        return f"{value:.1e}" if is_extreme else f"{value:.{decimals}f}"

    formatters = {"p": lambda p: f"<{least:.{decimals}f}" if p < least else f"{p:.{decimals}f}"}
    blocks = [
        [f"{headline(model)}.", sample_size(model, coding, dropped)],
        effects(model, coding),
        [f"Warning: {note}" for note in cautions(model, coding)],
    ]
    parts = ["\n".join(map(paragraph, block)) for block in blocks if block]
    parts.append(table.to_string(float_format=number, formatters=formatters, na_rep=""))
    parts.append("For group and common effects, exp(coef) is a time ratio; lower and upper bound it.")
    if coding.baselines:
        parts[-1] += "\nFor a baseline it is the time itself."
    return "\n\n".join(parts)
