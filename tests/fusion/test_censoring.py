import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter

from risa_torch.fusion.censoring import censoring_weights


@pytest.mark.parametrize(
    ("time", "event", "expected"),
    [
        ([1, 2, 2, 3, 4], [1, 1, 0, 1, 1], [1, 1, 0, 1.5, 1.5]),
        ([1, 2, 3, 3], [1, 1, 1, 0], [1, 1, 1, 0]),
        ([2, 2, 1], [0, 1, 0], [0, 1.5, 0]),
    ],
)
def test_events_leave_the_risk_set_before_tied_censorings(time, event, expected):
    assert censoring_weights(torch.tensor(event), torch.tensor(time)).tolist() == pytest.approx(expected)


@given(st.lists(st.tuples(st.integers(1, 8) | st.floats(0.1, 9), st.booleans()), min_size=1, max_size=40))
def test_weights_are_n_times_the_kaplan_meier_jumps(rows):
    time, event = np.array([row[0] for row in rows], float), np.array([row[1] for row in rows])
    curve = KaplanMeierFitter().fit(time, event).survival_function_.iloc[:, 0]
    jumps = -curve.diff()
    expected = [
        len(time) * jumps[t] / (event & (time == t)).sum() if e else 0
        for t, e in zip(time, event, strict=True)
    ]
    np.testing.assert_allclose(
        censoring_weights(torch.tensor(event), torch.tensor(time)), expected, atol=1e-9
    )


def test_a_batch_equals_its_rows(rng):
    event, time = rng(4, 30) > 0, rng(4, 30).round()
    singly = torch.stack([censoring_weights(e, t) for e, t in zip(event, time, strict=True)])
    assert torch.equal(censoring_weights(event, time), singly)
