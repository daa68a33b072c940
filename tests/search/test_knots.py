"""Where the knots of a transformation of time are placed."""

import numpy as np
import pytest
import torch

from risa_torch.data.kaplan_meier import KaplanMeier
from risa_torch.data.survival import check_data
from risa_torch.search.knots import transformations


def jumps(time):
    """The times at which the richest transformation has three knots close together."""
    data = check_data(np.arange(len(time)) % 2, None, np.ones(len(time)), time)
    knots = torch.tensor(transformations(data, KaplanMeier(data.event, data.time), ["hazards"])[-1].knots)
    assert (knots.diff() > 0).all()
    return knots[1:-1][knots[2:] - knots[:-2] < 1e-3].exp().tolist()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("factor", [0.1, 10])
def test_a_jump_in_the_hazard_gets_knots(seed, factor):
    due = np.random.default_rng(seed).exponential(size=3000)
    time = 20 * (np.minimum(due, 0.5) + factor * np.maximum(due - 0.5, 0))
    assert jumps(time) == pytest.approx([10], rel=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_a_smooth_hazard_gets_none(seed):
    rng = np.random.default_rng(seed)
    for time in (rng.weibull(0.6, 3000), rng.lognormal(size=3000), np.ceil(300 * rng.weibull(2, 3000))):
        assert not jumps(time)
