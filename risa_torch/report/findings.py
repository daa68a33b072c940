"""A fit in plain words, shared by the printed summary and the report."""

import math
import textwrap
from collections.abc import Sequence

import pandas as pd

from risa_torch.errors import name_rows
from risa_torch.model import RISAModel

LOWER, UPPER = "exp(coef) lower 95%", "exp(coef) upper 95%"


def figure(value: float) -> str:
    """A number to about three digits, with no exponent in the usual range."""
    if math.isnan(value):
        return "n/a"
    if 1 <= value < 1.1:  # A ratio per year of age, say, has all its meaning in the later digits.
        return f"{value:.3f}"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:#.3g}".rstrip(".")


def headline(model: RISAModel) -> str:
    """How many groups, and whether the data or the user decided."""
    count = model.n_groups_
    if model.n_groups is not None:
        return f"{count} group{'s' if count > 1 else ''}, as requested"
    return "One group: no evidence of hidden subgroups" if count == 1 else f"The data point to {count} groups"


def sample_size(model: RISAModel, dropped: Sequence[object]) -> str:
    """The subjects that were used, and those that were not."""
    censored = 1 - model.n_events_ / model.n_subjects_
    text = f"{model.n_subjects_:,} subjects, {model.n_events_:,} events ({censored:.0%} censored)."
    if len(dropped):
        text += f" Dropped {len(dropped):,} with missing values: {name_rows(list(dropped))}."
    return text


def _effect(name: str, row: pd.Series) -> str:
    estimate = f"{figure(row['exp(coef)'])} (95% interval {figure(row[LOWER])} to {figure(row[UPPER])})"
    if name == "Intercept":
        return f"the baseline time is {estimate}"
    column, marker, level = name.partition("[T.")
    change = f"{column} = {level[:-1]}" if marker and ":" not in name else f"each unit of {name}"
    return f"{change} multiplies the time to the event by {estimate}"


def effects(model: RISAModel) -> list[str]:
    """One sentence for each group."""
    summary, sentences = model.summary, []
    for k, share in enumerate(model.proportions_.tolist()):
        rows = summary[summary.index.get_level_values(0) == f"group {k}"]
        who = "All subjects" if model.n_groups_ == 1 else f"Group {k}, about {share:.0%} of subjects"
        sentences.append(f"{who}: {'; '.join(_effect(name, row) for (_, name), row in rows.iterrows())}.")
    return sentences


def cautions(model: RISAModel) -> list[str]:
    """The model's warnings, and notes on the subjects whose group cannot be known."""
    notes = list(model.diagnostics_.warnings.values())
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


def summary_text(model: RISAModel, dropped: Sequence[object], decimals: int) -> str:
    """The finding, its warnings and the coefficient table."""

    def paragraph(text: str) -> str:
        return textwrap.fill(text, 100, subsequent_indent="  ")

    shown = ["coef", "se(coef)", "exp(coef)", LOWER, UPPER, "p"]
    table = model.summary[shown].rename(columns={LOWER: "lower 95%", UPPER: "upper 95%"})
    least = 10.0**-decimals
    formatters = {"p": lambda p: f"<{least:.{decimals}f}" if p < least else f"{p:.{decimals}f}"}
    blocks = [
        [f"{headline(model)}.", sample_size(model, dropped)],
        effects(model),
        [f"Warning: {note}" for note in cautions(model)],
    ]
    parts = ["\n".join(map(paragraph, block)) for block in blocks if block]
    parts.append(table.to_string(float_format=f"{{:.{decimals}f}}".format, formatters=formatters, na_rep=""))
    parts.append("For group and common effects, exp(coef) is a time ratio; lower and upper bound it.")
    return "\n\n".join(parts)
