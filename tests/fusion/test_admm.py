import math

import numpy as np
import pytest
import torch
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from risa_torch import RISAObjective
from risa_torch.datasets import example
from risa_torch.fusion import admm, path
from risa_torch.fusion.censoring import censoring_weights
from risa_torch.fusion.iprls import coefficients, iprls_step
from risa_torch.fusion.losses import Huber, Squared
from risa_torch.fusion.oracle import risa_oracle
from risa_torch.fusion.penalties import SCAD
from risa_torch.fusion.problem import FusionData
from risa_torch.fusion.start import clustered_start, published_start, ridge_fusion
from risa_torch.ops import fused_labels
from tests.reference.dense import Dense

STOP = {"tol": 1e-3, "max_iter": 300}


def fusion_data(*samples):
    z, x, event, time = (torch.stack(values) for values in zip(*(s.inputs for s in samples), strict=True))
    return FusionData.from_columns(z, x, time.log(), censoring_weights(event, time))


def dense_of(data):
    return Dense(data.z[0].T, data.x[0].T, data.y[0], data.weights[0])


@pytest.mark.parametrize(
    ("design", "lam", "vartheta"),
    [(example(1, n=40), 0.8, 1.0), (example(2, n=30), 1.0, 1.0), (example(2, n=30, beta=()), 0.5, 1.7)],
)
def test_iterates_equal_the_dense_algorithm(design, lam, vartheta):
    data, penalty = fusion_data(design.sample(1)), SCAD(3.0, vartheta)
    alpha, beta = published_start(data, Huber())
    expected = list(dense_of(data).iterates(alpha[0].T, beta[0], lam, vartheta=vartheta, **STOP))
    lam = torch.tensor([lam], dtype=torch.float64)
    state, nu = admm.admm_init(alpha, beta, vartheta)
    assert len(expected) > 10
    for dense_alpha, dense_beta, _, dense_nu, *dense_residuals in expected:
        state, primal, dual = admm.admm_step(data, state, nu, lam, Huber(), penalty, STOP["tol"])
        found = state.alpha[0].T, state.beta[0], nu[0].T, [primal.item(), dual.item()]
        for ours, theirs in zip(found, (dense_alpha, dense_beta, dense_nu, dense_residuals), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-8)

    solution = admm.solve_admm(data, alpha, beta, lam, Huber(), penalty, **STOP)
    assert solution.iterations.item() == len(expected)
    np.testing.assert_allclose(solution.primal[0], [step[4] for step in expected], rtol=0, atol=1e-8)
    np.testing.assert_allclose(solution.dual[0], [step[5] for step in expected], rtol=0, atol=1e-8)
    fused = ~expected[-1][2].any(1)
    i, j = np.triu_indices(design.n, 1)
    graph = coo_matrix((np.ones(fused.sum()), (i[fused], j[fused])), shape=(design.n,) * 2)
    labels = fused_labels(solution.alpha, solution.nu, lam, vartheta)
    assert labels[0].tolist() == connected_components(graph, directed=False)[1].tolist()


def test_the_ridge_start_equals_the_dense_formula():
    data = fusion_data(example(2, n=30).sample(0))
    alpha, beta = ridge_fusion(data, 0.001)
    dense_alpha, dense_beta = dense_of(data).ridge(0.001)
    np.testing.assert_allclose(alpha[0].T, dense_alpha, atol=1e-8)
    np.testing.assert_allclose(beta[0], dense_beta, atol=1e-8)


def test_the_iprls_step_is_stationary_by_autograd(rng):
    data, vartheta = fusion_data(example(2, n=20).sample(0)), 1.3
    a = torch.from_numpy(dense_of(data).a[:, :40])
    eta, nu, pi = rng(len(a)), rng(len(a)), rng(1, 1, 20).abs()
    v = (a.T @ (vartheta * eta - nu)).view(1, 20, 2).mT
    step = iprls_step(data, data.y[:, None], pi, v / (vartheta * 20), vartheta)
    alpha, beta = (value.clone().requires_grad_() for value in coefficients(step.deviation, step.common))
    residual = data.y - data.fitted(alpha, beta)
    torch.testing.assert_close(step.residual[:, 0], residual)
    fit = (data.weights * pi * residual.square()).sum() / 2
    pull = vartheta / 2 * (a @ alpha[0].T.flatten() - eta + nu / vartheta).square().sum()
    assert max(g.abs().max() for g in torch.autograd.grad(fit + pull, (alpha, beta))) < 1e-9


