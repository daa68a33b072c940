"""The fitted data in words: who was used, how they were observed, and what that makes of the figures."""

from collections.abc import Sequence

from risa_torch.errors import name_rows
from risa_torch.formulas.coding import Coding
from risa_torch.model import RISAModel
from risa_torch.reading.cells import cell_text
from risa_torch.reading.names import quote
from risa_torch.report.shown import in_series


def sample_size(
    model: RISAModel, coding: Coding, dropped: Sequence[object], *, with_rows: bool = True
) -> str:
    """The subjects that were used, how they were observed, and those that were not used."""
    censored = 1 - model.n_events_ / model.n_subjects_
    rows = "subjects" if coding.cluster_col is None else "rows"
    rows = rows if coding.n_distinct is None else f"rows of {coding.n_distinct:,} subjects"
    ended = "censored or with a competing event" if coding.competing_codes else "censored"
    text = f"{model.n_subjects_:,} {rows}, {model.n_events_:,} events ({censored:.0%} {ended})."
    if coding.competing_codes:
        text += f" The event is {quote([code for code, is_event in coding.event_codes.items() if is_event])}."
    if coding.counts_col is not None:
        text += f" The column {coding.counts_col} gives each row's number of subjects."
    if coding.in_days:
        text += " Times are in days."
    if coding.cutoff is not None:
        text += f" Follow-up ends {'at time' if coding.origin_col is None else 'on'} {coding.cutoff}."
    if coding.lower_col is not None:
        text += f" Events lie between {coding.lower_col} and {coding.duration_col}."
    if coding.entry_col is not None:
        text += f" Subjects are at risk from {coding.entry_col}; a model's shares are those at time 0."
    if coding.weights_col is not None:
        text += f" Estimates and shares, but not these counts, are weighted by {coding.weights_col}."
    if coding.cluster_col is not None:
        text += f" The intervals allow for clustering by {coding.cluster_col}."
    if len(dropped):
        text += f" Dropped {len(dropped):,} with missing values{f': {name_rows(list(dropped))}' * with_rows}."
    return text + _filled(coding)


def _filled(coding: Coding) -> str:
    fills = [
        f"{name} for {one.count:,} (with {cell_text(one.value)})"
        for name, one in coding.fills.items()
        if one.count
    ]
    if not fills:
        return ""
    text = f" Missing values were filled in: {in_series(fills)}."
    return text + " Outside a randomised trial, that can leave confounding." * (not coding.randomised)


def about_other_endings(coding: Coding) -> list[str]:
    """What the model's survival means, where follow-up can end in other ways than by censoring."""
    if coding.competing_codes:
        return [
            "The model is cause-specific: it describes the rate of the event among subjects still at risk, "
            f"and counts {quote(coding.competing_codes)} as censored. Its times, groups and survival are as "
            "if that could not happen. The chance of the event in practice is the cumulative incidence."
        ]
    if len(others := coding.other_endings) > 1:
        return [
            f"The values {quote(others)} all count as censored. If one of them rules the event out, the "
            "times and survival here are as if it could not happen, and 1 − survival overstates the chance "
            "of the event."
        ]
    return []
