"""Dates and spans of time in SAS, SPSS and Stata, which store them as numbers under a display format.

pyreadstat converts only some formats, knows no unit but days for Stata, and wraps a span at 24 hours.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

# The key of ``frame.attrs`` that holds, for each converted column, its ``Clock`` as a tuple.
CLOCKS = "clocks"


class Clock(NamedTuple):
    """What the stored numbers count."""

    epoch: str | None  # None for a span of time
    unit: str  # "ms", "s", "D", "M" for months, or "W" for Stata's 52 weeks a year
    step: int = 1


_SAS_DATES = (
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|WORDDAT[EX]|WEEKDAT[EX]|JULIAN"
    r"|[BE]8601DA|IS8601DA|NLDATE(L|M|S|W|YM[LMS]?|YQ[LMS]?)?|[A-Z]{3}DF(DD|DE|MY|WDX|WKX)|YYWEEK[UVW]|WEEK[UVW]"
)
_SAS_MOMENTS = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YYQC)|([BE]|IS)8601(D[NTXZ]|LX)|NLDATM[LMSWZ]?"
    r"|[A-Z]{3}DFDT"
)
_FORMATS = {
    "SAS": {
        rf"({_SAS_DATES})[\d.]*": Clock("1960-01-01", "D"),
        rf"({_SAS_MOMENTS})[\d.]*": Clock("1960-01-01", "s"),
        r"(TIME|TIMEAMPM|TOD|HHMM|([BE]|IS)8601TM)[\d.]*": Clock(None, "s"),
    },
    "SPSS": {
        r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*": Clock("1582-10-14", "s"),
        r"D?TIME[\d.]*": Clock(None, "s"),
    },
    "Stata": {
        r"%-?t[cC][hH]{1,2}:MM(:SS)?": Clock(None, "ms"),
        r"%-?t[cC].*": Clock("1960-01-01", "ms"),
        r"%-?t?d.*": Clock("1960-01-01", "D"),
        r"%-?tw.*": Clock("1960-01-01", "W"),
        r"%-?tm.*": Clock("1960-01-01", "M"),
        r"%-?tq.*": Clock("1960-01-01", "M", 3),
        r"%-?th.*": Clock("1960-01-01", "M", 6),
        r"%-?ty.*": Clock("0000-01-01", "M", 12),
    },
}
_MILLISECONDS = {"ms": 1, "s": 1000, "D": 86_400_000}
_YEARS = 10_000  # from the epoch; a larger number is no date


def convert_dates(frame: pd.DataFrame, program: str, formats: dict[str, str | None]) -> None:
    """Turn the columns with such a display format into dates or timedeltas, in place."""
    for name, written in formats.items():
        form = (written or "") if program == "Stata" else (written or "").upper()
        clock = next((one for pattern, one in _FORMATS[program].items() if re.fullmatch(pattern, form)), None)
        if clock is None or not (pd.api.types.is_numeric_dtype(frame[name]) or _holds_numbers(frame[name])):
            continue
        numbers = frame[name].to_numpy(dtype=float, na_value=np.nan)
        if (found := _converted(numbers, clock)) is not None:
            frame[name] = found
            frame.attrs.setdefault(CLOCKS, {})[name] = tuple(clock)


def _holds_numbers(column: pd.Series) -> bool:
    """pyreadstat gives whole numbers with gaps as objects."""
    return pd.api.types.infer_dtype(column) in ("integer", "floating", "mixed-integer-float", "integer-na")


def _converted(numbers: np.ndarray, clock: Clock) -> np.ndarray | None:
    missing, counts = np.isnan(numbers), np.nan_to_num(numbers) * clock.step
    per_year = {"M": 12, "W": 52}.get(clock.unit) or 366 * _MILLISECONDS["D"] / _MILLISECONDS[clock.unit]
    if np.abs(counts).max(initial=0) > _YEARS * per_year:
        return None
    if clock.unit in _MILLISECONDS:
        found = (counts * _MILLISECONDS[clock.unit]).round().astype("timedelta64[ms]")
        found = found if clock.epoch is None else np.datetime64(clock.epoch, "ms") + found
    else:
        whole = np.floor(counts).astype(np.int64)
        months, days = (whole, 0 * whole) if clock.unit == "M" else (whole // 52 * 12, whole % 52 * 7)
        found = (np.datetime64(clock.epoch, "M") + months).astype("datetime64[ms]") + days.astype(
            "timedelta64[D]"
        )
    found[missing] = "NaT"
    return found


def stored_numbers(column: pd.Series) -> np.ndarray | None:
    """The numbers behind a converted column, which serve as a covariate such as the month of entry."""
    if column.dtype.kind not in "mM" or (kept := column.attrs.get(CLOCKS, {}).get(column.name)) is None:
        return None
    clock, values = Clock(*kept), column.to_numpy()
    if clock.unit in _MILLISECONDS:
        since = values if clock.epoch is None else values - np.datetime64(clock.epoch, "ms")
        return since / np.timedelta64(_MILLISECONDS[clock.unit], "ms")
    months = (values.astype("datetime64[M]") - np.datetime64(clock.epoch, "M")).astype(float)
    return (
        months / clock.step
        if clock.unit == "M"
        else months // 12 * 52 + (column.dt.dayofyear.to_numpy() - 1) // 7
    )
