"""Curves and products join the model if they confound, or predict the outcome well."""

import numpy as np
import pytest
import torch

from experiments.confounding.designs import DESIGNS, LOG_RATIO
from risa_torch import RISAModel

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")

CURVES = {
    "wave": lambda x: np.sin(2 * x[:, 0]) + x[:, 1] ** 2 / 2,
    "corner": lambda x: np.abs(x[:, 0]),
    "square": lambda x: -0.4 * x[:, 0] ** 2,
    "steep": lambda x: -0.4 * np.exp(x[:, 0]),
    "line": lambda x: x[:, 0],
}


def trial(curve, n, seed, effect=0.0):
    """A random half of the treated have the ``effect``."""
    rng = np.random.default_rng(seed)
    z, x, end = 1.0 * (rng.random(n) < 0.5), rng.normal(size=(n, 3)), rng.lognormal(2, 1.5, n)
    time = np.exp(CURVES[curve](x) + effect * z * (rng.random(n) < 0.5) + 0.4 * rng.normal(size=n))
    return z, x, time <= end, np.minimum(time, end)


@pytest.mark.parametrize("curve", ["wave", "corner"])
def test_a_curved_prognosis_does_not_hide_the_groups(curve):
    model = RISAModel().fit(*trial(curve, 400, 0, effect=1.5))
    assert "a nonlinear effect of x0" in model.adjusted_for_
    assert model.rho_[:, 0].tolist() == pytest.approx([0, 1.5], abs=0.2)


def test_a_curved_prognosis_does_not_pass_for_subgroup_intercepts():
    model = RISAModel().fit(np.ones(2000), *trial("square", 2000, 0)[1:])
    medians = model.predict_median([1, 1], [[0, 0, 0], [2.5, 0, 0]])
    assert model.n_groups_ == 1 and medians.log().tolist() == pytest.approx([0, -2.5], abs=0.15)


def test_what_is_left_of_a_steep_curve_does_not_pass_for_subgroup_intercepts():
    for seed in range(3):
        assert RISAModel().fit(np.ones(2000), *trial("steep", 2000, seed)[1:]).n_groups_ == 1


def test_curves_give_the_same_results_in_single_precision():
    z, x, *outcome = trial("wave", 400, 0)
    single, double = (RISAModel(dtype=dtype).fit(z, x, *outcome) for dtype in (torch.float32, torch.float64))
    assert single.adjusted_for_ == double.adjusted_for_ != []
    np.testing.assert_allclose(single.predict_median(z, x), double.predict_median(z, x), rtol=0.01)
    ratios = [model.hazard_ratio().further_adjusted.estimate for model in (single, double)]
    assert ratios[0] == pytest.approx(ratios[1], rel=0.01)


def test_a_straight_prognosis_gets_no_curve():
    fits = (RISAModel(n_groups=1).fit(np.ones(200), *trial("line", 200, seed)[1:]) for seed in range(10))
    assert not any(model.adjusted_for_ for model in fits)


def test_a_named_family_fits_only_the_given_columns_and_a_curve_alone_gives_no_warning():
    model = RISAModel(errors="normal", n_groups=1).fit(*trial("wave", 400, 0))
    assert not model.adjusted_for_ and "confounding" not in model.diagnostics_.warnings


@pytest.mark.parametrize("name", ["curved, hump", "product, sicker", "corner, sicker"])
def test_a_curve_or_product_that_confounds_joins_the_model(name, tmp_path):
    study = DESIGNS[name].draw(np.random.default_rng(4), 4000)
    model = RISAModel().fit(study.z, study.x, study.event, study.time)
    assert abs(model.rho_ - LOG_RATIO) < 2.5 * model.rho_se_ < 0.11 and not model.diagnostics_.warnings
    assert model.beta_[2].item() == pytest.approx(0.4, abs=0.15) and model.path_.beta.shape[1] == 6
    model.save(tmp_path / "model")
    loaded = RISAModel.load(tmp_path / "model")
    assert loaded.adjusted_for_ == model.adjusted_for_ and "x0" in " ".join(model.adjusted_for_)
    uncensored = study.event & (study.time < 0.5)  # a check of the terms at prediction against those fitted
    residuals = np.log(study.time) - loaded.predict_median(study.z, study.x).log().numpy()
    assert np.ptp((residuals - model.residuals_[:, 0].numpy())[uncensored]) < 1e-6


@pytest.mark.parametrize(("name", "joins"), [("product, randomised", False), ("product, sicker", True)])
def test_in_large_data_a_term_must_predict_z_in_other_rows_too(name, joins, monkeypatch):
    monkeypatch.setattr("risa_torch.model.fit_mixture.TO_ADJUST", 0)
    monkeypatch.setattr("risa_torch.inference.omitted.LARGE_BIAS", 0)
    monkeypatch.setattr("risa_torch.inference.omitted.CURVE_COST", 1)
    study = DESIGNS[name].draw(np.random.default_rng(4), 20_000)
    model = RISAModel(n_groups=1, cure=False, over_time=False).fit(study.z, study.x, study.event, study.time)
    assert bool(model.adjusted_for_) == joins


def test_a_confounder_that_is_only_a_candidate_modifier_joins_the_model():
    study = DESIGNS["product, sicker"].draw(np.random.default_rng(4), 2000)
    product = (study.x[:, 0] - 0.5) * (study.x[:, 1] - 0.5)
    model = RISAModel().fit(study.z, None, study.event, study.time, w=product)
    assert abs(model.rho_ - LOG_RATIO) < 2.5 * model.rho_se_ and "an effect of w0" in model.adjusted_for_


def named_fit(*inputs, **keywords):
    return RISAModel(n_groups=1, errors="normal").fit(*inputs, **keywords)


def test_the_warning_names_the_omitted_term_and_goes_once_it_is_added():
    study = DESIGNS["product, sicker"].draw(np.random.default_rng(1), 4000)
    said = named_fit(study.z, study.x, study.event, study.time).diagnostics_.warnings["confounding"]
    assert "both z0 and the outcome, such as the interaction of x0 and x1, so" in said
    outcome, product = (study.event, study.time), study.x[:, 0] * study.x[:, 1]
    mended = named_fit(study.z, np.column_stack([study.x, product]), *outcome)
    assert not mended.diagnostics_.warnings and not mended.average_effect().disagrees
    in_w_alone = named_fit(study.z, study.x, *outcome, w=(study.x[:, 0] - 0.5) * (study.x[:, 1] - 0.5))
    assert "an effect of w0" in in_w_alone.diagnostics_.warnings["confounding"]


def test_a_product_that_confounds_is_not_taken_for_a_modifier():
    study = DESIGNS["product, sicker"].draw(np.random.default_rng(0), 6000)
    assert named_fit(study.z, study.x, study.event, study.time, w=study.x).test_modifiers().p_value > 0.05
