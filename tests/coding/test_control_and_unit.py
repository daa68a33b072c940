"""The options that name the control arm and the unit of time."""

import numpy as np
import pandas as pd
import pytest

from risa_torch import InputError
from risa_torch.coding.coding import Coding
from risa_torch.coding.fitted_rows import read_frame
from risa_torch.table_spec import TableSpec

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"t": RNG.exponential(size=60), "arm": list("abc") * 20, "code": [1, 2] * 30, "age": RNG.normal(size=60)}
)


def coded(frame=FRAME, time="t", **options):
    return read_frame(frame, TableSpec(time, None, **{"varying": "arm"} | options)).coding


@pytest.mark.parametrize(
    ("column", "control", "others"), [("arm", "B", ["a", "c"]), ("code", 2, [1]), ("code", "2", [1])]
)
def test_the_control_is_the_reference_in_every_formula_and_after_saving(column, control, others):
    coding = coded(varying=column, common=f"age + {column}:age", control=control)
    assert coding.varying.names == [f"{column}[T.{level}]" for level in others]
    assert coding.common.names[1:] == [f"{name}:age" for name in coding.varying.names]
    expected = np.column_stack([FRAME[column] == level for level in others])
    assert (Coding.from_dict(coding.as_dict()).covariates(FRAME)["z"] == expected).all()


@pytest.mark.parametrize(
    ("varying", "control", "message"),
    [
        ("arm", "d", "no arm 'd'"),
        ("1", "a", "column of arms"),
        ("age", 0, "column of arms"),
        ("I(code > 1)", 1, "column of arms"),
        ("C(arm, contr.treatment('c'))", "b", "makes 'c' the reference"),
    ],
)
def test_a_control_that_cannot_be_the_reference_is_refused(varying, control, message):
    with pytest.raises(InputError, match=message):
        coded(varying=varying, control=control)


def test_the_unit_is_given_or_comes_from_timedeltas_or_the_columns_name():
    named, spans = FRAME.rename(columns={"t": "Month"}), FRAME.assign(t=pd.to_timedelta(FRAME["t"], "D"))
    assert [coded().time_unit, coded(time_unit="cycles").time_unit] == [None, "cycles"]
    assert [coded(named, "Month").time_unit, coded(spans).time_unit] == ["months", "days"]
    with pytest.raises(InputError, match="count in days"):
        coded(spans, time_unit="months")
    with pytest.raises(InputError, match="give a word"):
        coded(time_unit=30)
