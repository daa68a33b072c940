"""The test of modifiers and the sparse gate."""

import functools
import math

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score

from experiments.modifiers.simulated import GAIN, Simulated, simulate
from risa_torch import InputError, NotFittedError, RISAModel, RISAWarning

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")


@functools.cache
def case(design: str, m: int = 6) -> tuple[Simulated, RISAModel]:
    trial = simulate(design, np.random.default_rng(5 if design == "sampled" else 6), m=m)
    return trial, trial.fit()


def outcome(rng, location, follow_up=8.0):
    failure, end = (
        np.exp(location) * rng.exponential(size=len(location)) ** 0.7,
        rng.uniform(0, follow_up, len(location)),
    )
    return failure <= end, np.minimum(failure, end)


@pytest.mark.parametrize("design", ["threshold", "sampled"])
def test_a_threshold_among_useless_covariates_marks_two_groups(design):
    trial, model = case(design)
    test = model.test_modifiers()
    assert test.p_value <= 0.01 and model.n_groups_ == 2 and model.selection_.loc[2, "by_test"]
    assert test.table.index[0] == "w0" and test.table.loc["w0", "trend"] > 3
    assert (test.table["p"] >= test.p_value).all() and (test.table["p"].iloc[1:] > 0.05).all()
    assert (
        model.in_gate_[0] and model.in_gate_.sum() <= 3 and not model.gamma_[:, 1:][:, ~model.in_gate_].any()
    )
    assert ((model.rho_[:, 0] - torch.tensor([0, GAIN])).abs() < 3 * model.rho_se_[:, 0]).all()
    assert model.rho_se_.max() < 0.3
    assert roc_auc_score(trial.gain > 0, model.predict_effect(1, 0, trial.x, w=trial.x)) > 0.95


def test_a_threshold_is_found_among_forty_candidates():
    trial, model = case("threshold", 40)
    effects = model.predict_effect(1, 0, trial.x, w=trial.x).numpy()
    assert model.test_modifiers().p_value <= 0.01 and model.membership_rule().conditions[0].covariate == "w0"
    assert np.sqrt(np.square(effects - trial.gain).mean()) < trial.gain.std() / 2


def test_without_a_modifier_the_fit_is_near_that_without_w_and_its_effects_hardly_vary():
    trial, model = case("placebo")
    plain = RISAModel().fit(trial.z, trial.x, trial.event, trial.time)
    assert model.test_modifiers().p_value > 0.05 and model.n_groups_ == 1 and model.membership_rule() is None
    assert (model.rho_ - plain.rho_).abs() < plain.rho_se_ / 4 and not model.graded_by_.any()
    effects = model.predict_effect(1, 0, trial.x, w=trial.x)
    assert 0 < effects.std() < 0.1 and effects.mean() == pytest.approx(model.rho_.item())
    with pytest.raises(InputError, match="fit with w="):
        plain.test_modifiers()


def test_a_corner_of_two_covariates_is_found_and_put_as_a_rule():
    rng = np.random.default_rng(0)
    w, z = rng.normal(size=(2000, 5)), rng.integers(2, size=2000)
    gains = (w[:, 1] > 0) & (w[:, 3] < 0)
    model = RISAModel().fit(z, None, *outcome(rng, 1.5 * z * gains), w=w)
    rule = model.membership_rule()
    assert model.in_gate_.tolist() == [False, True, False, True, False]
    assert [(c.covariate, c.above) for c in rule.conditions] == [("w1", True), ("w3", False)]
    assert all(abs(c.threshold) < 0.3 for c in rule.conditions)
    meets = (w[:, 1] > rule.conditions[0].threshold) & (w[:, 3] <= rule.conditions[1].threshold)
    chance = model.predict_membership(z, w=w)[:, rule.group].numpy()
    expected = meets.mean(), chance[meets].mean(), chance[~meets].mean()
    assert (rule.share, rule.inside, rule.outside) == pytest.approx(expected) and rule.inside > 0.75


def test_a_curved_confounder_outside_x_is_not_taken_for_a_modifier():
    rng = np.random.default_rng(0)
    w = rng.normal(size=(4000, 3))
    z = rng.logistic(size=4000) < w[:, 0] + w[:, 1]
    event, time = outcome(rng, 0.7 * z + 0.8 * w[:, 0] + 0.5 * w[:, 1] ** 2)
    assert (
        RISAModel(n_groups=1, errors="normal").fit(z, None, event, time, w=w).test_modifiers().p_value > 0.05
    )


def test_a_modifiers_own_effect_is_adjusted_for_when_it_is_not_in_x():
    rng = np.random.default_rng(1)
    w, z = rng.normal(size=(1500, 3)), rng.integers(2, size=1500)
    gain = 1.0 * (w[:, 0] > 0)
    model = RISAModel().fit(z, None, *outcome(rng, z * gain - 0.6 * w[:, 0]), w=w)
    effects = model.predict_effect(1, 0, w=w).numpy()
    assert [effects[gain == 0].mean(), effects[gain == 1].mean()] == pytest.approx([0, 1], abs=0.3)
    assert "adjustment" in model.summary.index


