"""Predicted effects and their intervals."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

from experiments.modifiers import simulated
from risa_torch import InputError, RISAModel, RISAWarning
from risa_torch.model.fits import predictive
from risa_torch.model.predicted_effects import SCALES, Scale, unexplained

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")


@pytest.fixture(scope="module")
def trial():
    return simulated.simulate("threshold", np.random.default_rng(5), m=3)


@pytest.fixture(scope="module", params=[{}, {"errors": "flexible", "cure": True}], ids=["default", "cured"])
def model(request, trial):
    return trial.fit(**request.param)


def test_effects_are_differences_of_the_other_predictions(model, trial):
    x, arms = trial.x[:9], (np.ones(9), np.zeros(9))
    survival = [model.predict_survival(z, x, [2.0], w=x)[:, 0] for z in arms]
    means = [model.predict_mean(z, x, w=x, horizon=2.0) for z in arms]
    expected = {
        "log_time": model.predict_membership(arms[0], x, w=x) @ model.rho_[:, 0],
        "survival": survival[0] - survival[1],
        "rmst": means[0] - means[1],
    }
    for scale, wanted in expected.items():
        torch.testing.assert_close(model.predict_effect(*arms, x, w=x, scale=scale, horizon=2.0), wanted)
        torch.testing.assert_close(model.predict_effect(1, 0, x, w=x, scale=scale, horizon=2.0), wanted)


@pytest.mark.parametrize("scale", SCALES)
def test_effects_are_differentiable_and_their_errors_are_the_delta_methods(model, trial, scale):
    x = torch.tensor(trial.x[:3])
    z1, z0 = torch.ones_like(x[:, :1]), torch.zeros_like(x[:, :1])
    assert torch.autograd.gradcheck(
        lambda z, x, w: model.predict_effect(z, z0, x, w=w, scale=scale, horizon=2.0),
        [part.clone().requires_grad_() for part in (z1, x, x)],
        fast_mode=True,
    )
    fit = model._fit

    def change(flat):
        return Scale.of(scale, 2.0).change(
            *(predictive(fit, z, x, x, fit.estimate.with_flat(flat)) for z in (z1, z0))
        )

    slopes = torch.autograd.functional.jacobian(change, fit.estimate.flat())
    with torch.inference_mode():
        found = model.predict_effect_interval(1, 0, x, w=x, scale=scale, horizon=2.0)
    variance = (slopes @ fit.joint_covariance @ slopes.T).diagonal()
    variance += unexplained(fit, Scale.of(scale, 2.0), z1, z0, x, x).square()
    torch.testing.assert_close(found.se, variance.sqrt(), rtol=1e-3, atol=1e-7)
    torch.testing.assert_close(found.upper - found.estimate, 1.96 * found.se, rtol=1e-4, atol=0)


def modified(seed, slopes, n=800):
    """Limits for the log time ratio, which is 0.3 + ``slopes``·w in truth; that truth; and the fit."""
    rng = np.random.default_rng(seed)
    z, w = rng.random(n) < 0.5, rng.normal(size=(n, len(slopes)))
    truth = torch.tensor(0.3 + w @ slopes)
    time = (truth * torch.tensor(z) + torch.tensor(rng.normal(size=n))).exp()
    model = RISAModel().fit(z, None, time > 0, time, w=w)
    return model.predict_effect_interval(1, 0, w=w), truth, model


@pytest.mark.parametrize("slopes", [[0.2] + [0] * 7, [0.12] * 8], ids=["one weak", "many small"])
def test_the_limits_cover_effects_whose_modifiers_are_shrunk_or_missed(slopes):
    found, truth, _ = modified(0, np.array(slopes))
    assert ((found.lower < truth) & (truth < found.upper)).double().mean() > 0.9


def test_without_a_modifier_the_limits_are_about_those_of_fitting_every_candidate(tmp_path):
    """A regression on z times 1 and eight candidates has the standard error √9 · 2/√n."""
    found, _, model = modified(0, np.zeros(8))
    assert 0.7 < found.se.mean() / (3 * 2 / 800**0.5) < 1.4
    model.save(tmp_path / "model")
    loaded = RISAModel.load(tmp_path / "model")
    torch.testing.assert_close(*(m.predict_effect_interval(1, 0, w=np.ones((1, 8))) for m in (model, loaded)))


def test_one_groups_interval_is_its_coefficients(trial):
    model = RISAModel(n_groups=1, cure=False).fit(trial.z, None, trial.event, trial.time)
    found = model.predict_effect_interval(3, 1)
    assert (found.estimate.item(), found.se.item()) == pytest.approx(
        (2 * model.rho_.item(), 2 * model.rho_se_.item())
    )
    with pytest.raises(InputError, match="needs horizon"):
        model.predict_effect(1, 0, scale="rmst")
    with pytest.raises(InputError, match="z1 has 2, z0 has 3"):
        model.predict_effect([1, 1], [0, 0, 0])


def test_an_undetermined_group_leaves_the_whole_range_open(rng):
    z = (rng(400) > 0).double()
    time = (rng(400) / 2 + 6 * z * (rng(400) > 0)).exp()
    model = RISAModel(errors="normal", n_groups=2).fit(z, None, time < 5, time.clamp(max=5))
    found = model.predict_effect_interval([1, 0], 0, scale="log_time")
    assert found.se.tolist() == [torch.inf, 0] and found.estimate.isfinite().all()


@pytest.mark.parametrize("name", ["likelihood", "published"])
def test_a_file_of_version_1_gives_effects_without_limits(name):
    model = RISAModel.load(Path(__file__).parent / "version1" / f"{name}.safetensors")
    z, x, w = (torch.ones(1, len(model._fit.names[block])) for block in "zxw")
    found = model.predict_effect_interval(z, 0 * z, x, w=w)
    torch.testing.assert_close(found.estimate, model.predict_membership(z, x, w=w) @ model.rho_.sum(1))
    assert found.lower.isnan().all()


def test_a_horizon_beyond_the_follow_up_gives_a_warning(trial):
    model = trial.fit(n_groups=1)
    for predict in (model.predict_effect, model.predict_effect_interval):
        with pytest.warns(RISAWarning, match="follow-up ends at about 7.9"):
            predict(1, 0, trial.x[:2], w=trial.x[:2], scale="rmst", horizon=100)
        with warnings.catch_warnings(action="error"):
            predict(1, 0, trial.x[:2], w=trial.x[:2], scale="rmst", horizon=7)
