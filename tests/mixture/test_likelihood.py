from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from risa_torch.mixture import compiled, derivatives, em, likelihood
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.families import AUTO, get_family
from risa_torch.mixture.newton import evaluate
from risa_torch.mixture.observed import Observed
from risa_torch.mixture.params import Params
from risa_torch.mixture.shaped import Flexible
from risa_torch.mixture.spec import Spec, Varying
from risa_torch.mixture.transformation import Transformed
from risa_torch.ops import em_kernels, likelihood_kernels

LAWS = {"normal": stats.norm, "extreme_value": stats.gumbel_l, "logistic": stats.logistic} | {
    f"t{df}": stats.t(df) for df in range(1, 31)
}
SPLINE = Flexible([-3.0, -1.2, -0.1, 0.6, 2.0], -0.4)
FAMILIES = {name: get_family(name) for name in (*AUTO, "gumbel", "t1", "t7")} | {"flexible": SPLINE}
FAMILIES |= {
    "hazards": Transformed("hazards", [-2.0, -0.7, 0.1, 0.5, 1.9], [-1.2, 1.3], [-1.5, 0.3]),
    "odds": Transformed("odds", [-1.5, 0.2, 1.0], [-1.2, 1.3]),
    "Weibull hazards": Transformed("hazards", [0.0, 1.0], [0.0, 1.0]),
}
STUDIES = {
    "plain": {"covariates": False},
    "covariates": {},
    "all designs": {"intervals": True, "weighted": True, "entry": True},
    "cure and spreads": {"rich": True},
    "wide": {"p": 30, "n": 700},
    "over time": {"over_time": True},
    "everything": {"intervals": True, "weighted": True, "entry": True, "rich": True, "over_time": True},
}


@pytest.mark.parametrize("name", LAWS)
def test_families_equal_scipy_far_into_the_tails(name):
    r = torch.linspace(-12, 3.5 if name == "extreme_value" else 12, 301, dtype=torch.float64).sinh()
    family, law = get_family(name).start, LAWS[name]
    np.testing.assert_allclose(family.log_density(r), law.logpdf(r), rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(family.log_survival(r), law.logsf(r), rtol=1e-9, atol=1e-300)
    assert family.quantile(0.9) == pytest.approx(law.ppf(0.9), rel=1e-8)


def test_the_gumbel_family_equals_scipy():
    r = torch.linspace(-5, 200, 83, dtype=torch.float64)
    np.testing.assert_allclose(get_family("gumbel").start.log_density(r), stats.gumbel_r.logpdf(r))
    np.testing.assert_allclose(get_family("gumbel").start.log_survival(r), stats.gumbel_r.logsf(r))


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
    over_time=False,
    n=300,
    p=3,
):
    """Three groups and two, and with ``rich`` also one."""
    w, u = (torch.cat([torch.ones(1, n), rng(2 * covariates, n)]) for _ in range(2))
    time, event = rng(1, n).exp(), rng(1, n) > -0.3
    lower = time * time.new_tensor([0, 0.6, 1])[torch.arange(n) % 3] if intervals else None
    start = (0.5 * time[0] * (torch.arange(n) % 3 > 0)).log() if entry else None
    designs = {
        "rho": rng(2, n),
        "beta": rng(p, n) * (3 / p) ** 0.5,
        "gate": w,
        "cure": u,
        "spread": rng(3, n) / 3,
    }
    data = MixtureData(designs, Observed.of(event, time, lower), rng(n).exp() if weighted else None, start)
    three = Spec(family, Varying((True, True)), 3, spread=(1,) * covariates)
    specs = [three, three.but(k=2)]
    if rich:
        specs = [
            three.but(cure=(0, 2), spread=(0, 2)),
            three.but(k=2, own_spread=True),
            three.but(k=1, cure=(0,)),
        ]
    if over_time:  # the second model keeps a constant effect
        data = data.with_designs(late_effect=rng(2, n), z_spread=rng(2, n) / 3)
        data = replace(data, offset=rng(n) / 2, unit=0.7)
        specs[0] = specs[0].but(late=(1,), change_point=-0.2, z_spread=(0,))
        specs[2:] = [specs[-1].but(late=(0, 1), change_point=0.3)]
    params = Params.zeros(data, specs)
    return data, params.at(rng(*params.theta.shape) / 5 * torch.from_numpy(params.free))


