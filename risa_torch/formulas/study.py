"""The columns that say how a study was run: entry times, intervals, weights, clusters and counts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from risa_torch.data.study import check_total
from risa_torch.errors import InputError
from risa_torch.formulas import dates
from risa_torch.formulas.columns import as_numbers, as_texts, find_missing, holds_dates, rows_where

_INFINITE = {
    sign: re.compile(rf"{mark}(inf|infinity|∞)", re.IGNORECASE) for sign, mark in ((1, r"\+?"), (-1, "[-−]"))
}


@dataclass(frozen=True)
class Outcome:
    """What was seen of each subject. The fields are ``RISAModel``'s arguments of the same names."""

    event: np.ndarray
    time: np.ndarray
    entry: np.ndarray | None = None
    lower: np.ndarray | None = None  # at least ``entry``, and ``time`` for a censored row
    competing: np.ndarray | None = None

    def rows(self, index: np.ndarray) -> Self:
        return replace(self, **{name: part[index] for name, part in vars(self).items() if part is not None})


def refuse(column: pd.Series, bad: np.ndarray, fault: str, remedy: str) -> None:
    if bad.any():
        raise InputError(f"Column {column.name!r} {fault} in {rows_where(column, bad)}. {remedy}")


def find_open(bound: pd.Series) -> np.ndarray:
    """Which cells set no bound, being empty or infinite."""
    return find_missing(bound) | _find_infinite(bound, 1)


def _find_infinite(bound: pd.Series, sign: int) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(bound):
        return bound.to_numpy(dtype=float, na_value=np.nan) == sign * np.inf
    if bound.dtype.kind in "mM":
        return np.zeros(len(bound), dtype=bool)
    texts, pattern = as_texts(bound), _INFINITE[sign]
    return texts.isin([text for text in texts.cat.categories if pattern.fullmatch(text)]).to_numpy()


def as_times(
    columns: Sequence[pd.Series],
    origin: pd.Series | None,
    date_format: str | None,
    *,
    allow_far: bool = False,
) -> list[np.ndarray]:
    """Columns as times, with NaN where a cell is open.

    In all but the first, minus infinity and a date before its origin count as 0.
    """
    times = np.full((len(columns), len(columns[0])), np.nan)
    for time, column in zip(times[1:], columns[1:], strict=True):
        time[_find_infinite(column, -1)] = 0
    given = [~find_open(column) & np.isnan(time) for column, time in zip(columns, times, strict=True)]
    filled = [column[rows] for column, rows in zip(columns, given, strict=True)]
    if origin is None:
        values = [_plain_times(column) for column in filled]
    else:
        start, *ends = dates.as_dates([origin, *filled], date_format, allow_far=allow_far)
        values = [((end - start[rows]) / dates.DAY).to_numpy() for end, rows in zip(ends, given, strict=True)]
    for time, rows, part in zip(times, given, values, strict=True):
        time[rows] = part
    return [times[0], *times[1:].clip(min=0)]


def _plain_times(column: pd.Series) -> np.ndarray:
    if not len(column):
        return np.zeros(0)
    if holds_dates(column):
        raise InputError(f"Column {column.name!r} holds dates. {dates.ORIGIN_REMEDY}")
    values = dates.span_in_days(column)
    values = as_numbers(column) if values is None else values
    refuse(column, values < 0, "is negative", "Count every time from the same origin, at 0.")
    return values


def between(
    columns: Sequence[pd.Series], upper: np.ndarray, lower: np.ndarray, event: np.ndarray | None
) -> Outcome:
    """The outcome from the bounds in the two ``columns``, upper first. An open upper bound is censoring."""
    top, bottom = columns
    is_open = np.isnan(upper)
    event = ~is_open if event is None else event
    remedy = "Give the time by which it had happened, or mark the row as censored."
    refuse(top, event & is_open, "is empty or infinite for an event", remedy)
    remedy = "The lower bound is the last time without the event. Are the two swapped?"
    refuse(bottom, event & (lower > upper), f"is after {top.name!r}", remedy)
    time = np.where(event, upper, np.fmax(upper, lower))
    remedy = "Such a subject was never seen after time 0: remove those rows."
    refuse(top, ~((time > 0) | (event & (time == 0))), f"and {bottom.name!r} hold no positive time", remedy)
    return Outcome(event, time, lower=np.where(event, np.nan_to_num(lower), time))


def entering(outcome: Outcome, column: pd.Series, entry: np.ndarray) -> Outcome:
    """The outcome of subjects who came under observation at ``entry``."""
    late = ~(entry <= outcome.time) | ((entry == outcome.time) & outcome.event & (entry > 0))
    remedy = "Count both from the same origin, and remove subjects who were never at risk under observation."
    refuse(column, late, "is not before the subject's time", remedy)
    lower = None if outcome.lower is None else np.maximum(outcome.lower, entry)
    return replace(outcome, entry=entry, lower=lower)


def as_weights(column: pd.Series) -> np.ndarray:
    """A complete column as positive weights."""
    weights = as_numbers(column)
    refuse(column, weights <= 0, "is zero or negative", "Remove the rows that should have no weight.")
    return weights


def as_counts(column: pd.Series) -> np.ndarray:
    """A complete column as numbers of subjects, from 0 up."""
    counts = as_numbers(column)
    remedy = (
        "Give each row's number of subjects. For sampling weights use --weights (weights_col= in Python)."
    )
    refuse(column, (counts < 0) | (counts % 1 != 0), "is not a whole number from 0 up", remedy)
    if not counts.any():
        raise InputError(f"Column {column.name!r} is 0 in every row. {remedy}")
    check_total(counts.sum())
    return counts.astype(np.int64)


def as_clusters(column: pd.Series) -> np.ndarray:
    """A complete column of labels as whole numbers."""
    labels = column if pd.api.types.is_numeric_dtype(column) else as_texts(column)
    numbers, distinct = pd.factorize(labels)
    if len(distinct) == 1:
        raise InputError(
            f"The cluster column {column.name!r} has one value only, which leaves no independent replicate. "
            "Name the column that tells the clusters apart."
        )
    return numbers
