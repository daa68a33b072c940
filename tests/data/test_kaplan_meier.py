import numpy as np
import pytest
import torch
from lifelines import KaplanMeierFitter, NelsonAalenFitter

from risa_torch.data.kaplan_meier import KaplanMeier


def test_the_curve_and_the_hazard_are_those_of_lifelines_under_ties_weights_and_delayed_entry():
    rng = np.random.default_rng(0)
    time, event, weight = rng.integers(1, 12, 80) * 1.0, rng.random(80) < 0.6, rng.integers(1, 4, 80) * 1.0
    entry, times = np.floor(time * rng.random(80)) * (rng.random(80) < 0.5), np.arange(0, 13, 0.5)
    curve = KaplanMeier(*map(torch.tensor, (event, time, weight, entry)))
    theirs = KaplanMeierFitter().fit(time, event, entry=entry, weights=weight).predict(times)
    assert curve(torch.tensor(times)).tolist() == pytest.approx(theirs.tolist())
    theirs = NelsonAalenFitter(nelson_aalen_smoothing=False).fit(time, event, entry=entry, weights=weight)
    assert curve.hazard.sum().item() == pytest.approx(theirs.predict(12))


def test_with_rounded_times_the_censored_count_for_half_a_unit():
    event, time = torch.tensor([1, 0, 0, 1, 0]).bool(), torch.tensor([1.0, 1, 1, 2, 3])
    assert KaplanMeier(event, time, rounded=True)(time[2:4]).tolist() == pytest.approx([3 / 4, 3 / 8])
