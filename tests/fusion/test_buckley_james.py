from dataclasses import replace

import numpy as np
import pytest
import torch
from lifelines import KaplanMeierFitter

from risa_torch.datasets import Design, example
from risa_torch.fusion.bj_admm import bj_start, solve_bj_paths
from risa_torch.fusion.buckley_james import bj_data, bj_oracle, bj_standard_errors, cycle_mean, impute
from risa_torch.fusion.grouped import group_means
from risa_torch.fusion.penalties import SCAD

# R's rms 6.5.0. It reports convergence for k = 1, and cycles of period 3 and 6 for k = 11 and 13.
#   i <- 1:60; z <- sin(k * i); x <- cos(3 * i) + 1
#   y <- 1 + 2 * z - x + sin(i^2); limit <- 1 + 2 * cos(i^3)
#   f <- bj(Surv(exp(pmin(y, limit)), y <= limit) ~ z + x, control = list(eps = 1e-13, iter.max = 200))
#   coef(f); sqrt(diag(vcov(f)))
RMS = {
    1: ([1.0486272058, 1.9423688133, -1.1259872329], [0.2276315230, 0.1765506660, 0.1701917731]),
    11: ([1.0653464832, 1.8248264087, -1.2158883322], [0.1833448711, 0.1632195655, 0.1463400530]),
    13: ([1.1353665076, 1.9352271818, -1.1443169175], [0.2155638555, 0.1595556740, 0.1629422995]),
}


def rms_data(k):
    i = torch.arange(1, 61, dtype=torch.float64)
    z, x = torch.sin(k * i), torch.cos(3 * i) + 1
    y, limit = 1 + 2 * z - x + torch.sin(i**2), 1 + 2 * torch.cos(i**3)
    return z[:, None], x[:, None], y <= limit, torch.minimum(y, limit).exp()


def stacked(design, count):
    samples = [design.sample(seed) for seed in range(count)]
    return [torch.stack(column) for column in zip(*((*s.inputs, s.labels) for s in samples), strict=True)]


def paths(z, x, event, time, lambdas, tol=1e-3, max_iter=2000):
    data = bj_data(z, x, time)
    event = event.reshape(data.y.shape)
    grid = torch.tensor(lambdas, dtype=torch.float64)
    return solve_bj_paths(data, event, bj_start(data, event), grid, SCAD(), tol=tol, max_iter=max_iter)


def test_imputation_is_the_tail_mean_of_lifelines_curve_with_ties():
    rng = np.random.default_rng(0)
    residual, fitted = rng.integers(-4, 5, 80) / 2, rng.integers(0, 9, 80) / 4
    event = rng.random(80) < 0.6
    closed = event | (residual == residual.max())
    curve = KaplanMeierFitter().fit(residual + 10, closed).survival_function_.iloc[:, 0]
    points, mass = curve.index[1:].to_numpy() - 10, -np.diff(curve.to_numpy())
    expected = [
        r if known else np.average(points[points > r], weights=mass[points > r])
        for r, known in zip(residual, closed, strict=True)
    ]
    found = impute(*(torch.tensor(v)[None] for v in (fitted + residual, event, fitted)))
    np.testing.assert_allclose(found[0], fitted + expected, atol=1e-12)


def test_cycles_are_told_from_fixed_points_and_drift():
    history = [[9, 1, 2, 6, 1, 2, 6], [9, 7, 5, 4, 4, 4, 4], [1, 2, 3, 4, 5, 6, 7]]
    period, mean = cycle_mean(torch.tensor(history, dtype=torch.float64)[:, :, None], 1e-9)
    assert period.tolist() == [3, 1, 0]
    assert mean[:, 0].tolist() == [3, 4, 4]


@pytest.mark.parametrize("k", RMS)
def test_one_group_oracle_and_standard_errors_equal_rms(k):
    z, x, event, time = rms_data(k)
    x, labels = torch.cat([torch.ones_like(x), x], 1), torch.zeros(60, dtype=torch.int64)
    rho, beta = bj_oracle(z, x, event, time, labels)
    rho_se, beta_se = bj_standard_errors(
        bj_data(z, x, time), event[None], labels[None], rho[None], beta[None]
    )
    assert [beta[0], rho[0, 0], beta[1]] == pytest.approx(RMS[k][0], abs=1e-6)
    assert [beta_se[0, 0], rho_se[0, 0, 0], beta_se[0, 1]] == pytest.approx(RMS[k][1], abs=1e-6)


