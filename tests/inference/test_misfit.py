"""The check of fit, given a model whose distribution of time is known."""

import numpy as np
import pytest
import torch
from lifelines import KaplanMeierFitter

from risa_torch import RISAModel, RISAWarning
from risa_torch.data.study import check_study
from risa_torch.data.survival import check_data
from risa_torch.inference import misfit as module
from risa_torch.inference.misfit import misfit
from risa_torch.mixture.families import get_family
from risa_torch.mixture.predictive import Predictive

DESIGNS = ["plain", "entry", "intervals", "rounded", "weights", "clusters"]


def checked(design, seed, error=0.0, n=2000):
    """Censoring and entry depend strongly on x. The model's location is off by ``error`` where z is 1."""
    rng, unit = np.random.default_rng(seed), 0.5 * (design == "rounded")
    z, x, noise = rng.integers(2, size=n), rng.normal(size=n), rng.normal(size=n)
    if design == "clusters":
        z, x, noise = (part[np.arange(n) // 8] for part in (z, x, noise))
    time, end = np.exp(1 + x + noise), np.exp(2 + x + rng.normal(size=n))
    if unit:
        time, end = np.maximum((time / unit).round(), 1) * unit, (np.ceil(end / unit) + 0.5) * unit
    event, time, rows, study = time < end, np.minimum(time, end), np.ones(n, bool), {}
    if design == "entry":
        study["entry"] = np.exp(x) * rng.uniform(-1, 3, n).clip(0)
        rows = study["entry"] < time
    elif design == "intervals":
        study["lower"] = (time - rng.uniform(0, 1, n)).clip(0)
        time = np.where(event, np.where(study["lower"] > 0, study["lower"] + 1, 1), time)
        study["lower"] = np.where(event & (study["lower"] == 0), 0, study["lower"])
    elif design == "weights":
        chance = np.where(event & (time < 3), 1, 0.3)
        rows, study["case_weights"] = rng.random(n) < chance, 1 / chance
    elif design == "clusters":
        study["cluster"] = np.arange(n) // 8
    columns = (part[rows] for part in (z, x, event, time))
    data = check_data(*columns, None, names=None, fit_intercept=True, device=None)
    study = dict.fromkeys(("entry", "lower", "case_weights", "cluster")) | {
        k: v[rows] for k, v in study.items()
    }
    data, zero = check_study(data, **study), torch.zeros_like(data.x)
    return misfit(data, Predictive(1 + data.x + error * data.z, zero, zero, get_family("normal").start, unit))


@pytest.mark.parametrize("design", DESIGNS)
def test_the_true_model_passes_under_every_design(design, monkeypatch):
    monkeypatch.setattr(module, "LARGE_GAP", 0)
    assert sum(checked(design, seed) is not None for seed in range(20)) <= 1


@pytest.mark.parametrize("design", DESIGNS)
def test_a_wrong_model_is_caught_at_its_level(design):
    found = checked(design, 0, error=0.8)
    assert found.subjects == "subjects with z0 = 1" and found.fitted > found.observed + 0.1


def test_a_gap_must_be_both_large_and_significant(monkeypatch):
    assert checked("plain", 0, error=0.3, n=60) is None and checked("plain", 0, error=0.1, n=30_000) is None
    monkeypatch.setattr(module, "LARGE_GAP", 0)
    assert checked("plain", 0, error=0.1, n=30_000) is not None


def test_arms_of_different_shapes_are_warned_of_unless_the_effect_may_change():
    rng, n = np.random.default_rng(0), 2000
    a = rng.integers(2, size=n)
    time = np.where(a, 2 * rng.weibull(3, n), rng.exponential(size=n))
    inputs = a, None, time < 5, time.clip(max=5)
    with pytest.warns(RISAWarning, match="does not reproduce the data"):
        RISAModel(over_time=False).fit(*inputs)
    model, times = RISAModel().fit(*inputs), [0.3, 1, 2]
    assert not model.diagnostics_.warnings
    for arm in (0, 1):
        curve = KaplanMeierFitter().fit(inputs[3][a == arm], inputs[2][a == arm]).predict(times)
        np.testing.assert_allclose(model.predict_survival([arm], None, times)[0], curve, atol=0.035)


def test_a_column_with_many_values_is_checked_in_thirds():
    rng = np.random.default_rng(0)
    z = rng.uniform(0, 3, 1500)
    with pytest.warns(RISAWarning, match=r"subjects with dose from [\d.]+ to"):
        time = np.exp(np.where(abs(z - 1.5) < 0.5, 1, 0) + rng.normal(size=1500))
        RISAModel(n_groups=1).fit(z, None, np.ones(1500), time, names={"z": ["dose"]})


def test_rows_without_an_event_show_no_misfit():
    data = check_data(
        np.arange(20.0),
        None,
        np.arange(20) > 9,
        np.arange(1.0, 21),
        None,
        names=None,
        fit_intercept=True,
        device=None,
    )
    censored = data.rows(~data.event)
    zero = torch.zeros_like(censored.z)
    assert misfit(censored, Predictive(zero, zero, zero, get_family("normal").start)) is None
