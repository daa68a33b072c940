import itertools

import numpy as np
import pytest
import torch
from torchsurv.metrics.brier_score import BrierScore

from experiments.trust.__main__ import main
from experiments.trust.prediction import brier_score, compare, measure_prediction, real, simulated


def test_the_study_prints_its_table(capsys):
    main(seed=2, replications=2, only="85/15", workers=1)
    assert "| 85/15 split | 1.000 |" in capsys.readouterr().out


def test_the_study_of_heaps_prints_its_table(capsys):
    main(seed=2, replications=1, only="filled in", workers=1)
    assert "| filled in | 0.0% | 0.0% | 0.0% |" in capsys.readouterr().out


def test_membership_covariates_beat_every_aft_model_where_they_matter():
    scores = measure_prediction("simulated", 2, 0)
    assert scores["concordance"].idxmax() == scores["brier"].idxmin() == "ours"


def test_on_real_data_with_one_group_they_cost_nothing():
    concordance = compare(itertools.islice(real("gbsg2", [2, 0]), 1))["concordance"]
    assert concordance["ours"] > concordance.drop("ours").max() - 0.01


def test_the_brier_score_equals_torchsurvs():
    from torchsurv.stats.ipcw import get_ipcw

    _, test = next(simulated([0], n=400))
    event, time = torch.tensor(test["event"].to_numpy()), torch.tensor(test["time"].to_numpy()).float()
    times, survival = torch.tensor([1.0, 3.0]), np.random.default_rng(0).random((200, 2))
    weights = {"weight": get_ipcw(event, time), "weight_new_time": get_ipcw(event, time, times)}
    expected = BrierScore()(torch.tensor(survival).float(), event, time, new_time=times, **weights).mean()
    assert brier_score(survival, times.double().numpy(), test) == pytest.approx(expected.item(), abs=1e-5)