@pytest.mark.parametrize("k", RMS)
def test_fully_fused_admm_equals_rms_even_where_the_imputations_cycle(k):
    [found] = paths(*rms_data(k), [50.0], tol=1e-7)
    assert found.n_groups.item() == 1
    assert found.converged.item()
    coefficients = [found.beta[0, 0], found.alpha.mean(), found.beta[0, 1]]
    assert coefficients == pytest.approx(RMS[k][0], abs=1e-6 if k == 1 else 1e-3)


def test_uncensored_oracle_is_least_squares_within_the_groups():
    sample = example(2, n=60, censoring=0).sample(1)
    blocks = [sample.z * (sample.labels == k)[:, None] for k in range(3)]
    design = np.hstack([*blocks, sample.x, np.ones((60, 1))])
    expected = np.linalg.lstsq(design, sample.time.log().numpy(), rcond=None)[0]
    rho, beta = bj_oracle(*sample.inputs, sample.labels)
    np.testing.assert_allclose(torch.cat([rho.flatten(), beta]), expected[:-1], atol=1e-8)


def test_heavy_censoring_without_a_constant_column_does_not_diverge():
    sample = example(3).sample([900, 8])  # with no intercept, the iteration grows without bound here
    rho, beta = bj_oracle(*sample.inputs, sample.labels)
    assert torch.cat([rho[0], beta]).tolist() == pytest.approx([2, -1, 1], abs=0.4)


def test_subgroup_intercepts_get_no_second_intercept():
    sample = Design(rho=[[3], [-3]], z="intercept", errors="normal", scale=0.2, scheme="random").sample(0)
    rho, _ = bj_oracle(*sample.inputs, sample.labels)
    assert rho.flatten().tolist() == pytest.approx([3, -3], abs=0.15)


def test_well_separated_groups_are_recovered():
    [found] = paths(*example(1, case=1, n=200, censoring=0.2).sample(0).inputs, [0.8, 1.0, 4.0])
    best = found.mbic.argmin()
    rho = group_means(found.alpha[best].T[None], found.labels[best][None], int(found.n_groups[best]))
    assert sorted(rho.flatten().tolist()) == pytest.approx([-4, 0, 4], abs=0.4)
    assert found.n_groups[-1] == 1


def test_a_batch_equals_its_data_sets_solved_singly():
    *inputs, labels = stacked(example(2, n=50), 3)
    together, oracle = paths(*inputs, [0.8, 3.0], max_iter=100), bj_oracle(*inputs, labels)
    for k in range(3):
        own = [column[k] for column in inputs]
        [alone] = paths(*own, [0.8, 3.0], max_iter=100)
        for name in ("alpha", "beta", "labels", "iterations", "converged", "mbic"):
            torch.testing.assert_close(getattr(together[k], name), getattr(alone, name))
        torch.testing.assert_close([part[k] for part in oracle], list(bj_oracle(*own, labels[k])))


def test_the_iteration_limit_is_reported():
    assert not paths(*example(1, n=50).sample(0).inputs, [0.8], max_iter=3)[0].converged.any()


def test_imputation_and_standard_errors_stay_on_the_inputs_device():
    z, x, event, time, labels = stacked(example(1, n=20), 2)
    data = bj_data(z, x, time)
    data = replace(data, design=data.design.to("meta"), y=data.y.to("meta"))
    event, labels = event.to("meta"), labels.to("meta")
    imputed = impute(data.y, event, data.y)
    errors = bj_standard_errors(data, event, labels, data.y.new_empty(2, 3, 1), data.y.new_empty(2, 3))
    results = [imputed, *cycle_mean(data.design, 1e-3), *errors]
    assert {result.device.type for result in results} == {"meta"}


@pytest.mark.gpu
def test_cuda_equals_cpu():
    inputs = example(1, n=60).sample(0).inputs
    [on_gpu] = paths(*(column.cuda() for column in inputs), [0.8, 3.0])
    torch.testing.assert_close(
        vars(on_gpu), vars(paths(*inputs, [0.8, 3.0])[0]), check_device=False, equal_nan=True
    )
