import copy

import numpy as np
import pytest
import torch
from scipy import stats
from torchsurv.metrics.brier_score import BrierScore
from torchsurv.metrics.cindex import ConcordanceIndex

from risa_torch import InputError, RISAModel
from risa_torch.datasets import example

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")
CASES = {
    "mixture": (RISAModel, example(1)),
    "spread": (RISAModel, example(1, case=2, n=500)),
    "rounded": (RISAModel, example(1, intercept=3, rounding=1)),
    "weibull": (RISAModel, example(3, errors="extreme_value", n=500)),
    "mbic": (RISAModel.published, example(1)),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    make, design = CASES[request.param]
    sample = design.sample(5)
    return make().fit(*sample.inputs), sample


def test_survival_is_the_mixture_of_scipys_curves(sample):
    model, times = (
        RISAModel(errors="t3").fit(*sample.inputs),
        torch.tensor([0.1, 1.0, 30.0], dtype=torch.float64),
    )
    location = sample.z @ model.rho_.T + (sample.x @ model.beta_ + model.intercept_)[:, None]
    curves = stats.t(3, location[:, None], model.sigma_).sf(times.log()[:, None])
    np.testing.assert_allclose(
        model.predict_survival(sample.z, sample.x, times), curves @ model.proportions_.numpy()
    )


def test_curves_fall_from_one_to_zero_and_pass_through_the_quantiles(case):
    model, sample = case
    z, x = sample.z[:6], sample.x[:6]
    curves = model.predict_survival(z, x, [0, 0.01, 1, 100, np.inf])
    assert (curves[:, 0] == 1).all() and (curves.diff() <= 0).all() and (curves[:, -1] == 0).all()
    for p in (0.01, 0.5, 0.9):
        np.testing.assert_allclose(
            model.predict_survival(z, x, model.predict_quantile(z, x, p)).diagonal(), 1 - p
        )
    torch.testing.assert_close(model.predict_median(z, x).log(), model(z, x))


def test_the_median_is_differentiable_in_its_inputs(case):
    model, sample = case
    rows = sample.z[:, 0].abs().argsort()[20:23]  # where the groups are close, so the density is not flat
    assert torch.autograd.gradcheck(
        model, tuple(v[rows].requires_grad_() for v in (sample.z, sample.x)), atol=1e-4
    )


def test_the_likelihood_is_the_slope_or_the_height_of_the_curve(case):
    model, sample = case
    z, x, time = sample.z[:9], sample.x[:9], torch.linspace(20, 60, 9, dtype=torch.float64).requires_grad_()
    half = model.diagnostics_.time_resolution / 2
    survival = model.predict_survival(z, x, time).diagonal()
    if half:
        density = (
            model.predict_survival(z, x, time - half) - model.predict_survival(z, x, time + half)
        ).diagonal()
    else:
        density = -torch.autograd.grad(survival.sum(), time)[0]
    torch.testing.assert_close(model.log_likelihood(z, x, torch.ones(9), time).exp(), density)
    torch.testing.assert_close(model.log_likelihood(z, x, torch.zeros(9), time).exp(), survival)


def test_membership_of_the_fitted_rows_is_reproduced(case):
    model, sample = case
    predicted = model.predict_membership(*sample.inputs)
    torch.testing.assert_close(predicted, model.membership_)
    torch.testing.assert_close(model.predict_membership(sample.z, sample.x)[0], model.proportions_)


def test_the_published_curves_follow_the_true_errors():
    sample = example(3, n=600).sample(0)
    model, points = RISAModel.published(lambdas=[5]).fit(*sample.inputs), torch.linspace(-1.5, 1.5, 13)
    found = model.predict_survival(torch.zeros(1), torch.zeros(1, 2), points.exp())[0]
    np.testing.assert_allclose(found, stats.t(3, scale=0.5).sf(points), atol=0.05)


def test_membership_covariates_are_estimated_with_errors_that_single_out_the_real_one(rng):
    z, w = rng(1500), rng(1500, 2) * torch.tensor([10.0, 1.0]) + 50
    second = torch.special.ndtr(rng(1500)) < (0.15 * (w[:, 0] - 50)).sigmoid()
    model = RISAModel().fit(z, None, torch.ones(1500), (z * (4 * second - 2) + rng(1500) / 2).exp(), w=w)
    table = model.summary.loc["membership 1"]
    assert (np.abs(table["coef"] - [-7.5, 0.15, 0]) < 3 * table["se(coef)"]).all()
    assert table.loc["w0", "p"] < 1e-20 and table.loc["w1", "p"] > 0.01
    assert model.predict_membership([1.0], w=[[60.0, 50.0]])[0, 1].item() == pytest.approx(0.82, abs=0.05)
    with pytest.raises(InputError, match="w has 0 columns, but the model was fitted with 2"):
        model(z)


def test_outputs_go_straight_into_torchsurv(fitted):
    z, x, event, time = (v.float() if v.is_floating_point() else v for v in example(1).sample(6).inputs)
    assert ConcordanceIndex()(fitted.predict_risk(z, x), event, time) > 0.62
    times = torch.tensor([0.2, 0.5, 1.0])
    ours = BrierScore()(fitted.predict_survival(z, x, times), event, time, new_time=times)
    flat = BrierScore()((time[:, None] > times).float().mean(0).expand(200, 3), event, time, new_time=times)
    assert (ours < flat).all()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.enable_grad, torch.inference_mode])
def test_fit_takes_tensors_that_require_grad_in_any_mode(mode, sample, fitted):
    x = sample.x.clone().requires_grad_()
    with mode():
        model = RISAModel().fit(sample.z, x, sample.event, sample.time)
    assert torch.equal(model.rho_, fitted.rho_) and not model.rho_.requires_grad
    model(sample.z, x).sum().backward()
    torch.testing.assert_close(x.grad, model.beta_.expand(200, 2))


def test_to_changes_the_precision_of_predictions(fitted, sample):
    single = copy.deepcopy(fitted).to(torch.float32)
    torch.testing.assert_close(
        single(sample.z, sample.x), fitted(sample.z, sample.x).float(), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, s: m(s.z), "x has 0 columns"),
        (lambda m, s: m(s.z, s.x[1:]), "differ in length"),
        (lambda m, s: m.predict_survival(s.z, s.x, [1, -1]), "times is negative or NaN in row 1"),
        (lambda m, s: m.predict_quantile(s.z, s.x, 1), "between 0 and 1"),
        (lambda m, s: m.predict_membership(s.z, s.x, s.event), "time is missing"),
    ],
)
def test_bad_prediction_input_is_named(fitted, sample, call, message):
    with pytest.raises(InputError, match=message):
        call(fitted, sample)
