import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from risa_torch.errors import InputError
from risa_torch.formulas.where import select_rows

FRAME = pd.DataFrame(
    {
        "PARAMCD": ["OS", "PFS", " OS", "a&b"],
        "age": [17, 40, np.nan, 65],
        "dose mg": ["1,5", "2", "", "3,25"],
        "flag": ["Y", "", "Y", "N"],
        "start": ["2020-01-31", "2021-06-01", "", "2019-12-31"],
    }
)


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("PARAMCD == 'OS'", [0, 2]),
        ('paramcd = "os"', [0, 2]),
        ("PARAMCD == 'a&b'", [3]),
        ("PARAMCD == 'OS' & age < 18 | age == 65", [0, 3]),
        ("18 <= age < 65", [1]),
        ("age != 40", [0, 2, 3]),
        ("age == ''", [2]),
        ("age > -1 and PARAMCD not in ['PFS', 'a&b']", [0]),
        ("`dose mg` >= 2", [1, 3]),
        ("not flag", [1, 3]),
        ("age > dose_mg", [0, 1, 3]),
        ("start >= '2020-01-01'", [0, 1]),
    ],
)
def test_conditions(condition, rows):
    assert np.flatnonzero(select_rows(FRAME, condition)).tolist() == rows


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ("PARAMCD == 'OSS'", "no value 'OSS'. Did you mean 'OS'"),
        ("PARAMCD == OS", "no column 'OS'"),
        ("age > 99", "No row meets"),
        ("age", "cannot be read"),
        ("print('x') == 1", "cannot be read"),
        ("PARAMCD > 3", "should hold numbers"),
    ],
)
def test_refusals(condition, words):
    with pytest.raises(InputError, match=words):
        select_rows(FRAME, condition)


def test_another_spelling_of_the_value_must_be_named_too():
    frame = pd.DataFrame({"p": ["OS", "os", "O.S.", "PFS"]})
    with pytest.raises(InputError, match=r"'O\.S\.', 'os' in rows 1, 2, which may mean 'OS'"):
        select_rows(frame, "p == 'OS'")
    assert select_rows(frame, "p in ['OS', 'os'] and p != 'O.S.'").tolist() == [True, True, False, False]


def test_a_failed_cell_neither_meets_nor_fails_a_condition():
    with pytest.raises(InputError, match="error cells such as #REF!"):
        select_rows(pd.DataFrame({"age": [20, "#REF!"]}), "age >= 18")


@given(
    st.lists(st.sampled_from([*FRAME, "==", "<", "in", "not", "&", "(", ")", "[1]", "'OS'", "''", "40", "`"]))
)
def test_any_text_selects_rows_or_is_refused_clearly(words):
    try:
        assert select_rows(FRAME, " ".join(words)).shape == (4,)
    except InputError as error:
        assert "df.query" in str(error)
