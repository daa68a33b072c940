import numpy as np
import pytest

from experiments.confounding.__main__ import designs
from experiments.confounding.designs import DESIGNS, HORIZON


@pytest.mark.parametrize("name", ["delayed", "waning", "product, randomised"])
def test_the_true_gain_is_that_of_the_simulated_times(name):
    from lifelines import KaplanMeierFitter
    from lifelines.utils import restricted_mean_survival_time

    study = DESIGNS[name].draw(np.random.default_rng(0), 20_000)
    curves = (KaplanMeierFitter().fit(study.time[arm], study.event[arm]) for arm in study.z.T == [[0], [1]])
    low, high = (restricted_mean_survival_time(curve, HORIZON) for curve in curves)
    assert high - low == pytest.approx(study.effects["rmst"].mean(), abs=0.05)


def test_the_study_gives_a_row_for_each_design(monkeypatch):
    monkeypatch.setattr("experiments.confounding.__main__.DESIGNS", ["three arms"])
    blocks = designs(0, 1, 1)
    assert all("| three arms | 1 |" in table for table in blocks.values()) and "nan" not in str(blocks)
