"""Predicted effects, their intervals, and their validation."""

from pathlib import Path

import numpy as np
import pytest
import torch
from lifelines import KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time

from experiments.modifiers import simulated
from risa_torch import InputError, RISAModel
from risa_torch.inference.curves import KaplanMeier
from risa_torch.inputs.data import check_data
from risa_torch.inputs.study import check_study
from risa_torch.model.effects import SCALES, Scale
from risa_torch.selection.result import predictive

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
    torch.testing.assert_close(
        found.se, (slopes @ fit.joint_covariance @ slopes.T).diagonal().sqrt(), rtol=1e-3, atol=1e-7
    )
    torch.testing.assert_close(found.upper - found.estimate, 1.96 * found.se, rtol=1e-4, atol=0)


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


@pytest.mark.filterwarnings("ignore:It looks like your weights")
@pytest.mark.parametrize("scale", SCALES[1:])
def test_kaplan_meier_agrees_with_lifelines_and_its_influence_with_a_change_of_weight(scale):
    trial = simulated.simulate("sampled", np.random.default_rng(0), n=120)
    time, entry, weights = np.ceil(trial.time * 10) / 10, trial.study["entry"], trial.study["case_weights"]

    def ours(weights):
        data = check_data(trial.z, None, trial.event, time)
        data = check_study(data, entry=entry, lower=None, case_weights=weights, cluster=None)
        return KaplanMeier(data).at(2.05, scale)

    theirs = KaplanMeierFitter().fit(time, trial.event, entry=entry, weights=weights)
    value, influence = ours(weights)
    wanted = theirs.predict(2.05) if scale == "survival" else restricted_mean_survival_time(theirs, 2.05)
    assert value.item() == pytest.approx(wanted)
    direction = np.random.default_rng(1).normal(size=120)
    moved = ours(weights * np.exp(1e-6 * direction))[0]
    assert (moved - value).item() / 1e-6 == pytest.approx(influence.numpy() @ direction, rel=1e-4)


def test_validation_separates_the_groups_and_counts_its_arms(trial):
    model = trial.fit(n_groups=1)
    found = model.validate(randomised=True)
    assert found.p_value < 0.01 and found.model_free and (found.assigned < 0).sum() == 200
    assert (found.table.xs("higher", level="group")["lower"] > 0).all()
    for arm in found.arms:
        rows = (found.assigned.numpy() == (arm.group == "higher")) & (trial.z == arm.z)
        assert (arm.n_subjects, arm.n_events) == (rows.sum(), trial.event[rows].sum())
    with pytest.raises(InputError, match="follow-up ends"):
        model.validate(horizon=100)
    with pytest.raises(InputError, match="effect_of is 'dose'"):
        model.validate(effect_of="dose")


def test_validation_refuses_a_constant_z_and_too_few_events(trial):
    def fitted(z, rows):
        return RISAModel(n_groups=1).fit(z[rows], None, trial.event[rows], trial.time[rows], w=trial.x[rows])

    with pytest.raises(InputError, match="z is constant"):
        fitted(np.ones(1000), slice(100)).validate()
    with pytest.raises(InputError, match="too few events"):
        fitted(trial.z, slice(20)).validate()


def test_validated_intervals_cover_the_true_effects():
    runs = [simulated.validation(design, 0, run) for design in simulated.DESIGNS for run in range(2)]
    assert np.mean([share for run in runs for name, share in run.items() if name != "differ"]) >= 0.85
    assert [run["differ"] for run in runs] == [0, 0, 1, 1, 1, 1]


def test_validation_compares_an_arm_with_the_controls_alone():
    rng = np.random.default_rng(0)
    arm, x = rng.integers(3, size=1200), rng.normal(size=(1200, 2))
    time = rng.weibull(2, 1200) * np.where(arm == 2, 4, 1)
    model = RISAModel().fit(np.eye(3)[arm][:, 1:], x, np.ones(1200), time, w=x)
    found = model.validate(randomised=True, horizon=1).table.loc["survival"]
    assert found["estimate"].abs().max() < 0.2  # against both other arms it would be −0.28
