"""An effect that changes with time: finding it, and predicting from it."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lifelines import WeibullAFTFitter
from scipy import stats
from torch.func import jacfwd, jacrev, vmap

from risa_torch import InputError, RISAModel
from risa_torch.data.survival import check_data
from risa_torch.inference.redraw import failure_times
from risa_torch.mixture.derivatives import residuals
from risa_torch.mixture.families import get_family
from risa_torch.mixture.params import Params
from risa_torch.mixture.spec import Spec
from risa_torch.model.fits import predictive
from risa_torch.model.settings import check_settings
from risa_torch.search.planning import planned

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")


def trial(kind, seed=0, n=1500):
    """A coin a and a covariate b. From time 0.5 on, a delayed effect triples the time."""
    rng = np.random.default_rng(seed)
    a, b, end = rng.integers(2, size=n), rng.normal(size=n), rng.uniform(1, 8, n)
    untreated = np.exp(0.5 * b) * rng.weibull(1.3, n)
    treated = {
        "constant": 2 * untreated,
        "delayed": untreated + 2 * np.maximum(untreated - 0.5, 0),
        "waning": untreated + 2 * np.minimum(untreated, 0.5),
        "spread": np.exp(0.5 * b) * rng.weibull(0.6, n),
        "groups": untreated * rng.choice([0.2, 5], n),
    }[kind]
    time = np.where(a, treated, untreated)
    return tuple(map(torch.tensor, (a * 1.0, b, time < end, np.minimum(time, end))))


@pytest.fixture(scope="module")
def fits():
    return {kind: RISAModel(over_time="auto").fit(*trial(kind)) for kind in ("delayed", "waning", "spread")}


@pytest.fixture(params=["delayed", "spread"])
def model(request, fits):
    return fits[request.param]


@pytest.mark.parametrize(("kind", "point", "ratios"), [("delayed", 0.5, [1, 3]), ("waning", 1.5, [3, 1])])
def test_two_periods_are_found_with_their_time_ratios(fits, kind, point, ratios):
    model = fits[kind]
    early, change = model.summary.loc[[("group 0", "z0"), ("late_effect", "z0")], "coef"]
    assert model.n_groups_ == 1 and model.changes_with_time_ and not model.diagnostics_.warnings
    assert model.change_point_ == pytest.approx(point, rel=0.3)
    assert np.exp([early, early + change]) == pytest.approx(ratios, rel=0.2)


def test_the_band_holds_the_true_time_ratio(fits):
    times = np.array([0.2, 1, 2, 4])
    curve, truth = fits["delayed"].effect_over_time(times).loc[0], times / np.minimum(times, (times + 1) / 3)
    assert ((curve["lower"] < truth) & (truth < curve["upper"])).all()
    assert (curve["upper"] < 1.35 * curve["lower"]).all()


def test_weibull_arms_of_two_shapes_are_one_group_as_in_lifelines(fits):
    model, (a, b, event, time) = fits["spread"], trial("spread")
    frame = pd.DataFrame({"a": a, "b": b, "event": event, "time": time})
    peer = WeibullAFTFitter().fit(frame, "time", "event", formula="a + b", ancillary="a")
    assert (model.n_groups_, model.errors_, model.change_point_) == (1, "extreme_value", None)
    np.testing.assert_allclose(
        model.predict_survival(a[:9], b[:9], [0.1, 1, 3]).T,
        peer.predict_survival_function(frame[:9], times=[0.1, 1, 3]),
        atol=1e-4,
    )


@pytest.mark.parametrize(("kind", "n_groups"), [("constant", 1), ("groups", 2)])
def test_other_effects_are_not_called_changing(kind, n_groups):
    model = RISAModel(over_time="auto").fit(*trial(kind))
    assert (model.n_groups_, model.changes_with_time_) == (n_groups, False)
    curve = model.effect_over_time([0.1, 5]).xs(5, level="time")
    np.testing.assert_allclose(curve["estimate"], model.rho_[:, 0].exp())
    np.testing.assert_allclose(curve["upper"], (model.rho_ + 1.96 * model.rho_se_)[:, 0].exp(), rtol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_change_of_pace_that_both_arms_share_is_no_changing_effect(seed):
    a, b, *_ = trial("constant", seed, 3000)
    time = np.exp(1.5 * b.numpy()) * np.random.default_rng(seed).weibull(1.3, 3000)
    model = RISAModel(over_time="auto").fit(a, b, np.ones(3000), time + 3 * np.maximum(time - 0.5, 0))
    assert not model.changes_with_time_


def test_the_setting_requires_a_change_or_rules_it_out():
    assert RISAModel(over_time=True).fit(*trial("constant", n=400)).changes_with_time_
    assert RISAModel(over_time=True, errors="weibull", n_groups=2).fit(*trial("groups")).changes_with_time_
    assert (
        RISAModel(over_time="auto", errors="flexible", n_groups=1).fit(*trial("delayed")).changes_with_time_
    )
    for settings in ({"over_time": False}, {"over_time": "auto", "errors": "weibull"}):
        assert not RISAModel(**settings).fit(*trial("delayed")).changes_with_time_


@pytest.mark.parametrize("design", ["entry", "intervals", "weights and clusters", "subsamples"])
def test_a_delay_is_found_under_every_study_design(design):
    n, rng = 12_000 if design == "subsamples" else 3000, np.random.default_rng(1)
    (a, b, event, time), rows, study = trial("delayed", 1, n), np.ones(n, bool), {}
    if design == "entry":
        study["entry"] = rng.uniform(-0.3, 0.6, n).clip(0)
        rows = study["entry"] < time.numpy()
    elif design == "intervals":
        lower = (time - torch.tensor(rng.uniform(0, 0.1, n))).clamp(min=0)
        study["lower"], time = lower.numpy(), torch.where(event, lower + 0.1, time)
    elif design != "subsamples":
        chance = np.where(time < 1, 0.3, 0.9)
        rows, study = rng.random(n) < chance, {"case_weights": 1 / chance, "cluster": np.arange(n) // 3}
    study = {name: values[rows] for name, values in study.items()}
    model = RISAModel(over_time="auto").fit(*(part[rows] for part in (a, b, event, time)), **study)
    assert model.n_groups_ == 1 and not model.diagnostics_.warnings
    assert model.effect_over_time([0.3, 3])["estimate"].tolist() == pytest.approx([1, 2.25], rel=0.15)


def test_units_and_coding_change_nothing(fits):
    a, b, event, time = trial("delayed")
    other = RISAModel(over_time="auto").fit(a + 1, 10 * b + 5, event, 365 * time)
    assert other.change_point_ == pytest.approx(365 * fits["delayed"].change_point_)
    np.testing.assert_allclose(
        other.effect_over_time([730]), fits["delayed"].effect_over_time([2]), rtol=1e-4
    )


def test_the_tests_of_homogeneity_and_of_modifiers_allow_for_it():
    inputs = trial("delayed")
    allowing, constant = (RISAModel(over_time=o).fit(*inputs, w=inputs[1]) for o in ("auto", False))
    assert constant.test_modifiers().p_value < 0.01 and constant.test_homogeneity(39).p_value < 0.05
    assert allowing.test_modifiers().p_value > 0.1 and allowing.test_homogeneity(39).p_value > 0.1


def test_redrawn_times_follow_the_model_given_their_entry(rng):
    data = check_data(*trial("constant"), None, names=None, fit_intercept=True, device=None)
    prepared, plan = planned(data, check_settings(RISAModel()))
    spec = Spec(get_family("normal"), plan.views.whole, late=(0,), change_point=-1.0)
    params = Params.zeros(prepared.data, [spec])
    params.block("late_effect").fill_(1.0)
    data = replace(prepared.data, entry=rng(1500) - 1)
    drawn = failure_times(data, params, rng(1, 1500).mul(0.5**0.5).erfc() / 2)
    left = [stats.norm.sf(residuals(data, params, y)[0, :, 0]) for y in (drawn, data.entry[None])]
    assert stats.kstest(left[0] / left[1], "uniform").pvalue > 0.05


def test_the_predictions_agree_with_each_other(model):
    a, b = torch.tensor([0.0, 1, 1]).double(), torch.tensor([0.0, -1, 1]).double()
    times = torch.linspace(0, 3, 30_001).double()
    survival = model.predict_survival(a, b, times)
    torch.testing.assert_close(
        model.predict_mean(a, b, horizon=3), torch.trapezoid(survival, times), atol=1e-5, rtol=0
    )
    for p in (0.1, 0.8):
        reached = model.predict_survival(a, b, model.predict_quantile(a, b, p)).diagonal()
        assert reached.tolist() == pytest.approx([1 - p] * 3)
    for j in (2000, 20_000):
        density = model.log_likelihood(a, b, torch.ones(3), times[j].expand(3)).exp()
        torch.testing.assert_close(
            density, (survival[:, j - 1] - survival[:, j + 1]) / 2e-4, atol=0, rtol=1e-3
        )
    medians = [model(torch.full_like(a, value), b) for value in (1, 0)]
    torch.testing.assert_close(model.predict_effect(1, 0, b), medians[0] - medians[1])
    assert model.predict_mean(a, b).isfinite().all()


def test_the_likelihood_of_the_search_is_that_of_the_predictions(fits):
    for kind, model in fits.items():
        assert model.log_likelihood(*trial(kind)).sum() == pytest.approx(
            model.selection_.loc[1, "log_likelihood"]
        )


def test_the_curve_is_the_ratio_of_an_average_subjects_quantiles(model):
    mean = trial("spread")[1].mean()[None]
    treated, untreated = (model.predict_quantile([value], mean, 0.8) for value in (1.0, 0.0))
    assert model.effect_over_time(treated)["estimate"].item() == pytest.approx(float(treated / untreated))


def test_an_effects_error_equals_the_delta_method_by_autograd(model):
    fit, b = model._fit, torch.tensor([[0.5]]).double()

    def gain(flat):
        both = [predictive(fit, 0 * b + z, b, b[:, :0], fit.estimate.with_flat(flat)) for z in (1, 0)]
        return torch.sub(*(one.log_survival(b[0] + 0.2).exp() for one in both))

    slope = jacrev(gain)(fit.estimate.flat())[0]
    found = model.predict_effect_interval(1, 0, b, scale="survival", horizon=math.exp(0.7))
    assert float(found.se) == pytest.approx(float(slope @ fit.joint_covariance @ slope) ** 0.5, rel=1e-4)


def test_predictions_can_be_compiled_mapped_and_differentiated(fits):
    def survival(b):
        return fits["delayed"].predict_survival(torch.ones_like(b), b, [0.2, 2.0])

    b = trial("delayed")[1][:4]
    torch.compiler.reset()
    found = [torch.compile(survival, fullgraph=True, backend="eager")(b), vmap(survival)(b[None])[0]]
    torch.testing.assert_close(found, [survival(b)] * 2)
    torch.testing.assert_close(jacfwd(survival)(b), jacrev(survival)(b))


def test_it_is_saved_and_moved(model, tmp_path):
    model.save(tmp_path / "m")
    restored, inputs = RISAModel(), trial("delayed")
    restored.load_state_dict(model.state_dict())
    for other in (RISAModel.load(tmp_path / "m"), restored):
        assert torch.equal(other.log_likelihood(*inputs), model.log_likelihood(*inputs))
        pd.testing.assert_frame_equal(other.effect_over_time([1, 2]), model.effect_over_time([1, 2]))
    np.testing.assert_allclose(restored.float().effect_over_time([2]), model.effect_over_time([2]), rtol=1e-5)


def test_a_version_3_file_predicts_what_it_did_when_written():
    """The file is a stored format: never write it again."""
    model = RISAModel.load(Path(__file__).parent / "version3" / "over_time.safetensors")
    found = model.predict_survival([1.0], [0.5], [0.2, 2.0])[0].tolist()
    assert found == pytest.approx(model.metadata_["survival"], abs=1e-9)
    assert model.summary.loc[[("late_effect", "z0"), ("z_spread", "z0")], "se(coef)"].gt(0).all()


@pytest.mark.parametrize(
    ("settings", "constant", "message"),
    [
        ({"over_time": "yes"}, False, "pass 'auto', True or False"),
        ({"over_time": True, "selection": "mbic"}, False, "applies to selection='likelihood'"),
        ({"over_time": True}, True, "Put the treatment in z"),
    ],
)
def test_a_bad_setting_is_named(settings, constant, message):
    a, *others = trial("constant", n=100)
    with pytest.raises(InputError, match=message):
        RISAModel(**settings).fit(torch.ones(100) if constant else a, *others)


@pytest.mark.parametrize("times", [[0, 1], [np.inf], [np.nan], [[1, 2]]])
def test_bad_times_are_named(fits, times):
    with pytest.raises(InputError, match="times"):
        fits["delayed"].effect_over_time(times)


def test_among_several_constant_effects_one_must_be_named():
    a, *others = trial("constant", n=100)
    model = RISAModel(n_groups=1).fit(torch.stack([torch.ones_like(a), a], 1), *others)
    with pytest.raises(InputError, match="effect_of"):
        model.effect_over_time([1])
    assert model.effect_over_time([1], effect_of="z1")["estimate"].item() == pytest.approx(
        model.rho_[0, 1].exp()
    )
