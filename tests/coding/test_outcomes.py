import pandas as pd
import pytest

from risa_torch.coding.events import refuse_unknown
from risa_torch.columns.column import Column
from risa_torch.errors import InputError, RISAWarning
from tests.coding.read import as_durations, as_events


def events(cells, *values):
    return as_events(pd.Series(cells, name="status"), *values).tolist()


@pytest.mark.parametrize(
    "cells", [[1, 0], [1.0, 0.0], [True, False], ["TRUE", "false"], [" Yes", "NO"], ["1,0", "0"]]
)
def test_the_usual_codings_need_no_option(cells):
    assert events(cells) == [True, False]


@pytest.mark.parametrize(("cells", "value"), [([2.0, 1.0], "2"), (["Dead", "alive"], "dead"), ([0, 1], 0)])
def test_a_named_value_marks_the_events(cells, value):
    assert events(cells, value) == [True, False]


@pytest.mark.parametrize("cells", [[1, 2], ["dead", "alive"], [0, 1, 2]])
def test_other_codings_ask_for_the_option(cells):
    with pytest.raises(InputError, match="event_value="):
        events(cells)


def test_a_value_that_never_occurs_is_refused():
    with pytest.raises(InputError, match=r"'died' is not in.*'alive', 'dead'"):
        events(["dead", "alive"], "died")


def test_several_values_taken_for_censoring_are_announced():
    with pytest.warns(RISAWarning, match="'alive', 'lost' all count as censored"):
        assert events(["dead", "lost", "alive"], "dead") == [True, False, False]


def test_a_mistyped_event_is_not_taken_for_censoring():
    cells = ["ded", *["dead", "alive"] * 20]
    with pytest.raises(InputError, match="'ded' in row 0 and 'dead' elsewhere"):
        events(cells, "dead")
    assert sum(events(cells, "dead", "ded")) == 21


@pytest.mark.parametrize(
    "name", ["CNSR", "censored", "os_censor", "Is Censored", "PFS.CNSR", "alive", "os_alive", "is_active"]
)
def test_a_column_named_for_censoring_is_refused_until_a_value_is_named(name, recwarn):
    column = pd.Series([1, 0], name=name)
    assert as_events(column, 0).tolist() == [False, True]
    assert as_events(column, 1)[0] and not recwarn
    for cells in (column, column * 0, column.astype(bool)):
        with pytest.raises(InputError, match=r"probably '(0|false)', with event_value="):
            as_events(cells)


@pytest.mark.parametrize(
    "name", ["cens", "uncensored", "not_censored", "licensor_left", "survival_status", 3]
)
def test_other_names_are_not_questioned(name, recwarn):
    assert as_events(pd.Series([1, 0], name=name))[0] and not recwarn


def test_new_data_in_another_coding_are_not_taken_for_censored():
    with pytest.raises(InputError, match="'1' in row 0"):
        refuse_unknown(Column(pd.Series([1])), {"dead": True, "alive": False})


@pytest.mark.parametrize(("cells", "message"), [([3, 0, -1], "negative in row c"), ([0, 1, 1], "swapped")])
def test_bad_times_are_named_by_the_index(cells, message):
    with pytest.raises(InputError, match=message):
        as_durations(pd.Series(cells, index=list("abc")))


def test_serial_dates_are_no_times():
    with pytest.raises(InputError, match=r"holds dates.*origin_col="):
        as_durations(pd.Series([43749, 44100], name="End date"))
    assert as_durations(pd.Series([43749, 44100], name="miles")).tolist() == [43749, 44100]
