"""Effects that candidates grade, and markers that are no thresholds."""

import functools
from pathlib import Path

import numpy as np
import pytest
import torch

from risa_torch import RISAModel
from risa_torch.inference import modifiers

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")

EFFECTS = {
    "trend": lambda b: 0.3 + 0.3 * b,
    "band": lambda b: np.log(3) * (np.abs(b) < 0.5),
    "u": lambda b: 0.7 * np.abs(b),
    "cure": lambda b: 0 * b,
}


def trial(design, seed=0, n=2000):
    """The first of three candidates modifies the effect. In "cure" it decides who can gain a cure."""
    rng = np.random.default_rng(seed)
    w, z = rng.normal(size=(n, 3)), rng.integers(2, size=n)
    failure, end = rng.weibull(1.5, n) * np.exp(z * EFFECTS[design](w[:, 0])), rng.uniform(4, 8, n)
    if design == "cure":
        failure[rng.random(n) < 0.15 + 0.5 * z * (w[:, 0] > 0)] = np.inf
    return (z, None, failure <= end, np.minimum(failure, end)), w


@functools.cache
def fitted(design, seed=0):
    inputs, w = trial(design, seed)
    return RISAModel().fit(*inputs, w=w)


def along_the_marker(*values):
    return np.c_[values, np.zeros((len(values), 2))]


def test_a_trend_is_one_group_whose_effect_is_graded():
    model, w = fitted("trend"), along_the_marker(-1.2, 0, 1.2)
    assert model.n_groups_ == 1 and model.graded_by_.tolist() == [True, False, False]
    assert not model.in_gate_.any() and model.selection_.loc[1, "graded"]
    found = model.predict_effect_interval(1, 0, w=w)
    assert found.estimate.tolist() == pytest.approx(EFFECTS["trend"](w[:, 0]), abs=0.12)
    assert found.se[1] < found.se[0] < 0.15 and abs(model.rho_ - 0.3) < 3 * model.rho_se_
    assert model.summary.loc["graded_effect", "coef"].item() == pytest.approx(0.3, abs=0.08)


def test_the_rule_of_a_graded_effect_gives_the_mean_effects_on_its_two_sides():
    model, w = fitted("trend"), trial("trend")[1]
    rule, effects = model.membership_rule(), model.predict_effect(1, 0, w=w).numpy()
    [condition] = rule.conditions
    meets = w[:, 0] > condition.threshold
    assert (condition.covariate, condition.above, rule.scale) == ("w0", True, "log_time")
    assert (rule.inside, rule.outside) == pytest.approx((effects[meets].mean(), effects[~meets].mean()))


@pytest.mark.parametrize("seed", range(2))
def test_a_marker_of_cure_names_those_who_gain(seed):
    model = fitted("cure", seed)
    gain = model.predict_effect_interval(1, 0, w=along_the_marker(-1, 1), scale="survival", horizon=4)
    assert gain.estimate.tolist() == pytest.approx([0, 0.5], abs=0.08)
    assert (gain.upper[0] < 0.2) and (gain.lower[1] > 0.25)
    rule = model.membership_rule()
    assert [(c.covariate, c.above) for c in rule.conditions] == [("w0", True)]
    assert abs(rule.conditions[0].threshold) < 0.3 and rule.scale == "survival"
    assert abs(model.cured_ - 0.275) < 3 * model.cured_se_


def test_only_the_middle_gains_from_a_band():
    model = fitted("band")
    effects = model.predict_effect(1, 0, w=along_the_marker(-1.5, 0, 1.5))
    assert effects.tolist() == pytest.approx([0, np.log(3), 0], abs=0.2)
    rule, curve = model.membership_rule(), model.effect_curve()
    assert sorted(c.threshold for c in rule.conditions) == pytest.approx([-0.5, 0.5], abs=0.2)
    assert not rule.either and abs(curve.values[curve.effect.estimate.argmax()]) < 0.5


def test_both_ends_gain_from_a_u_shape():
    model, w = fitted("u"), along_the_marker(-1.5, 0, 1.5)
    assert model.predict_effect(1, 0, w=w).tolist() == pytest.approx(EFFECTS["u"](w[:, 0]), abs=0.25)
    rule = model.membership_rule()
    assert rule.either and all(c.above == (c.threshold > 0) for c in rule.conditions)
    assert rule.inside > rule.outside and len(rule.conditions) == 2


def test_predictions_do_not_depend_on_which_side_of_the_level_the_test_falls(monkeypatch):
    inputs, w = trial("trend", n=250)
    effects = []
    for level in (0.0, 1.0):
        monkeypatch.setattr(modifiers, "LEVEL", level)
        model = RISAModel().fit(*inputs, w=w)
        assert model.graded_by_.any() == bool(level)
        effects.append(model.predict_effect(1, 0, w=w))
    assert effects[0].std() > 0.1
    torch.testing.assert_close(*effects, atol=0.01, rtol=0)


@pytest.mark.parametrize("design", ["trend", "cure"])
def test_a_graded_effect_survives_storage_and_is_differentiable_in_w(design, tmp_path):
    (inputs, w), model = trial(design), fitted(design)
    model.save(tmp_path / "model")
    loaded, fresh = RISAModel.load(tmp_path / "model"), RISAModel()
    fresh.load_state_dict(model.state_dict())
    for other in (loaded, fresh):
        assert torch.equal(other.log_likelihood(*inputs, w=w), model.log_likelihood(*inputs, w=w))
        assert torch.equal(other.graded_by_, model.graded_by_) and other.summary.equals(model.summary)
    some = torch.tensor(w[:3], requires_grad=True)
    assert torch.autograd.gradcheck(lambda w: model.predict_effect(1, 0, w=w, scale="rmst", horizon=3), some)


def test_a_graded_file_of_version_3_predicts_what_it_did_when_written():
    """The file is a released format: never write it again."""
    model = RISAModel.load(Path(__file__).parent / "version3" / "graded.safetensors")
    found = model.predict_effect_interval(1, 0, w=along_the_marker(-1, 1), scale="survival", horizon=1)
    assert found.estimate.tolist() == pytest.approx(model.metadata_["gain"], abs=1e-9)
    assert found.se.tolist() == pytest.approx(model.metadata_["se"], rel=1e-4)
    assert model.graded_by_.tolist() == [True, False, False] and "graded_cure" in model.summary.index
