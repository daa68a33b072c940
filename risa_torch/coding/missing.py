"""Which rows lack a value that is needed, and whether dropping them is harmless."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from risa_torch.coding.coding import Coding
from risa_torch.coding.outcome import Outcome
from risa_torch.coding.times import check_ends, cutoff_remedy, find_open, read_times
from risa_torch.columns.column import Columns, rows_where
from risa_torch.errors import InputError, RISAWarning, name_rows
from risa_torch.table_spec import spelt

# The ratio between dropped and kept rows, and its z statistic, that call for a warning.
_GROSS, _SURE = 2.0, 3.0


def drop_remedy(drop_missing: bool) -> str | None:
    return None if drop_missing else f"Fill them in, or drop those rows with {spelt('drop_missing')}."


def complete_rows(
    table: Columns, coding: Coding, *, outcome: bool, remedy: str | None, also: Sequence[Any] = ()
) -> np.ndarray:
    """Which rows have every value needed. Given a ``remedy``, any other row is an error."""
    if not len(table):
        raise InputError("The table has no rows. Give it one for each subject.")
    spec, fillable = coding.spec, {table[name].name for name in coding.fillable}
    spared = fillable if spec.impute_missing else set()
    covariates = [name for name in coding.covariate_columns if table[name].name not in spared]
    needed = [table[name] for name in [*spec.outcome_columns.values()] * outcome + [*covariates, *also]]
    levels = {table[name].name: known for name, known in coding.levels.items()}
    gaps = {column.name: column.missing(levels.get(column.name, ())) for column in needed}
    followed, are_many = _allow_open_ends(table, coding, gaps) if outcome else (False, False)
    complete = ~np.any([np.zeros(len(table), dtype=bool), *gaps.values()], axis=0)
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    found = [column.unread_causes(gaps[column.name]) for column in needed if column.name in gaps]
    causes = list(dict.fromkeys(cause for column in found for cause in column))
    if are_many or not complete.any() or (remedy and gaps):
        advice = remedy if complete.any() else "No row is complete: fill them in or use other columns."
        if are_many:
            advice = f"{cutoff_remedy(spec)} Dropping them would bias every result."
        elif followed and spec.origin_col is not None:
            advice = f"{cutoff_remedy(spec)} Otherwise: {advice}"
        elif not coding.varying.names and gaps.keys() <= fillable:
            advice = f"{advice} In a randomised trial, {spelt('impute_missing')} can keep them."
        places = "; ".join(f"{name!r} in {rows_where(table, gap)}" for name, gap in gaps.items())
        remedies = causes if all(found) else [*causes, str(advice)]
        raise InputError(f"Values are missing: {places}. {' '.join(remedies)}")
    for cause in causes:
        warnings.warn(cause, RISAWarning, stacklevel=5)
    return complete


def _allow_open_ends(table: Columns, coding: Coding, gaps: dict[Any, np.ndarray]) -> tuple[bool, bool]:
    """Take out of ``gaps`` the empty ends to which a cut-off or a lower bound gives a meaning.

    Without either, return whether some subjects seem to be still followed, having no end and no event, and
    whether they are too many for gaps at random, which events would have too.
    """
    spec, ends = coding.spec, table[coding.spec.duration_col]
    has_value, event, competing = coding.stated(table)
    empty, ended = ends.missing(), event | competing
    if spec.lower_col is None and spec.cutoff is None:
        followed = empty & ~ended
        followed &= has_value if spec.origin_col is None else ~table[spec.origin_col].missing()
        at_random = 0.1 + 3 * empty[ended].sum() / max(ended.sum(), 1)
        return bool(followed.any()), bool(followed.sum() >= 5 and followed[~ended].mean() > at_random)
    other = spec.event_col if spec.lower_col is None else spec.lower_col
    pair = [ends] if other is None else [ends, table[other]]
    for column in pair:
        column.refuse_unread()
    if spec.lower_col is None:
        gaps |= {column.name: gaps[column.name] & (ended | ~empty) for column in pair}
    else:  # One empty bound is an open one.
        gaps[ends.name] = gaps[pair[1].name] = find_open(ends) & gaps[pair[1].name]
    return False, False


def announce_dropped(rows: pd.Index) -> None:
    if len(rows):
        note = f"Dropped {len(rows):,} with missing values: {name_rows(list(rows))}."
        warnings.warn(note, RISAWarning, stacklevel=3)


def check_dropped(dropped: Columns, kept: Outcome, coding: Coding) -> None:
    """Dropping rows is harmless only if their outcomes are like the others'."""
    spec, differences = replace(coding.spec, entry_col=None, cutoff=None), []
    known, event, _ = coding.stated(dropped)
    if known.any() and _shares_differ(event[known], kept.event):
        differences.append(f"{event[known].mean():.0%} have the event, against {kept.event.mean():.0%}")
    if spec.lower_col is None and len(timed := dropped.rows(~dropped[spec.duration_col].missing())):
        with suppress(InputError):  # The dropped rows need not be clean.
            check_ends(timed, spec, times := read_times(timed, spec, coding.in_days))
            if _times_differ(times.end, kept.time):
                differences.append(
                    f"the median time is {np.median(times.end):.3g}, against {np.median(kept.time):.3g}"
                )
    if differences:
        warnings.warn(
            f"The {len(dropped):,} dropped rows differ from the rest: {', and '.join(differences)}. Dropping "
            "them may bias every result. Find out why their values are missing.",
            RISAWarning,
            stacklevel=5,
        )


def _shares_differ(first: np.ndarray, second: np.ndarray) -> bool:
    """In the share with the event, or in the share without."""
    low, high = sorted([first.mean(), second.mean()])
    pooled = (first.sum() + second.sum()) / (len(first) + len(second))
    error = math.sqrt(pooled * (1 - pooled) * (1 / len(first) + 1 / len(second)))
    return bool(high - low > _SURE * error and (high > _GROSS * low or 1 - low > _GROSS * (1 - high)))


def _times_differ(first: np.ndarray, second: np.ndarray) -> bool:
    """In their medians, and by Wilcoxon's rank-sum test."""
    ranks = pd.Series(np.concatenate([first, second])).rank(pct=True).to_numpy()
    gap = abs(ranks[: len(first)].mean() - ranks[len(first) :].mean())
    low, high = sorted([np.median(first), np.median(second)])
    return bool(high > _GROSS * low and gap > _SURE * math.sqrt((1 / len(first) + 1 / len(second)) / 12))