def assert_same_in_free_entries(found, expected, params):
    free = torch.from_numpy(params.free)
    pairs = free[:, :, None] & free[:, None]
    masked = [
        sums._replace(gradient=sums.gradient * free, information=sums.information * pairs)
        for sums in (found, expected)
    ]
    torch.testing.assert_close(*masked)


def by_kernel(data, params):
    return compiled.LikelihoodPass(data.signed, params).derivatives(params.theta, np.arange(len(params)))


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("study", STUDIES)
def test_the_closed_forms_equal_autograd_and_the_kernel(name, study, rng):
    data, params = problem(rng, FAMILIES[name], **STUDIES[study])
    theta, free = params.theta.clone().requires_grad_(), torch.from_numpy(params.free)
    found = derivatives.derivatives(data.signed, params.at(theta))
    [gradient] = torch.autograd.grad(found.log_likelihood.sum(), theta, retain_graph=True)
    torch.testing.assert_close(found.gradient * free, gradient * free)
    direction = rng(*theta.shape) * free
    [change] = torch.autograd.grad((found.gradient * direction).sum(), theta)
    torch.testing.assert_close((found.information @ direction[:, :, None])[:, :, 0] * free, -change * free)
    assert_same_in_free_entries(by_kernel(data, params), found, params)


def test_the_derivatives_of_the_penalised_likelihood_equal_finite_differences(rng):
    data, params = problem(rng, SPLINE, **STUDIES["everything"])
    step = 1e-5 * rng(*params.theta.shape) * torch.from_numpy(params.free)
    down, here, up = (evaluate(data, params.at(params.theta + sign * step)) for sign in (-1, 0, 1))
    assert (here.objective < here.log_likelihood).all()
    np.testing.assert_allclose(
        up.objective - down.objective, 2 * (here.gradient * step.numpy()).sum(1), rtol=1e-5
    )
    change = 2 * (here.information @ step.numpy()[:, :, None])[:, :, 0]
    np.testing.assert_allclose(down.gradient - up.gradient, change, atol=1e-8, rtol=1e-5)


def test_the_likelihood_equals_a_direct_sum(rng):
    data, params = problem(rng, get_family("t3"), **STUDIES["everything"] | {"over_time": False})
    fit, seen = params[:1].but(own_spread=True), data.observed.select(lambda part: part[0])
    fit.block("group_spread")[0, 1:] = rng(2, 1) / 5
    sigma = (
        fit.log_sigma + fit.block("spread")[0] @ data.designs["spread"][[0, 2]] + fit.block("group_spread")[0]
    ).exp()
    prior = (fit.gate[0] @ data.w).softmax(0).numpy()
    cured = (fit.block("cure")[0, 0] @ data.designs["cure"][[0, 2]]).sigmoid().numpy()
    law = stats.t(3, loc=fit.rho[0] @ data.z + fit.beta[0] @ data.x, scale=sigma)
    kinds = [law.sf(seen.low), law.pdf(seen.low), law.cdf(seen.high) - law.cdf(seen.low), law.cdf(seen.high)]
    outcome = (1 - cured) * (prior * np.choose(seen.kind.numpy(), kinds)).sum(0) + cured * ~seen.event.numpy()
    expected = np.log(outcome / (cured + (1 - cured) * (prior * law.sf(data.entry)).sum(0)))
    np.testing.assert_allclose(likelihood.rowwise(data, fit).log_likelihood[0], expected)
    assert evaluate(data, fit).log_likelihood.item() == pytest.approx(expected @ data.weight.numpy())


