"""Spans of time in days: timedeltas, and the distance between two columns of dates."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from risa_torch.columns.column import Column, rows_where
from risa_torch.errors import InputError
from risa_torch.reading.names import quote
from risa_torch.reading.notation import cell_text
from risa_torch.table_spec import spelt

DAY = pd.Timedelta(days=1)
_FAR = pd.Timestamp("2260-01-01")  # stands for the later years, which pandas cannot hold

_CLOCK = r"(?:[ T]\d\d?:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d\d?{_CLOCK}|\d{{8}}")
_NAMED_MONTH = re.compile(
    rf"(?:\d\d?[-/. ]*[A-Za-z]{{3,9}}[-/., ]*|[A-Za-z]{{3,9}}\.? \d\d?,? )\d{{4}}{_CLOCK}"
)
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.](\d\d?)[-/.]\d{{4}}{_CLOCK}")
_YEAR = re.compile(r"(?<!\d)(?:\d{4}(?!\d)|9999)|9999$")
# As pandas, Python and a spreadsheet's [h]:mm:ss write one.
_SPAN = re.compile(r"-?\d+ days?(?:,? \+?\d\d?:\d\d:\d\d(?:\.\d+)?)?|\d+:\d\d:\d\d(?:\.\d+)?")
_SERIAL = re.compile(r"\d{5}(?:\.\d+)?")
_SERIAL_REMEDY = (
    "They look like a spreadsheet's serial dates. Give those cells a date format, and save again."
)


def cutoff_remedy() -> str:
    return f"If those subjects are still followed, give the date of the data with {spelt('cutoff')}."


def _format_remedy() -> str:
    return f"Write dates as 2024-01-31, or fit with their format in {spelt('date_format')}, such as %d/%m/%Y."


def span_in_days(column: Column) -> np.ndarray | None:
    """A complete column of timedeltas, or of their text such as "12 days", in days. None for any other."""
    if column.is_numeric or (cells := column.cells).dtype.kind == "M":
        return None
    if cells.dtype.kind != "m" and pd.api.types.infer_dtype(cells) != "timedelta":
        if not all(map(_SPAN.fullmatch, column.distinct)):
            return None
        cells = column.texts.astype(object)
    return (pd.to_timedelta(cells) / DAY).to_numpy(dtype=float)


def as_date(value: object, date_format: str | None, what: str) -> pd.Timestamp:
    """One date that the user has typed."""
    try:
        return as_dates([Column(pd.Series([cell_text(value)], name=what))], date_format)[0][0]
    except InputError:
        raise InputError(
            f"{what} is {value!r}, which is no date or not a clear one. Write it as 2024-01-31."
        ) from None


def as_dates(
    columns: Sequence[Column], date_format: str | None, *, allow_far: bool = False
) -> list[pd.DatetimeIndex]:
    """Complete columns of dates, all read with day and month in the same order.

    A year such as 9999 is refused, or with ``allow_far`` is read as one that is merely far off.
    """
    read = [column.cells if column.cells.dtype.kind == "M" else column.texts for column in columns]
    zoned = {column.dt.tz is not None: column.name for column in read if column.dtype.kind == "M"}
    if len(zoned) > 1:
        first, second = zoned.values()
        raise InputError(f"Only one of {first!r} and {second!r} has a time zone. Give both one, or neither.")
    day_first = date_format is None and _is_day_first([column for column in read if column.dtype.kind != "M"])
    found = [_as_dates(column, date_format, day_first=day_first).as_unit("us") for column in read]
    for column, own in zip(columns, found, strict=True):
        refuse_placeholders(column, (own.year >= _FAR.year) & (not allow_far), cutoff_remedy())
    return found


def refuse_placeholders(column: Column, far: np.ndarray, remedy: str) -> None:
    if far.any():
        raise InputError(
            f"Column {column.name!r} has {cell_text(column.cells[far].iloc[0])!r} in "
            f"{rows_where(column, far)}, which looks like a placeholder and not a time that was observed. "
            f"{remedy}"
        )


def _within_range(year: re.Match[str]) -> str:
    return str(min(int(year[0]), _FAR.year)).zfill(4)


def _is_day_first(columns: Sequence[pd.Series]) -> bool:
    """The order of dates such as 01/02/2024, which only a number above 12 in one of the places can show."""
    found = [m for column in columns for text in column.cat.categories if (m := _YEAR_LAST.fullmatch(text))]
    day_first, month_first = (next((m[0] for m in found if int(m[place]) > 12), None) for place in (1, 2))
    names = quote([column.name for column in columns])
    if day_first and month_first:
        raise InputError(
            f"The dates in {names} have the day first in {day_first!r} and the month first in "
            f"{month_first!r}. Write them all alike, best as 2024-01-31."
        )
    twofold = next((m[0] for m in found if int(m[1]) != int(m[2])), None)
    if twofold and not day_first and not month_first:
        raise InputError(
            f"The dates in {names}, such as {twofold!r}, may have day or month first. {_format_remedy()}"
        )
    return bool(day_first)


def _as_dates(column: pd.Series, date_format: str | None, *, day_first: bool) -> pd.DatetimeIndex:
    if column.dtype.kind == "M" or not len(column):
        typed = pd.DatetimeIndex(pd.to_datetime(column, utc=True))
        return typed.where(typed.year < _FAR.year, _FAR.tz_localize("UTC"))
    texts, codes = column.cat.categories, column.cat.codes.to_numpy()
    year_first, named, year_last = (
        np.array([bool(form.fullmatch(text)) for text in texts])
        for form in (_YEAR_FIRST, _NAMED_MONTH, _YEAR_LAST)
    )
    if year_first.any() and year_last.any():
        raise InputError(
            f"Column {column.name!r} mixes dates such as {texts[year_first][0]!r} and "
            f"{texts[year_last][0]!r}. A spreadsheet does that when it swaps day and month where it can. "
            "Check them, and write them all alike."
        )

    def parse(written: pd.Index) -> pd.DatetimeIndex:
        options = {"errors": "coerce", "utc": True}
        if date_format is None:
            return pd.to_datetime(
                written.where(year_first | named | year_last),
                format="ISO8601" if year_first.all() else "mixed",
                dayfirst=day_first and not year_first.any(),
                **options,
            )
        try:
            return pd.to_datetime(written, format=date_format, **options)
        except (ValueError, TypeError, re.error) as error:
            raise InputError(
                f"The date format {date_format!r} is unusable ({error}). Try %d/%m/%Y."
            ) from None

    dates = parse(texts)
    if date_format is not None and dates.isna().all() and year_first.all():
        return _as_dates(column, None, day_first=False)  # The format is for another column, or another file.
    if dates.isna().any():
        nearer = texts.map(lambda text: _YEAR.sub(_within_range, text, count=1))
        dates = parse(texts.where(dates.notna(), nearer))
    if len(bad := texts[dates.isna()]):
        raise InputError(
            f"Column {column.name!r} should hold dates{f' as {date_format}' if date_format else ''}, but has "
            f"{quote(bad, 3)} in {rows_where(column, dates.isna()[codes])}. "
            f"{_SERIAL_REMEDY if _SERIAL.fullmatch(bad[0]) else _format_remedy()}"
        )
    return dates[codes]
