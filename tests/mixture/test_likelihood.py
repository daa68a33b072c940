from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from risa_torch.mixture import em, likelihood
from risa_torch.mixture.families import AUTO, get_family
from risa_torch.mixture.newton import evaluate
from risa_torch.mixture.problem import MixtureData, Params

LAWS = {"normal": stats.norm, "extreme_value": stats.gumbel_l} | {
    f"t{df}": stats.t(df) for df in range(1, 31)
}


@pytest.mark.parametrize("name", LAWS)
def test_families_equal_scipy_far_into_the_tails(name):
    r = torch.linspace(-12, 3.5 if name == "extreme_value" else 12, 301, dtype=torch.float64).sinh()
    family, law = get_family(name), LAWS[name]
    np.testing.assert_allclose(family.log_density(r), law.logpdf(r), rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(family.log_survival(r), law.logsf(r), rtol=1e-9, atol=1e-300)
    assert family.quantile(0.9) == pytest.approx(law.ppf(0.9), rel=1e-8)


@pytest.mark.parametrize("name", AUTO)
def test_the_density_is_the_slope_of_the_survival_even_at_zero(name):
    r, family = torch.arange(-6.0, 4, dtype=torch.float64).requires_grad_(), get_family(name)
    [slope] = torch.autograd.grad(family.log_survival(r).exp().sum(), r)
    torch.testing.assert_close(-slope, family.log_density(r).exp())


def problem(rng, *, intervals=False, weighted=False, covariates=True):
    n, extra = 40, int(covariates)
    v, w = (torch.cat([torch.ones(1, n), rng(count, n)]) for count in (extra, 2 * extra))
    y = rng(1, 1, n)
    high = y + (torch.arange(n) > 8) * 0.4 if intervals else None  # the first have no lower bound
    data = MixtureData(
        rng(2, n), rng(3, n), v, w, y, rng(1, 1, n) > -0.3, high, rng(n).exp() if weighted else None
    )
    active = torch.tensor([[True, True, True], [True, True, False]])
    return data, Params(rng(2, 3, 2) / 2, rng(2, 3) / 4, rng(2, len(v)) / 5, rng(2, 3, len(w)) / 2, active)


@pytest.mark.parametrize("name", ["normal", "t3", "t4", "extreme_value", "contaminated"])
@pytest.mark.parametrize(
    "form", [{}, {"intervals": True}, {"weighted": True}, {"covariates": False}], ids=str
)
def test_the_score_and_the_information_equal_autograd(name, form, rng):
    data, params = problem(rng, **form)
    families, free = [get_family(name)] * 2, params.free()
    theta = params.flat().requires_grad_()
    point = evaluate(data, params.with_flat(theta), families)
    [gradient] = torch.autograd.grad(point.objective.sum(), theta, retain_graph=True)
    torch.testing.assert_close(point.gradient, gradient * free)
    direction = rng(*theta.shape) * free
    [bend] = torch.autograd.grad((point.gradient * direction).sum(), theta)
    torch.testing.assert_close((point.information @ direction[:, :, None])[:, :, 0], -bend * free)


def test_the_likelihood_equals_a_direct_sum(rng):
    data, params = problem(rng)
    sigma, prior = (params.spread[1] @ data.v).exp(), (params.gate[1, :2] @ data.w).softmax(0)
    law = stats.t(3, loc=params.rho[1, :2] @ data.z + params.beta[1] @ data.x, scale=sigma)
    each = np.where(data.event[0], law.pdf(data.y[0]), law.sf(data.y[0]))
    found = likelihood.derivatives(data, params, [get_family("normal"), get_family("t3")])
    assert found.log_likelihood[1].item() == pytest.approx(np.log((prior.numpy() * each).sum(0)).sum())


def test_blocks_of_rows_add_up_to_the_whole(rng, monkeypatch):
    data, params = problem(rng, weighted=True, covariates=False)
    data, families = data.rows(torch.arange(40).repeat(30)), [get_family("t4")] * 2
    whole = likelihood.derivatives(data, params, families)
    monkeypatch.setattr(likelihood, "_BLOCK", 1)
    torch.testing.assert_close(vars(likelihood.derivatives(data, params, families)), vars(whole))


def test_the_fast_e_step_equals_the_general_one(rng):
    data, params = problem(rng)
    fast, general = em.e_step(data, params), likelihood.posterior(data, params, [get_family("t4")] * 2)
    torch.testing.assert_close(fast.membership, general.membership)
    torch.testing.assert_close(fast.score, general.terms.by_m)
    torch.testing.assert_close(em.log_likelihoods(data, fast), general.log_likelihood)


def test_em_climbs_to_a_stationary_point(rng):
    data, params = problem(rng, covariates=False)
    data = replace(data, y=data.y / 3 + 2 * rng(40).sign() * data.z[0])
    families = [get_family("t4")] * 2
    before, after = (evaluate(data, p, families) for p in (params, em.screen(data, params, 300).params))
    assert (after.objective > before.objective + 5).all() and after.gradient.abs().max() < 0.02


def test_a_stratified_subsample_stands_for_its_share_of_the_rows(rng):
    data = problem(rng)[0].rows(torch.arange(40).repeat(500))
    data = replace(data, event=(torch.arange(20_000) % 50 == 0)[None, None])
    part = data.subsample(100)
    assert (part.n, int(part.event.sum()), part.size) == (300, 100, 5000)
