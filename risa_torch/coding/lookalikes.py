"""What passes for data and is not: a total for a subject, 9999 for a time, the time for a covariate."""

import math
import re
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from risa_torch.coding.coding import Coding
from risa_torch.coding.outcome import Outcome
from risa_torch.coding.times import Times, cutoff_remedy
from risa_torch.columns import dates
from risa_torch.columns.column import Column, Columns, rows_where
from risa_torch.errors import InputError
from risa_torch.reading.notation import MISSING, cell_text, is_number, to_number
from risa_torch.table_spec import TableSpec

_TOTAL = re.compile(r"(\w+ ){0,2}((sub-?)?totals?|sum(me)?|gesamt\w*|mean|average|all)\W*", re.IGNORECASE)
_VALUE = re.compile(r"[-+−]?[.,]?\d|[A-Za-z]{3,9}\.? \d")  # how a time or a date begins
_CODE = re.compile(r"99+[78]?(\.9+)?|888+|10000+")
_LONG = pd.Timedelta(days=1827)  # five years
_EVIDENCE = 10  # rows, or distinct values, that make a pattern
_EVENTS = 400  # are enough to show that a covariate is the time


def find_non_subjects(table: Columns, spec: TableSpec) -> dict[int, str]:
    """The refusal of each row of units or of totals, by position."""
    if len(frame := table.frame) < _EVIDENCE:
        return {}
    first, second = ([cell_text(cell) for cell in frame.iloc[place]] for place in (0, 1))
    units = [a for a, b in zip(first, second, strict=True) if _VALUE.match(b) and _is_word(a)]
    found = {0: f"units, such as {units[0]!r}"} if len(units) > sum(map(is_number, first)) else {}
    columns = [frame.index.to_series(), *(column for _, column in frame.items())]
    for place, column in product(range(-5, 0), columns):
        if _TOTAL.fullmatch(label := str(column.iloc[place])):
            # The word can also be a level, as of a total gastrectomy, so the outcome must be odd too.
            time = table[next(iter(spec.outcome_columns.values()))].cells.map(cell_text)
            is_odd = not _VALUE.match(time.iloc[place])
            is_odd |= spec.event_col is not None and _is_alone(table[spec.event_col].cells, place)
            above = time.iloc[:place].map(to_number).sum()  # twice the total, if there are subtotals
            if (is_odd and _is_alone(column, place)) or 0.49 * above < to_number(time.iloc[place]):
                found[place] = f"a summary, {label!r}"
    return {k: f"Row {frame.index[k]} holds {what}, and no subject. Delete it." for k, what in found.items()}


def _is_word(text: str) -> bool:
    return text.casefold() not in MISSING and not _VALUE.match(text)


def _is_alone(column: pd.Series, place: int) -> bool:
    return column.isin([column.iloc[place]]).sum() == 1


def refuse_placeholders(table: Columns, spec: TableSpec, seen: Outcome, times: Times) -> None:
    """Refuse ends such as 9999 or 2099-12-31, unless a cut-off says when follow-up ended."""
    ends, remedy = table[spec.duration_col], cutoff_remedy(spec)
    if not times.dates:
        _refuse_placeholder_times(ends, seen, spec.cutoff is not None, remedy)
    elif spec.cutoff is None:
        dates.refuse_placeholders(ends[~np.isnan(times.end)], _find_placeholder_dates(*times.dates), remedy)


