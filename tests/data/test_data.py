import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from risa_torch import InputError, RISAModel
from risa_torch.data.survival import check_data


@pytest.fixture
def inputs(sample):
    return dict(zip(("z", "x", "event", "time"), sample.inputs, strict=True))


def put(values, row, value):
    values = values.double().clone()
    values[row] = value
    return values


def beside(x, *columns):
    return torch.column_stack([x, *columns])


FAULTS = {
    "NaN": (lambda d: {"x": put(d["x"], 7, torch.nan)}, r"x is NaN or infinite in row 7\. Drop"),
    "infinity": (lambda d: {"z": put(d["z"], [3, 9], torch.inf)}, "z is NaN or infinite in rows 3, 9"),
    "NaN event": (lambda d: {"event": put(d["event"], 2, torch.nan)}, "event is NaN or infinite in row 2"),
    "masked": (lambda d: {"z": np.ma.masked_array(d["z"][:, 0], np.arange(200) == 4)}, "z is NaN .* row 4"),
    "pandas NA": (lambda d: {"z": pd.array([pd.NA, *range(199)], dtype="Int64")}, "z is"),
    "negative time": (lambda d: {"time": put(d["time"], 5, -1)}, "time is negative in row 5"),
    "log times": (
        lambda d: {"time": d["time"].log()},
        "more. Pass times from the origin, not their logarithms",
    ),
    "one time": (lambda d: {"time": torch.ones(200)}, "time is the same for every event"),
    "codes 1/2": (lambda d: {"event": d["event"] + 1}, "event is neither 0 nor 1 in rows"),
    "swapped": (lambda d: {"event": d["time"], "time": d["event"]}, "event and time look swapped"),
    "lengths": (lambda d: {"x": d["x"][1:]}, "differ in length .*x has 199"),
    "devices": (lambda d: {"x": d["x"].to("meta")}, "different devices .*x on meta"),
    "no events": (lambda d: {"event": torch.zeros(200)}, "no events"),
    "few events": (lambda d: {"event": torch.arange(200) < 3}, "3 events.*fewer events than parameters"),
    "no rows": (lambda d: {name: value[:0] for name, value in d.items()}, "no events"),
    "no z": (lambda d: {"z": None}, "z is missing"),
    "text": (lambda d: {"z": ["1"] * 200}, "z is not an array of numbers"),
    "complex": (lambda d: {"z": d["z"] * 1j}, "z is complex"),
    "3-d": (lambda d: {"x": d["x"][:, :, None]}, r"x has shape \(200, 2, 1\)"),
    "collinear": (
        lambda d: {"x": beside(d["x"], d["z"][:, 0] - 2 * d["x"][:, 1]).float()},
        "x column 'x2' is collinear with z column 'z0', x column 'x1'. Drop it",
    ),
    "two constants": (lambda d: {"x": beside(d["x"], torch.ones(200, 2) * 0.1)}, "x column 'x3' is constant"),
    "zeros": (lambda d: {"z": torch.zeros(200)}, "z column 'z0' is constant at zero"),
    "constant w": (lambda d: {"w": torch.ones(200)}, "w column 'w0' is constant"),
    "names": (lambda d: {"names": {"x": ["age"]}}, "give 2"),
}


@pytest.mark.parametrize("make", [RISAModel, RISAModel.published])
@pytest.mark.parametrize("fault", FAULTS)
def test_bad_input_names_the_argument_the_rows_and_the_remedy(make, fault, inputs):
    change, message = FAULTS[fault]
    with pytest.raises(InputError, match=message):
        make().fit(**{**inputs, **change(inputs)})


def test_the_modified_bic_refuses_an_arm_without_events(inputs):
    z = beside(inputs["z"], ~inputs["event"] & (inputs["z"][:, 0] > 0))
    with pytest.raises(InputError, match="'z1' is constant at zero among the subjects with an event"):
        RISAModel.published().fit(**inputs | {"z": z})


def test_an_intercept_is_added_only_where_none_is_spanned(inputs):
    dummy, ones = inputs["z"][:, 0] > 0, torch.ones(200)
    changes = [
        {},
        {"z": ones},
        {"x": beside(inputs["x"], 3 * ones)},
        {"x": beside(inputs["x"], dummy, ~dummy)},
    ]
    added = [check_data(**{**inputs, **change}, fit_intercept=True).intercept for change in changes]
    assert added == [True, False, False, False]


@given(scale=st.integers(-12, 12), shift=st.integers(0, 8))
def test_units_and_offsets_do_not_make_columns_look_collinear(sample, scale, shift):
    x = (sample.x + 10.0**shift) * 10.0**scale
    assert check_data(sample.z, x, sample.event, sample.time, fit_intercept=True).intercept


@pytest.mark.parametrize(
    "setting",
    [
        *({"selection": "bic"}, {"tau": 0}, {"a": 2}, {"lambdas": []}, {"lambdas": [1, -1]}, {"n_groups": 0}),
        *({"max_groups": 2.5}, {"errors": "t99"}, {"tol": -1}, {"max_iter": 0}, {"dtype": torch.int64}),
        *({"seed": -1}, {"standardize": False}, {"device": "abacus"}, {"fit_intercept": "no"}),
    ],
)
def test_a_bad_setting_is_refused_at_once_by_name(setting):
    with pytest.raises(InputError, match=f"^{next(iter(setting))}"):
        RISAModel(**setting)


def test_a_device_without_float64_is_refused_with_the_remedy(sample):
    class LikeMPS(torch.Tensor):
        @classmethod
        def __torch_function__(cls, function, types, args=(), kwargs=None):
            if torch.float64 in (
                *(a for a in args if isinstance(a, torch.dtype)),
                (kwargs or {}).get("dtype"),
            ):
                raise TypeError("the framework doesn't support float64")
            return super().__torch_function__(function, types, args, kwargs)

    with pytest.raises(InputError, match=r"no float64.*device='cpu'"):
        RISAModel().fit(*(value.float().as_subclass(LikeMPS) for value in sample.inputs))
