"""The doubly robust scores, against Kaplan–Meier's estimator and against designs with a known truth."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time

from experiments.confounding.designs import DESIGNS, HORIZON
from risa_torch.data.study import check_study
from risa_torch.data.survival import check_data
from risa_torch.effects.arms import Comparison
from risa_torch.effects.contrasts import Contrasts
from risa_torch.effects.life_table import Binomial
from risa_torch.effects.logistic import Regression, Values
from risa_torch.effects.overlap import Allocation


def learnt(z, x, event, time, horizon, entry=None, case_weights=None):
    data = check_study(
        check_data(z, x, event, time), entry=entry, lower=None, case_weights=case_weights, cluster=None
    )
    study = Allocation(Comparison.of(data, 0), None, False, lambda: torch.Generator().manual_seed(0))
    return study.models(horizon)


def effect(models, scale):
    """The estimate, and each subject's part in its error."""
    shares = models.data.row_weight / models.data.row_weight.sum()
    estimate, residuals, *_ = Contrasts.of(models, curves=True).on(scale, shares)
    return float(estimate), shares * residuals


@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.booleans())
def test_without_covariates_the_effect_is_the_difference_of_kaplan_meier_curves(seed, tied, late, weighted):
    rng = np.random.default_rng(seed)
    z, time, event = np.arange(120) % 2, 0.5 + 6 * rng.weibull(1.3, 120), rng.random(120) < 0.7
    time = np.ceil(time) if tied else time
    entry = late * (rng.random(120) < 0.4) * time * rng.uniform(0, 0.99, 120)
    entry = np.floor(entry) if tied else entry
    weights, horizon = rng.integers(1, 4, 120) if weighted else np.ones(120), rng.uniform(2, 7)
    curves = [
        KaplanMeierFitter().fit(time[z == a], event[z == a], entry=entry[z == a], weights=weights[z == a])
        for a in (0, 1)
    ]
    models = learnt(z, None, event, time, horizon, entry, weights)
    assert effect(models, "survival")[0] == pytest.approx(
        curves[1].predict(horizon) - curves[0].predict(horizon), abs=1e-9
    )
    means = [restricted_mean_survival_time(curve, horizon) for curve in curves]
    assert effect(models, "rmst")[0] == pytest.approx(means[1] - means[0], abs=1e-7)


def test_without_covariates_the_incidence_is_that_of_aalen_and_johansen():
    rng = np.random.default_rng(0)
    z, time, kind = np.arange(2000) % 2, np.ceil(rng.exponential(40, 2000)), rng.integers(3, size=2000)
    entry, kind = np.floor(time * rng.random(2000) ** 3), np.where(time % 2, kind, 2)
    data = replace(
        check_data(z, None, kind == 1, time), entry=torch.tensor(entry), competing=torch.tensor(kind == 2)
    )
    study = Allocation(Comparison.of(data, 0), None, False, torch.Generator)
    expected = []
    for arm in (z == 0, z == 1):
        at_risk = np.array([np.sum(arm & (entry < t) & (time >= t)) for t in range(1, 61)])
        own, other = (np.bincount(time.astype(int), arm & (kind == k))[1:61] / at_risk for k in (1, 2))
        expected.append(own @ np.r_[1, np.cumprod(1 - own - other)[:-1]])
    assert effect(study.models(60, incidence=True), "incidence")[0] == pytest.approx(
        expected[1] - expected[0]
    )


@pytest.mark.parametrize("scale", ["survival", "rmst", "log_time"])
def test_the_residuals_are_the_estimates_derivatives_in_the_weights(scale):
    study, direction = (
        DESIGNS["product, randomised"].draw(np.random.default_rng(0)),
        np.random.default_rng(1).normal(size=1000),
    )
    inputs = study.z, None, study.event, study.time, HORIZON
    models = learnt(*inputs)
    direction = np.sign(effect(models, scale)[1].numpy())[models.order.argsort()] + direction
    estimate, parts = effect(models, scale)
    moved = effect(learnt(*inputs, case_weights=np.exp(0.01 * direction)), scale)[0]
    assert (moved - estimate) / 0.01 == pytest.approx(parts.numpy() @ direction[models.order], rel=0.06)


@pytest.mark.parametrize("ratio", [0.2, 1.0, 3.0])
def test_the_time_ratio_of_two_arms_that_differ_by_a_factor_is_that_factor(ratio):
    time = np.random.default_rng(0).weibull(0.8, 400)
    models = learnt(np.repeat([0, 1], 400), None, np.ones(800), np.r_[time, ratio * time], 0.7)
    assert effect(models, "log_time")[0] == pytest.approx(np.log(ratio), abs=2e-3)


@pytest.mark.parametrize("name", ["dependent censoring", "dependent entry"])
def test_the_effect_is_right_if_either_the_outcomes_model_or_the_others_are(name):
    study = DESIGNS[name].draw(np.random.default_rng(0), 12_000)
    inputs, truth = (study.event, study.time, HORIZON), study.effects["rmst"].mean()
    good, blind = (learnt(study.z, x, *inputs, **study.keywords) for x in (study.x, None))

    def blinded(hazard):
        return hazard and replace(hazard, level=0 * hazard.level, trend=0 * hazard.trend)

    weights = {
        "being_lost": blinded(good.being_lost),
        "entering": blinded(good.entering),
        "propensity": 0 * good.propensity + 0.5,
    }
    for models in (good, replace(good, failing=blinded(good.failing)), replace(good, **weights)):
        assert effect(models, "rmst")[0] == pytest.approx(truth, abs=0.06)
    assert effect(blind, "rmst")[0] < truth - 0.2


def test_the_regressions_derivatives_are_autograds(rng):
    trials, arms = rng(4, 50).sigmoid(), torch.eye(2, dtype=torch.float64)[:, torch.arange(50) % 2]
    counts = Binomial(trials * (rng(4, 50) > 0), trials)
    model = Regression(counts, arms, rng(3, 50), rng(2, 50), rng(4), rng(50).exp())
    at, none = Values(rng(4, 2), rng(5) / 3), torch.zeros(5, dtype=torch.float64)

    def objective(flat):
        return model._objective(Values(flat[:8].view(4, 2), flat[8:]), none)

    flat = torch.cat([at.intercepts.flatten(), at.slopes])
    step = -torch.linalg.solve(
        torch.autograd.functional.hessian(objective, flat), torch.func.grad(objective)(flat)
    )
    near = model.quadratic(at)
    slopes = torch.linalg.solve(near.information, near.gradient)
    torch.testing.assert_close(torch.cat([(near.own_step - near.coupling @ slopes).flatten(), slopes]), step)


def test_a_dozen_lost_subjects_give_no_one_a_large_weight():
    """Those who escape a rare event have small residuals, which must not pass for strong evidence."""
    rng, largest = np.random.default_rng(0), []
    for _ in range(6):
        x = np.column_stack([rng.poisson(3, (600, 3)), rng.random((600, 3)) < 0.2])
        failure, end = rng.exponential(size=600), np.where(rng.random(600) < 0.03, rng.random(600), 9)
        models = learnt(np.arange(600) % 2, x, failure < end, np.minimum(failure, end), 1.0)
        largest.append(max(1 / followed.min() for followed in models.followed(0)))
    assert max(largest) < 1.2