def test_admm_lowers_the_objective():
    sample = example(1, n=60).sample(0)
    data, objective = fusion_data(sample), RISAObjective(*sample.inputs, lam=1.0)
    alpha, beta = published_start(data, Huber())
    solution = admm.solve_admm(data, alpha, beta, objective.lam[None], Huber(), SCAD(), **STOP)
    assert objective(solution.alpha[0].T, solution.beta[0]) < objective(alpha[0].T, beta[0])


@pytest.mark.parametrize("budget", [path.BATCH_BYTES, 20_000])
def test_a_batch_equals_its_problems_solved_singly(budget, monkeypatch):
    samples, grid = [example(2, n=50).sample(seed) for seed in range(3)], torch.tensor([0.5, 1.0, 4.0])

    def solve(data, lambdas):
        return path.solve_paths(data, published_start(data, Huber()), lambdas, Huber(), SCAD(), **STOP)

    singly = [[solve(fusion_data(sample), lam[None])[0] for lam in grid] for sample in samples]
    monkeypatch.setattr(path, "BATCH_BYTES", budget)
    together = solve(fusion_data(*samples), grid)
    assert together[0].iterations.unique().numel() == 3
    for batch, parts in zip(together, singly, strict=True):
        for name in ("alpha", "beta", "labels", "iterations", "converged", "mbic"):
            torch.testing.assert_close(getattr(batch, name), torch.cat([getattr(p, name) for p in parts]))


def test_finished_problems_leave_the_batch_and_its_buffer_keeps_to_the_budget(monkeypatch):
    data, seen, step = fusion_data(example(1, n=100).sample(0)), [], admm.admm_step
    monkeypatch.setattr(admm, "admm_step", lambda *a: (seen.append((len(a[3]), a[2].nbytes)), step(*a))[1])
    monkeypatch.setattr(path, "BATCH_BYTES", 400_000)
    path.solve_paths(data, published_start(data, Huber()), path.published_grid(), Huber(), SCAD(), **STOP)
    assert seen[0] == (10, 396_000) and 0 < seen[1][0] < 10


def test_the_modified_bic_is_the_printed_formula():
    value = path.modified_bic(torch.tensor(0.3, dtype=torch.float64), torch.tensor(3), n=100, q=2, p=5)
    assert value.item() == pytest.approx(math.log(0.3) + math.log(205) * math.log(100) / 100 * 11)


@pytest.mark.parametrize("start", [published_start, clustered_start])
@pytest.mark.parametrize("changes", [{"z": "binary"}, {"censoring": 0.8, "scheme": "random"}])
def test_starts_survive_groups_without_events(start, changes):
    data = fusion_data(*(example(2, n=100, **changes).sample(seed) for seed in range(10)))
    alpha, beta = start(data, Huber())
    assert beta.isfinite().all() and alpha.abs().max() < 60
    assert len(alpha[0].unique(dim=1).T) <= 10


def test_the_clustered_start_separates_groups_across_the_diagonal():
    sample = example(2, n=400, rho=((4, -4), (-4, 4)), censoring=0.0).sample(0)
    alpha, _ = clustered_start(fusion_data(sample), Huber())
    assert (torch.cdist(alpha[0].T, sample.rho).argmin(1) == sample.labels).double().mean() > 0.85


def test_the_oracle_is_least_squares_within_the_true_groups():
    sample = example(2, censoring=0.0).sample(0)
    rho, beta = risa_oracle(*sample.inputs, sample.labels, Squared())
    design = np.hstack([*(sample.z * (sample.labels == k)[:, None] for k in range(3)), sample.x])
    np.testing.assert_allclose(
        torch.cat([rho.flatten(), beta]), np.linalg.lstsq(design, sample.time.log())[0], atol=1e-8
    )


def test_the_huber_oracle_is_stationary_by_autograd(sample):
    rho, beta = (value.clone().requires_grad_() for value in risa_oracle(*sample.inputs, sample.labels))
    loss = RISAObjective(*sample.inputs, lam=0)(rho[sample.labels], beta)
    assert max(g.abs().max() for g in torch.autograd.grad(loss, (rho, beta))) < 1e-6
