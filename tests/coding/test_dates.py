"""Dates and timedeltas give days, and a date with two readings gives an error."""

import datetime as dt

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from risa_torch.errors import InputError
from tests.coding.read import as_durations

FORMS = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y-%m-%dT00:00:00Z", "%d%b%Y", "%d %B %Y", "%b %d, %Y"]
TWOFOLD = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m-%d-%Y 00:00"]


def days(start, end, date_format=None):
    return as_durations(pd.Series(end, name="end"), pd.Series(start, name="start"), date_format).tolist()


@pytest.mark.parametrize("form", FORMS + TWOFOLD)
@given(
    st.lists(st.tuples(st.dates(dt.date(1950, 1, 1), dt.date(2050, 1, 1)), st.integers(1, 999)), min_size=1)
)
def test_dates_give_the_true_days_or_ask_for_their_format(form, rows):
    starts, ends = [start for start, _ in rows], [start + dt.timedelta(span) for start, span in rows]
    written = [[date.strftime(form) for date in column] for column in (starts, ends)]
    assert days(*written, form) == [span for _, span in rows]
    dates = starts + ends
    if form in TWOFOLD and all(d.day <= 12 for d in dates) and any(d.day != d.month for d in dates):
        with pytest.raises(InputError, match=r"day or month first.*date_format="):
            days(*written)
    else:
        assert days(*written) == [span for _, span in rows]


def test_typed_dates_go_with_written_ones_and_count_hours():
    assert days([dt.date(2024, 2, 28)], pd.to_datetime(["2024-03-01 12:00"])) == [2.5]
    assert days(["2024-02-01"], ["03/02/2024"], "%d/%m/%Y") == [2]
    assert days([20240201.0], ["13/02/2024"]) == [12]


@pytest.mark.parametrize(
    ("end", "message"),
    [
        (["13/02/2024", "02/13/2024"], "day first in '13/02/2024' and the month first"),
        (["2024-01-02", "13/02/2024"], "swaps day and month"),
        (["13/02/24", "14/02/24"], "should hold dates.*rows 0, 1"),
        (["2024-02-01", "2024-02-30"], "'2024-02-30' in row 1"),
        (["Feb 2024", "ongoing"], "should hold dates.*rows 0, 1"),
        ([45000, 45001.5], "'45000', '45001.5' in rows 0, 1.*serial dates"),
        (["2024-02-01", "2023-12-31"], "before that in 'start' in row 1"),
        (pd.to_datetime(["2024-02-01"] * 2, utc=True), "time zone"),
    ],
)
def test_doubtful_dates_are_refused_with_the_cause(end, message):
    with pytest.raises(InputError, match=message):
        days(pd.to_datetime(["2024-01-01"] * 2), end)


SPANS = [dt.timedelta(1.5), dt.timedelta(20)]


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(SPANS),
        pd.Series(SPANS, dtype="timedelta64[s]"),
        pd.Series(SPANS, dtype="duration[ms][pyarrow]"),
        pd.Series(SPANS, dtype=object),
        pd.Series(["1 days 12:00:00", "20 days"]),
        pd.Series(map(str, SPANS)),
    ],
)
def test_timedeltas_are_days(column):
    assert as_durations(column).tolist() == [1.5, 20]