@pytest.mark.parametrize("columns", [["ones"], ["coin"], ["ones", "coin"]], ids=" ".join)
def test_a_logistic_gate_keeps_its_linear_logits(columns):
    rng = np.random.default_rng(2)
    w, blocks = rng.normal(size=(800, 3)), {"ones": np.ones(800), "coin": rng.integers(2, size=800)}
    second = rng.random(800) < 1 / (1 + np.exp(0.3 - w @ [1.5, 0, -1]))
    z = np.column_stack([blocks[name] for name in columns])
    time = np.exp(z.sum(1) * (2 * second - 1) + 0.5 * rng.normal(size=800))
    model = RISAModel().fit(z, None, np.ones(800), time, w=w)
    assert ((model.gamma_[1] - torch.tensor([-0.3, 1.5, 0, -1])).abs() < 3 * model.gamma_se_[1]).all()
    assert model.test_modifiers().p_value <= 0.05
    whole = RISAModel(gate="all", n_groups=2).fit(z, None, np.ones(800), time, w=w)
    assert whole.in_gate_.all() and whole.gamma_[1].all()
    torch.testing.assert_close(model.gamma_se_[1], whole.gamma_se_[1], atol=0, rtol=0.25)


def test_a_cured_share_that_stood_in_for_the_responders_goes_once_they_are_marked():
    rng = np.random.default_rng(0)
    w, z = rng.normal(size=(600, 2)), rng.integers(2, size=600)
    time, end = np.exp(4 * z * (w[:, 0] > 0) + 0.8 * rng.normal(size=600)), rng.uniform(2, 12, 600)
    inputs = z, None, time <= end, np.minimum(time, end)
    assert RISAModel().fit(*inputs).cured_ > 0
    assert RISAModel().fit(*inputs, w=w).cured_ == 0


def test_a_named_family_keeps_every_column_unless_told_otherwise():
    trial = case("threshold")[0]
    assert trial.fit(errors="weibull", n_groups=2).gamma_[1].all()
    assert trial.fit(errors="weibull", gate="sparse").in_gate_.sum() in (1, 2)
    with pytest.raises(InputError, match="gate is 'some'"):
        RISAModel(gate="some")


@pytest.mark.parametrize("design", ["placebo", "threshold"])
def test_fitted_memberships_are_the_predicted_ones_and_survive_storage(design, tmp_path):
    trial, model = case(design)
    inputs = trial.z, trial.x, trial.event, trial.time
    torch.testing.assert_close(model.predict_membership(*inputs, w=trial.x), model.membership_)
    model.save(tmp_path / "model")
    loaded, fresh = RISAModel.load(tmp_path / "model"), RISAModel()
    fresh.load_state_dict(model.state_dict())
    for other in (loaded, fresh):
        assert torch.equal(other.log_likelihood(*inputs, w=trial.x), model.log_likelihood(*inputs, w=trial.x))
        assert other.test_modifiers() == model.test_modifiers()
    with pytest.raises(NotFittedError, match="Fit it again"):
        loaded.validate()


def test_rescaled_weights_repeated_rows_and_other_units_change_nothing():
    trial, model = case("sampled")
    rows = np.random.default_rng(0).permutation(np.tile(np.arange(len(trial.z)), 2))
    study = {name: value[rows] for name, value in trial.study.items()}
    study |= {"case_weights": 7 * study["case_weights"], "cluster": -study["cluster"]}
    w = 10 * trial.x + 3
    other = RISAModel().fit(
        trial.z[rows], trial.x[rows], trial.event[rows], trial.time[rows], w=w[rows], **study
    )
    assert other.test_modifiers().statistic == pytest.approx(model.test_modifiers().statistic, rel=1e-5)
    assert other.test_modifiers().table["p"].equals(model.test_modifiers().table["p"])
    effects = model.predict_effect(1, 0, trial.x, w=trial.x)
    torch.testing.assert_close(other.predict_effect(1, 0, trial.x, w=w), effects, atol=1e-4, rtol=0)
    first, second = model.validate(randomised=True), other.validate(randomised=True)
    assert torch.equal(first.assigned[rows], second.assigned)
    np.testing.assert_allclose(first.table, second.table, atol=1e-4)


def test_events_known_only_to_intervals_show_the_modifier_too():
    trial = case("threshold")[0]
    upper = np.where(trial.event, np.ceil(2 * trial.time) / 2, trial.time)
    model = RISAModel().fit(trial.z, trial.x, trial.event, upper, w=trial.x, lower=upper - 0.5)
    assert model.test_modifiers().p_value <= 0.01 and model.in_gate_[0]
    with pytest.warns(RISAWarning, match="wide intervals"):
        found = model.validate(randomised=True)
    assert found.p_value < 0.05 and not found.model_free
    assert all(
        arm.curve.survival[0] == pytest.approx(1) and (arm.curve.survival.diff() < 0).all()
        for arm in found.arms
    )


def test_the_curve_follows_the_effect_along_the_leading_modifier():
    model = case("threshold")[1]
    curve = model.effect_curve()
    assert curve.covariate == "w0" and curve.values[0] < -1 < 1 < curve.values[-1]
    for end, truth in ((3, 0), (-4, GAIN)):
        assert abs(curve.effect.estimate[end] - truth) < 3 * curve.effect.se[end] < 0.8
    assert model.effect_curve("w4").effect.estimate.mean() == pytest.approx(0.4 * GAIN, abs=0.2)
    with pytest.raises(InputError, match="covariate is 'age'"):
        model.effect_curve("age")


def test_a_binary_modifier_gets_two_points_and_a_threshold_between_its_values():
    rng = np.random.default_rng(3)
    w, z = np.column_stack([rng.random(800) < 0.3, rng.normal(size=800)]), rng.integers(2, size=800)
    model = RISAModel().fit(z, w, *outcome(rng, math.log(4) * z * w[:, 0]), w=w)
    curve, [condition] = model.effect_curve(), model.membership_rule().conditions
    assert curve.values.tolist() == [0, 1] and (
        condition.covariate,
        condition.above,
        condition.threshold,
    ) == ("w0", True, 0)
    assert ((curve.effect.estimate - math.log(4) * curve.values).abs() < 3 * curve.effect.se).all()