def _refuse_placeholder_times(column: Column, seen: Outcome, has_cutoff: bool, remedy: str) -> None:
    """Refuse a time such as 9999 that stands for "never". Other times lead up to a real end of study."""
    time, distinct, censored = seen.time, np.unique(seen.time), seen.time[~seen.event]
    if len(distinct) < 3:
        return
    top, before = distinct[-1], distinct[-2]
    is_shared, stretch = (time == top).sum() > 2, before - distinct[-_EVIDENCE - 2 :][0]
    if _CODE.fullmatch(cell_text(top)):
        is_placeholder = top - before > (stretch if is_shared else before)
    else:
        is_placeholder = is_shared and top > 10 * before and not seen.event[time == top].any()
    is_placeholder &= not has_cutoff
    if not is_placeholder and len(censored) >= _EVIDENCE and censored.min() == censored.max() < top:
        top = censored[0]
        is_placeholder = top == 0 or bool(_CODE.fullmatch(cell_text(top)) and top > 99)
    if is_placeholder:
        raise InputError(
            f"Column {column.name!r} has {top:g} in {rows_where(column, time == top)}, which looks like a "
            f"placeholder and not a time that was observed. {remedy}"
        )


def _find_placeholder_dates(starts: pd.DatetimeIndex, ends: pd.DatetimeIndex) -> np.ndarray:
    """Which ends, such as 2099-12-31, come long after all other dates and so stand for "not yet"."""
    distinct = ends.union(starts).unique().sort_values()
    for place in range(max(len(distinct) - 3, 2), len(distinct)):
        first, last, far = distinct[place], distinct[place - 1], np.asarray(ends >= distinct[place])
        is_suspect = first.year >= 2099 or (far.sum() > 2 and len(distinct) > _EVIDENCE)
        if first > starts.max() and first - last > (
            _LONG if is_suspect else max(2 * _LONG, last - distinct[0])
        ):
            return far
    return np.zeros(len(ends), dtype=bool)


def refuse_time_as_covariate(table: Columns, coding: Coding, seen: Outcome, coded: dict[str, Any]) -> None:
    """Only events are compared, since among censored rows the date of entry can fix the time."""
    rows, found = np.flatnonzero(seen.event)[:: seen.event.sum() // _EVENTS + 1], {}
    for name in coding.covariate_columns:
        with suppress(InputError):
            found[name] = table[name][rows].numbers_or_nan()
    for key, names in coding.names.items():
        found |= {name: coded[key][rows, j] for j, name in enumerate(names) if name not in found}
    for name, values in found.items():
        part = seen.rows(rows[known := np.isfinite(values)])
        if _is_the_time(values[known], part.time, part.entry):
            raise InputError(
                f"{name!r} is the time itself, in another unit or rounded, and so is part of the outcome. "
                "Remove it from the formulas."
            )


def _gamma(first: np.ndarray, second: np.ndarray) -> float:
    """Goodman and Kruskal's rank correlation, which ties do not lower."""
    signs = np.sign(first[:, None] - first) * np.sign(second[:, None] - second)
    return float(signs.sum() / max(np.abs(signs).sum(), 1))


def _is_the_time(values: np.ndarray, time: np.ndarray, entry: np.ndarray | None) -> bool:
    """Whether a covariate is the time in another unit or on another scale, however rounded."""
    for column in (values, time):  # Their order must be no matter of chance.
        sizes = np.unique(column, return_counts=True)[1]
        if len(sizes) < 3 or math.lgamma(len(time) + 1) - sum(map(math.lgamma, sizes + 1)) < 20:
            return False
    gamma = abs(_gamma(values, time))
    if gamma < 1 and (gamma < 0.98 or abs(np.corrcoef(values, time)[0, 1]) < 0.99):
        return False
    if entry is not None and abs(_gamma(values, entry)) >= gamma:  # as for an age at entry
        return False
    levels = pd.Series(time).groupby(values).agg(["min", "max"]).sort_values(["min", "max"])
    # Rounding cuts the times into bands that touch. A few strong doses leave gaps between them.
    begins = levels["min"].to_numpy()[1:]
    gaps = begins - levels["max"].to_numpy()[:-1]
    touch = gaps <= np.maximum(begins / 10, 1.01 * np.diff(np.unique(time)).min())
    return len(levels) >= _EVIDENCE or bool(touch.mean() >= 0.5)