@pytest.mark.parametrize("model", [0, 1, 2])
def test_each_subjects_terms_equal_torchs_and_add_up_to_the_score(model, rng):
    data, params = problem(rng, SPLINE, **STUDIES["everything"])
    fit = params.single(model)
    fast, slow = (likelihood.rowwise(data, p) for p in (fit, fit.at(fit.theta.clone().requires_grad_())))
    torch.testing.assert_close(fast, slow)
    total = by_kernel(data, fit).gradient[0] * torch.from_numpy(fit.free[0])
    torch.testing.assert_close(likelihood.by_parameter(data, fit, fast.score[0]) @ data.weight, total)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_compiled_laws_hold_far_into_the_tails(name, rng):
    data, params = problem(rng, FAMILIES[name], covariates=False, n=60)
    ends = (
        -4 if name == "gumbel" else -60,
        3 if name in ("extreme_value", "flexible") or "hazards" in name else 60,
    )
    far = torch.linspace(*ends, 60, dtype=torch.float64)
    data, fit = replace(data, observed=Observed(data.observed.kind, far[None])), params[:1].but(k=1)
    fast, slow = likelihood.rowwise(data, fit), derivatives.rowwise(data, fit)
    torch.testing.assert_close(fast.log_likelihood, slow.log_likelihood, rtol=1e-9, atol=1e-300)
    torch.testing.assert_close(fast.score[:, 0], slow.score[:, 0], rtol=1e-8, atol=1e-12)


def test_chunks_of_rows_and_threads_add_up_to_the_whole(rng, monkeypatch):
    data, params = problem(rng, weighted=True, covariates=False, n=7000)
    monkeypatch.setattr(derivatives, "_AT_ONCE", 2**18)
    assert_same_in_free_entries(by_kernel(data, params), derivatives.derivatives(data, params), params)


def plain_starts(rng, **study):
    data, params = problem(rng, **study)
    return data, Params.join([em.plain(params.single(j)) for j in range(len(params))])


@pytest.mark.parametrize("study", ["plain", "covariates", "all designs", "wide"])
def test_compiled_em_steps_equal_those_in_torch(study, rng, monkeypatch):
    data, params = plain_starts(rng, **STUDIES[study])
    fast = em.screen(data, params, 11)
    monkeypatch.setattr(compiled, "has_kernel", lambda *_: False)
    slow = em.screen(data, params, 11)
    torch.testing.assert_close((fast.params.theta, *fast[1:]), (slow.params.theta, *slow[1:]))


@pytest.mark.parametrize(
    "name", ["normal", "extreme_value", "gumbel", "contaminated", "skewed", "flexible", "hazards"]
)
def test_the_kernels_stay_within_their_arrays(name, rng, monkeypatch):
    """Uncompiled, an index out of bounds raises an error."""
    data, params = problem(rng, FAMILIES[name], n=12, p=5, **STUDIES["everything"])
    starts = em.plain(params.single(0))

    def run():
        return by_kernel(data, params), likelihood.rowwise(data, params), em.screen(data, starts, 2)[1:]

    expected = run()
    monkeypatch.setattr(likelihood_kernels, "CHUNK", 7)
    monkeypatch.setattr(likelihood_kernels, "evaluate", likelihood_kernels.evaluate.function)
    monkeypatch.setattr(em_kernels, "em_steps", em_kernels.em_steps.function)
    torch.testing.assert_close(run(), expected)


@pytest.mark.parametrize("study", [{}, {"intervals": True, "weighted": True, "entry": True}])
def test_em_climbs_to_a_stationary_point(study, rng):
    data, params = plain_starts(rng, covariates=False, n=60, **study)
    shift = 2 * rng(60).sign() * data.z[0]
    entry = None if data.entry is None else data.entry / 3 + shift - 1
    data = replace(data, observed=data.observed.rescaled(lambda y: y / 3 + shift), entry=entry)
    before, after = (evaluate(data, p) for p in (params, em.screen(data, params, 2000).params))
    assert (after.objective > before.objective + 5).all() and np.abs(after.gradient).max() < 0.02


def test_a_models_likelihood_does_not_depend_on_the_batch_that_it_is_in(rng):
    data, params = problem(rng, SPLINE, rich=True)
    alone = [evaluate(data, params.single(j)).objective[0] for j in range(3)]
    np.testing.assert_allclose(evaluate(data, params).objective, alone)
    assert torch.equal(Params.join([params.single(j) for j in range(3)]).theta, params.theta)


def test_a_stratified_subsample_stands_for_its_share_of_the_rows(rng):
    data = problem(rng, n=20_000)[0]
    data = replace(data, observed=Observed.of((torch.arange(20_000) % 50 == 0)[None], data.y.exp()))
    part = data.subsample(100)
    assert (part.n, int(part.event.sum()), part.size) == (300, 100, 5000)
