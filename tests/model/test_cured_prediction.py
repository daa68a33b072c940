"""Predictions where a share is cured, from a time already survived, and of the mean."""

import multiprocessing

import numpy as np
import pytest
import torch
from scipy import integrate

from experiments.trust.features import Study
from risa_torch import RISAModel

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")


def fit(cured, **settings):
    data = Study(cured=cured, n=600).sample(np.random.default_rng(0))
    return RISAModel(**settings).fit(**data), torch.tensor(data["z"][:40]), torch.tensor(data["x"][:40])


@pytest.fixture(scope="module")
def mostly_cured():
    return fit(0.6)


def test_survival_levels_off_and_the_median_is_infinite(mostly_cured):
    model, z, x = mostly_cured
    intercept, *slopes = model.summary.loc["cure", "coef"]
    cured = (intercept + z.view(40, -1) @ z.new_tensor(slopes)).sigmoid()
    torch.testing.assert_close(model.predict_survival(z, x, [1e30, np.inf]), cured[:, None].expand(40, 2))
    assert model.predict_median(z, x).isinf().all() and model.predict_mean(z, x).isinf().all()
    reached = model.predict_survival(z, x, model.predict_quantile(z, x, 0.2)).diagonal()
    torch.testing.assert_close(reached, torch.full_like(reached, 0.8))


@pytest.mark.parametrize("cured", [0.3, 0.6])
def test_the_risk_stays_finite_ordered_and_differentiable(cured):
    model, z, x = fit(cured)
    along = torch.stack([torch.linspace(-3, 8, 60, dtype=x.dtype), x.new_zeros(60)], 1).requires_grad_()
    value, median = model(z.new_zeros(60), along), model.predict_median(z.new_zeros(60), along)
    assert value.isfinite().all() and (value.diff() > 0).all()
    torch.testing.assert_close(value.exp()[median < 50], median[median < 50])
    assert torch.autograd.gradcheck(
        lambda x: model(z.new_zeros(6), x), along[5::10].detach().requires_grad_(), atol=1e-4
    )


@pytest.mark.parametrize(
    "settings", [{"errors": "normal"}, {"errors": "flexible"}, {"cure": True}, {"errors": "t3"}], ids=str
)
def test_means_and_conditional_times_agree_with_the_survival_curve(settings):
    model, z, x = fit(0.2 * ("cure" in settings), **settings)
    z, x, after, grid = z[:3], x[:3], torch.tensor([0.0, 5, 20]), np.linspace(0, 80, 8001)
    curves = model.predict_survival(z, x, grid, after=after)
    ratio = model.predict_survival(z[2:], x[2:], grid + 20) / model.predict_survival(z[2:], x[2:], 20)
    torch.testing.assert_close(curves[2:], ratio)
    np.testing.assert_allclose(
        model.predict_mean(z, x, horizon=80, after=after), integrate.simpson(curves, x=grid), rtol=1e-5
    )
    left = model.predict_survival(
        z, x, model.predict_quantile(z, x, 0.1, after=after), after=after
    ).diagonal()
    np.testing.assert_allclose(left, 0.9)


def test_the_mean_of_log_normal_times_has_its_closed_form():
    model, z, x = fit(0, errors="normal")
    each = z[:, None] * model.rho_.T + (x @ model.beta_ + model.intercept_ + model.sigma_**2 / 2)[:, None]
    torch.testing.assert_close(model.predict_mean(z, x), each.exp() @ model.proportions_, rtol=1e-6, atol=0)
    assert fit(0, errors="t4")[0].predict_mean(z, x).isinf().all()


@pytest.mark.parametrize(
    "settings", [{"errors": "flexible", "cure": True, "spread": "by_group"}, {"n_groups": 1}], ids=str
)
def test_every_part_of_a_model_is_saved(settings, tmp_path):
    model, z, x = fit(0.2, **settings)
    model.save(tmp_path / "m")
    loaded = RISAModel.load(tmp_path / "m")
    assert torch.equal(loaded.predict_survival(z, x, [5, 50]), model.predict_survival(z, x, [5, 50]))
    assert loaded.summary.equals(model.summary) and loaded.rivals_.equals(model.rivals_)
    assert loaded.effect_bound_ == model.effect_bound_ and (loaded.cure, loaded.spread) == (
        model.cure,
        model.spread,
    )


@pytest.mark.parametrize(
    "make", [lambda: RISAModel().float(), lambda: RISAModel(dtype=torch.float32), lambda: fit(0)[0].float()]
)
def test_a_state_dict_takes_the_dtype_of_the_model_that_loads_it(make, mostly_cured):
    model = make()
    model.load_state_dict(mostly_cured[0].state_dict())
    assert model.rho_.dtype == torch.float32 and model.labels_.dtype == torch.int64
    assert model.cured_ == pytest.approx(mostly_cured[0].cured_)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_prediction_works_in_a_forked_child(mostly_cured):
    model, z, x = mostly_cured
    threads, arguments = torch.get_num_threads(), (z.repeat(500), x.repeat(500, 1), np.arange(20.0))
    torch.set_num_threads(2)
    try:
        model.predict_survival(*arguments)
        child = multiprocessing.get_context("fork").Process(target=model.predict_survival, args=arguments)
        child.start()
        child.join(60)
        child.kill()
    finally:
        torch.set_num_threads(threads)
    assert child.exitcode == 0
