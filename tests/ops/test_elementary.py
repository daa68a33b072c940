import numpy as np
import pytest

from risa_torch.ops.elementary import exponentiate, log1p, take_log
from risa_torch.ops.linking import entry
from risa_torch.ops.primitives import Floats

SPECIAL = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 5e-324, 2.0**-1022, 1.7e308, -1.7e308]
NEAR_ZERO = np.geomspace(1e-300, 0.999, 2001)


@entry
def apply(which: int, values: Floats, out: Floats, count: int) -> None:
    for i in range(count):
        out[i] = values[i]
    if which == 0:
        exponentiate(out, count)
    elif which == 1:
        take_log(out, count)
    else:
        log1p(out, values, count)


@pytest.mark.parametrize(
    "which, function, values",
    [
        (0, np.exp, np.r_[SPECIAL, np.linspace(-750, 715, 20_001), NEAR_ZERO, -NEAR_ZERO]),
        (
            1,
            np.log,
            np.r_[SPECIAL, np.geomspace(1e-320, 1e308, 20_001), np.linspace(0.5, 2, 2001), 1 + NEAR_ZERO],
        ),
        (2, np.log1p, np.r_[0.0, NEAR_ZERO, -NEAR_ZERO, np.linspace(-0.99, 9, 2001)]),
    ],
)
def test_the_vectorised_functions_equal_numpy_over_their_whole_range(which, function, values):
    out = np.empty_like(values)
    apply(which, values, out, len(values))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(out, function(values), rtol=7e-16, atol=5e-324)


@pytest.mark.parametrize("values", [np.ones(4, dtype=np.float32), np.ones(8)[::2]])
def test_an_entry_refuses_an_array_that_its_pointer_would_misread(values):
    with pytest.raises(TypeError, match="values must be a C-contiguous array of float64"):
        apply(0, values, np.empty(4), 4)


def test_an_entry_takes_read_only_and_empty_arrays():
    values, out = np.zeros(3), np.empty(3)
    values.flags.writeable = False
    apply(0, values, out, 3)
    apply(0, np.empty(0), np.empty(0), 0)
    assert out.tolist() == [1, 1, 1]
