from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from risa_torch.mixture import em, likelihood, reference
from risa_torch.mixture.blocks import Form
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.families import AUTO, get_family
from risa_torch.mixture.newton import evaluate
from risa_torch.mixture.observed import Observed
from risa_torch.mixture.params import Params
from risa_torch.mixture.shaped import Flexible

LAWS = {"normal": stats.norm, "extreme_value": stats.gumbel_l, "logistic": stats.logistic} | {
    f"t{df}": stats.t(df) for df in range(1, 31)
}
SPLINE = Flexible([-3.0, -1.2, -0.1, 0.6, 2.0], -0.4)
FAMILIES = {name: get_family(name) for name in (*AUTO, "gumbel", "t1", "t7")} | {"flexible": SPLINE}
STUDIES = {
    "plain": {"covariates": False},
    "covariates": {},
    "all designs": {"intervals": True, "weighted": True, "entry": True},
    "cure and spreads": {"rich": True},
    "everything": {"intervals": True, "weighted": True, "entry": True, "rich": True},
}


@pytest.mark.parametrize("name", LAWS)
def test_families_equal_scipy_far_into_the_tails(name):
    r = torch.linspace(-12, 3.5 if name == "extreme_value" else 12, 301, dtype=torch.float64).sinh()
    family, law = get_family(name), LAWS[name]
    np.testing.assert_allclose(family.log_density(r), law.logpdf(r), rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(family.log_survival(r), law.logsf(r), rtol=1e-9, atol=1e-300)
    assert family.quantile(0.9) == pytest.approx(law.ppf(0.9), rel=1e-8)


def test_the_gumbel_family_equals_scipy():
    r = torch.linspace(-5, 200, 83, dtype=torch.float64)
    np.testing.assert_allclose(get_family("gumbel").log_density(r), stats.gumbel_r.logpdf(r))
    np.testing.assert_allclose(get_family("gumbel").log_survival(r), stats.gumbel_r.logsf(r))


def test_the_skewed_family_gives_burr_times():
    r, xi = torch.linspace(-8, 8, 33, dtype=torch.float64), 3.0
    law = get_family("skewed").at(r.new_tensor([xi]).log())
    np.testing.assert_allclose(law.log_survival(r), stats.burr12(1, 1 / xi).logsf(xi * r.exp()), rtol=1e-9)


def test_a_flexible_law_with_equal_slopes_gives_weibull_times():
    r = torch.linspace(-6, 3, 37, dtype=torch.float64)
    np.testing.assert_allclose(SPLINE.at(r.new_zeros(4)).log_density(r), stats.gumbel_l.logpdf(r - 0.4))


@pytest.mark.parametrize("name", FAMILIES)
def test_the_density_is_the_slope_of_the_survival_even_at_zero(name, rng):
    r, law = (
        torch.arange(-6.0, 4, dtype=torch.float64).requires_grad_(),
        FAMILIES[name].at(rng(FAMILIES[name].n_shape)),
    )
    [slope] = torch.autograd.grad(law.log_survival(r).exp().sum(), r)
    torch.testing.assert_close(-slope, law.log_density(r).exp())
    shares = r.new_tensor([1e-9, 0.01, 0.5, 0.999])
    torch.testing.assert_close(law.log_survival(law.inverse_survival(shares)), shares.log())


def problem(
    rng,
    family=em.WORKING,
    *,
    intervals=False,
    weighted=False,
    entry=False,
    covariates=True,
    rich=False,
    n=300,
):
    """Three groups and two, and with ``rich`` also one."""
    v, w, u = (torch.cat([torch.ones(1, n), rng(count * covariates, n)]) for count in (1, 2, 2))
    time, event = rng(1, 1, n).exp(), rng(1, 1, n) > -0.3
    lower = time * time.new_tensor([0, 0.6, 1])[torch.arange(n) % 3] if intervals else None
    start = (0.5 * time[0, 0] * (torch.arange(n) % 3 > 0)).log() if entry else None
    seen = Observed.of(event, time, lower)
    data = MixtureData(rng(2, n), rng(3, n), v, w, u, seen, rng(n).exp() if weighted else None, start)
    forms = [Form(family, 3, (0, 2), own_spread=True), Form(family, 2), Form(family, 1, (0,))]
    params = Params.zeros(data, forms if rich else [Form(family, 3), Form(family, 2)])
    return data, params.at(rng(*params.theta.shape) / 5 * torch.from_numpy(params.free))


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("study", STUDIES)
def test_the_score_and_the_information_equal_autograd_and_the_compiled_pass(name, study, rng):
    data, params = problem(rng, FAMILIES[name], **STUDIES[study])
    theta, free = params.theta.clone().requires_grad_(), torch.from_numpy(params.free)
    point = evaluate(data, params.at(theta))
    [gradient] = torch.autograd.grad(point.objective.sum(), theta, retain_graph=True)
    torch.testing.assert_close(point.gradient, gradient * free)
    direction = rng(*theta.shape) * free
    [bend] = torch.autograd.grad((point.gradient * direction).sum(), theta)
    torch.testing.assert_close((point.information @ direction[:, :, None])[:, :, 0], -bend * free)
    torch.testing.assert_close(evaluate(data, params), point)


def test_the_likelihood_equals_a_direct_sum(rng):
    data, params = problem(rng, get_family("t3"), **STUDIES["everything"])
    fit, seen = params[:1], data.observed.select(lambda part: part[0, 0])
    sigma = (fit.spread[0] @ data.v + fit.block("group_spread")[0]).exp()
    prior, cured = (
        (fit.gate[0] @ data.w).softmax(0).numpy(),
        (fit.block("cure")[0, 0] @ data.u).sigmoid().numpy(),
    )
    law = stats.t(3, loc=fit.rho[0] @ data.z + fit.beta[0] @ data.x, scale=sigma)
    kinds = [law.sf(seen.low), law.pdf(seen.low), law.cdf(seen.high) - law.cdf(seen.low), law.cdf(seen.high)]
    outcome = (1 - cured) * (prior * np.choose(seen.kind.numpy(), kinds)).sum(0) + cured * ~seen.event.numpy()
    expected = np.log(outcome / (cured + (1 - cured) * (prior * law.sf(data.entry)).sum(0)))
    np.testing.assert_allclose(likelihood.rowwise(data, fit).log_likelihood[0], expected)
    assert evaluate(data, fit).log_likelihood.item() == pytest.approx(expected @ data.weight.numpy())


def test_each_subjects_terms_equal_the_reference_and_add_up_to_the_score(rng):
    data, params = problem(rng, SPLINE, **STUDIES["everything"])
    fit = params[:1]
    fast, slow = (likelihood.rowwise(data, p) for p in (fit, fit.at(fit.theta.clone().requires_grad_())))
    torch.testing.assert_close(fast[:3], slow[:3])
    for ours, theirs in zip(fast[3:], slow[3:], strict=True):
        torch.testing.assert_close(*(likelihood.by_parameter(data, fit, part[0]) for part in (ours, theirs)))
    total = likelihood.bind(data, fit)(fit.theta, None).gradient[0]
    torch.testing.assert_close(likelihood.by_parameter(data, fit, fast.score[0]) @ data.weight, total)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_compiled_laws_hold_far_into_the_tails(name, rng):
    data, params = problem(rng, FAMILIES[name], covariates=False, n=60)
    far = torch.linspace(
        -4 if name == "gumbel" else -60,
        3 if name in ("extreme_value", "flexible") else 60,
        60,
        dtype=torch.float64,
    )
    data, fit = (
        replace(data, observed=Observed(data.observed.kind, far[None, None])),
        params[:1].with_form(k=1),
    )
    fast, slow = likelihood.rowwise(data, fit), reference.rowwise(data, fit)
    torch.testing.assert_close(fast.log_likelihood, slow.log_likelihood, rtol=1e-9, atol=1e-300)
    torch.testing.assert_close(fast.score[:, 0], slow.score[:, 0], rtol=1e-8, atol=1e-12)


def test_blocks_of_rows_and_threads_add_up_to_the_whole(rng, monkeypatch):
    data, params = problem(rng, weighted=True, covariates=False, n=7000)
    monkeypatch.setattr(reference, "_BLOCK", 2**18)
    torch.testing.assert_close(
        evaluate(data, params), evaluate(data, params.at(params.theta.clone().requires_grad_()))
    )


@pytest.mark.parametrize("study", ["plain", "covariates", "all designs"])
def test_compiled_em_steps_equal_those_in_torch(study, rng):
    data, params = problem(rng, **STUDIES[study])
    fast, slow = em.screen(data, params, 3), em.screen_in_torch(data.signed, params, 3)
    torch.testing.assert_close((fast.params.theta, *fast[1:]), (slow.params.theta, *slow[1:]))


@pytest.mark.parametrize("study", [{}, {"intervals": True, "weighted": True, "entry": True}])
def test_em_climbs_to_a_stationary_point(study, rng):
    data, params = problem(rng, covariates=False, n=60, **study)
    shift = 2 * rng(60).sign() * data.z[0]
    entry = None if data.entry is None else data.entry / 3 + shift - 1
    data = replace(data, observed=data.observed.rescaled(lambda y: y / 3 + shift), entry=entry)
    before, after = (evaluate(data, p) for p in (params, em.screen(data, params, 2000).params))
    assert (after.objective > before.objective + 5).all() and after.gradient.abs().max() < 0.02


def test_values_keep_their_names_when_a_batch_changes_its_room(rng):
    params = problem(rng, SPLINE, rich=True)[1]
    joined = Params.join([params[j : j + 1].with_form() for j in range(3)])
    assert torch.equal(joined.theta, params.theta) and params[2:].with_form().theta.shape == (1, 15)


def test_a_stratified_subsample_stands_for_its_share_of_the_rows(rng):
    data = problem(rng, n=20_000)[0]
    data = replace(data, observed=Observed.of((torch.arange(20_000) % 50 == 0)[None, None], data.y.exp()))
    part = data.subsample(100)
    assert (part.n, int(part.event.sum()), part.size) == (300, 100, 5000)
