"""What passes for data and is not: a total for a subject, 9999 for a time, the time for a covariate."""

import math
import re
from contextlib import suppress
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from risa_torch.coding.coding import Coding
from risa_torch.coding.outcome import Outcome
from risa_torch.coding.times import Times, cutoff_remedy
from risa_torch.columns import dates
from risa_torch.columns.column import Columns
from risa_torch.errors import InputError
from risa_torch.reading.notation import MISSING, cell_text, is_number, to_number
from risa_torch.table_spec import TableSpec

_TOTAL = re.compile(r"(\w+ ){0,2}((sub-?)?totals?|sum(me)?|gesamt\w*|mean|average|all)\W*", re.IGNORECASE)
_VALUE = re.compile(r"[-+−]?[.,]?\d|[A-Za-z]{3,9}\.? \d")  # how a time or a date begins
_CODE = re.compile(r"99+[78]?(\.9+)?|888+|10000+")
_LONG = pd.Timedelta(days=1827)  # five years
_BEYOND_STUDIES = 5000  # nearly 14 years, in days
_EVIDENCE = 10  # rows, or distinct values, that make a pattern
_EVENTS = 400  # are enough to show that a covariate is the time


def find_non_subjects(table: Columns, spec: TableSpec) -> dict[int, str]:
    """The refusal of each row of units or of totals, by position."""
    if len(frame := table.frame) < _EVIDENCE:
        return {}
    time, found = table[next(iter(spec.outcome_columns.values()))], {}

    def lacks_time(place: int) -> bool:
        return not _VALUE.match(cell_text(time.cells.iloc[place]))

    first, second = ([cell_text(cell) for cell in frame.iloc[place]] for place in (0, 1))
    units = [a for a, b in zip(first, second, strict=True) if _VALUE.match(b) and _is_word(a)]
    if len(units) > sum(map(is_number, first)) and lacks_time(0):
        found[0] = f"units, such as {units[0]!r}"
    columns = [frame.index.to_series(), *(column for _, column in frame.items())]
    for place, column in product(range(-5, 0), columns):
        if _TOTAL.fullmatch(label := str(column.iloc[place])):
            # The word can also be a level, as of a total gastrectomy, so the outcome must be odd too.
            is_odd = lacks_time(place)
            is_odd |= spec.event_col is not None and _is_alone(table[spec.event_col].cells, place)
            times = (time.cells if time.is_numeric else time.texts.map(to_number)).astype(float)
            above = times.iloc[:place].sum()  # twice the total, if there are subtotals
            if (is_odd and _is_alone(column, place)) or 0.49 * above < times.iloc[place]:
                found[place] = f"a summary, {label!r}"
    return {k: f"Row {frame.index[k]} holds {what}, and no subject. Delete it." for k, what in found.items()}


def _is_word(text: str) -> bool:
    return text.casefold() not in MISSING and not _VALUE.match(text)


def _is_alone(column: pd.Series, place: int) -> bool:
    return column.isin([column.iloc[place]]).sum() == 1


def refuse_placeholders(table: Columns, spec: TableSpec, seen: Outcome, times: Times) -> None:
    """Refuse ends such as 9999 or 2099-12-31, unless a cut-off says when follow-up ended."""
    ends, known = table[spec.duration_col], ~np.isnan(times.end)
    if times.dates:
        ends = ends[known]
        far = _far_dates(times.dates[0], times.dates[1], seen.event[known]) & (spec.cutoff is None)
    else:
        far = _far_times(seen) & (spec.cutoff is None) | _filled_times(seen)
    dates.refuse_placeholders(ends, far, cutoff_remedy(spec))


def _far_times(seen: Outcome) -> np.ndarray:
    """Which times stand for "never": a code that the others do not lead up to, or censoring far beyond them.

    That includes the days until 2099-12-31, which differ from row to row.
    """
    time, distinct = seen.time, np.unique(seen.time)
    if len(distinct) < 3:
        return np.zeros(len(time), dtype=bool)
    if _CODE.fullmatch(cell_text(distinct[-1])):
        far, before = time == distinct[-1], distinct[-2]
        stretch = before - distinct[-_EVIDENCE - 2 :][0] if far.sum() > 2 else before
        return far & (distinct[-1] - before > stretch)
    earlier, later = distinct[:-1], distinct[1:]
    is_round = (later % 500 == 0) & (later > 10 * earlier)  # as 365 or 730, a real end, is not
    leaps = later[is_round | (later >= np.maximum(5 * earlier, _BEYOND_STUDIES))]
    far = time >= (leaps[-1] if len(leaps) else np.inf)
    return far & (far.sum() > 2 and not seen.event[far].any())


def _filled_times(seen: Outcome) -> np.ndarray:
    """The censored rows, if they all have 0 or one code, and events come after it."""
    censored = seen.time[~seen.event]
    is_filled = len(censored) >= _EVIDENCE and censored.min() == (fill := censored.max()) < seen.time.max()
    return ~seen.event & bool(is_filled and (fill == 0 or (fill > 99 and _CODE.fullmatch(cell_text(fill)))))


def _far_dates(starts: pd.DatetimeIndex, ends: pd.DatetimeIndex, event: np.ndarray) -> np.ndarray:
    """Which ends stand for "not yet": those that are still to come, or that come long after all other dates.

    Simulated or shifted data may lie in the future, but then so do some of their starts or events.
    """
    tomorrow = pd.Timestamp.now("UTC") + dates.DAY
    if (future := np.asarray(ends > tomorrow)).any() and starts.max() < tomorrow and not event[future].any():
        return future
    distinct = ends.union(starts).unique().sort_values()
    for last, first in pairwise(distinct[1:][-4:]):
        longest = _LONG if first > tomorrow else max(2 * _LONG, last - distinct[0])
        if first > starts.max() and first - last > longest:
            return np.asarray(ends >= first)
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
