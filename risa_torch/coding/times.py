"""A table's columns of times, whether they hold numbers, timedeltas or dates."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from risa_torch.columns import dates
from risa_torch.columns.column import Column, Columns
from risa_torch.errors import InputError
from risa_torch.reading.notation import cell_text, to_number
from risa_torch.table_spec import TableSpec, spelt

UNIT_REMEDY = "The model was fitted to plain numbers, whose unit it does not know: pass numbers in that unit."
_CORRECT = "Correct or remove those rows."
_INFINITE = {
    sign: re.compile(rf"{mark}(inf|infinity|∞)", re.IGNORECASE) for sign, mark in ((1, r"\+?"), (-1, "[-−]"))
}


@dataclass(frozen=True)
class Times:
    """Each row's times from its origin, with NaN where a cell is open."""

    end: np.ndarray
    lower: np.ndarray | None
    entry: np.ndarray | None
    cutoff: np.ndarray | None
    in_days: bool  # whether they came from dates or timedeltas
    dates: list[pd.DatetimeIndex]  # if there are origins: those, and then the ends that are not open


def read_times(table: Columns, spec: TableSpec, in_days: bool | None = None) -> Times:
    """Timedeltas serve only if the times are ``in_days``, which by default the ends decide.

    In a lower bound or an entry, minus infinity and a date before its origin count as 0.
    """
    names = {"end": spec.duration_col, "lower": spec.lower_col, "entry": spec.entry_col}
    times, given, filled = {}, {}, {}
    for key, column in ((key, table[name]) for key, name in names.items() if name is not None):
        times[key] = np.where(_find_infinite(column, -1) & (key != "end"), 0.0, np.nan)
        given[key] = ~find_open(column) & np.isnan(times[key])
        filled[key] = column[given[key]]
    cutoff, days = None, []
    if spec.origin_col is not None:
        columns = [table[spec.origin_col], *filled.values()]
        days = dates.as_dates(columns, spec.date_format, allow_far=spec.cutoff is not None)
        for (key, rows), ends in zip(given.items(), days[1:], strict=True):
            times[key][rows] = (ends - days[0][rows]) / dates.DAY
        if spec.cutoff is not None:
            cutoff = ((pd.Timestamp(spec.cutoff, tz="UTC") - days[0]) / dates.DAY).to_numpy()
    else:
        for key, column in ((key, column) for key, column in filled.items() if len(column)):
            spans = dates.span_in_days(column)
            in_days = key == "end" and spans is not None if in_days is None else in_days
            if spans is not None and not in_days:
                raise InputError(f"Column {column.name!r} holds timedeltas. {UNIT_REMEDY}")
            times[key][given[key]] = _plain_times(column, spans)
        cutoff = None if spec.cutoff is None else np.full(len(table), float(spec.cutoff))
    lower, entry = (times[key].clip(min=0) if key in times else None for key in ("lower", "entry"))
    return Times(times["end"], lower, entry, cutoff, bool(in_days or days), days[:2])


def check_ends(table: Columns, spec: TableSpec, times: Times) -> None:
    """Refuse ends that are no times of follow-up, where they are not the bounds of intervals."""
    column, end = table[spec.duration_col], times.end
    column.refuse(end < 0, f"has a date before that in {spec.origin_col!r}", _CORRECT)
    if spec.cutoff is None:
        column.refuse(np.isnan(end), "is infinite", _CORRECT)
    is_plain = spec.origin_col is None and spec.entry_col is None and spec.cutoff is None
    if is_plain and end.min() == 0 and end.max() == 1 and np.isin(end, (0, 1)).all():
        raise InputError(f"The time column {column.name!r} holds only 0 and 1. Are time and event swapped?")


def read_cutoff(spec: TableSpec) -> str | None:
    """The cut-off as a date such as 2024-01-31, or without an origin as a number."""
    if spec.cutoff is None:
        return None
    if spec.origin_col is not None:
        return str(dates.as_date(spec.cutoff, spec.date_format, "The cut-off").date())
    if not 0 < (time := to_number(cell_text(spec.cutoff))) < np.inf:
        raise InputError(
            f"The cut-off is {spec.cutoff!r}, which is no positive time. If it is a date, the times must be "
            f"dates too. {_origin_remedy()}"
        )
    return cell_text(time)


def cutoff_remedy(spec: TableSpec) -> str:
    """What to do about subjects who have no true end."""
    if spec.lower_col is not None:
        return "Leave the upper bound empty where the event was never seen."
    if spec.origin_col is not None:
        return dates.cutoff_remedy()
    return (
        "Give each subject's last time without the event. If all were followed equally long, name that time "
        f"with {spelt('cutoff')}."
    )


def _origin_remedy() -> str:
    return f"Name the column of dates from which they count with {spelt('origin_col')}."


def find_open(bound: Column) -> np.ndarray:
    """Which cells set no bound, being empty or infinite."""
    return bound.missing() | _find_infinite(bound, 1)


def _find_infinite(bound: Column, sign: int) -> np.ndarray:
    if bound.is_numeric:
        return bound.cells.to_numpy(dtype=float, na_value=np.nan) == sign * np.inf
    if bound.is_temporal:
        return np.zeros(len(bound), dtype=bool)
    return bound.texts.isin(list(filter(_INFINITE[sign].fullmatch, bound.distinct))).to_numpy()


def _plain_times(column: Column, spans: np.ndarray | None) -> np.ndarray:
    if column.holds_dates:
        raise InputError(f"The time column {column.name!r} holds dates. {_origin_remedy()}")
    values = column.numbers() if spans is None else spans
    remedy = "Give the time from the origin, not its logarithm, and correct or remove those rows."
    column.refuse(values < 0, "is negative", remedy)
    return values
