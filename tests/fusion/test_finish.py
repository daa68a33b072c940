import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from risa_torch import RISAObjective
from risa_torch.datasets import example
from risa_torch.fusion import path
from risa_torch.fusion.censoring import censoring_weights
from risa_torch.fusion.exact import solve_paths_exactly
from risa_torch.fusion.finish import finish, holds_together
from risa_torch.fusion.losses import Huber
from risa_torch.fusion.oracle import risa_oracle
from risa_torch.fusion.penalties import SCAD, make_penalty
from risa_torch.fusion.problem import FusionData
from risa_torch.fusion.searched import floored_grid, partition_path
from risa_torch.fusion.start import published_start

STOP = {"tol": 1e-7, "max_iter": 2000}


def doubles(*values):
    return torch.tensor(values, dtype=torch.float64)


def problem(sample):
    z, x, event, time = sample.inputs
    return FusionData.from_columns(z, x, time.log(), censoring_weights(event, time))


def finished(sample, lam, penalty="scad"):
    start = sample.rho[sample.labels].T[None], sample.beta[None], sample.labels[None]
    return finish(problem(sample), *start, doubles(lam), Huber(), make_penalty(penalty, 3.0, 1.0), **STOP)


def test_groups_beyond_the_penaltys_reach_end_at_the_oracle_and_those_within_it_join():
    sample = example(2).sample(0)
    for lam, labels in ((1.0, sample.labels), (5.0, sample.labels * 0)):
        found, (rho, beta) = finished(sample, lam), risa_oracle(*sample.inputs, labels)
        assert found.optimal.item() and found.labels[0, 0] == 0 and found.labels.max() == labels.max()
        torch.testing.assert_close([found.alpha[0].T, found.beta[0]], [rho[labels], beta], atol=1e-6, rtol=0)


def test_groups_that_the_penalty_draws_together_end_at_scipys_minimum():
    sample = example(2, n=40).sample(0)
    objective = RISAObjective(*sample.inputs, lam=0.02, penalty="l1")

    def value(flat):
        theta = torch.from_numpy(flat).requires_grad_()
        total = objective(theta[:6].view(3, 2)[sample.labels], theta[6:])
        return total.item(), torch.autograd.grad(total, theta)[0].numpy()

    least = minimize(value, np.append(sample.rho, sample.beta), jac=True, tol=1e-10).x
    found = finished(sample, 0.02, "l1")
    assert np.abs(least[:6] - risa_oracle(*sample.inputs, sample.labels)[0].flatten().numpy()).max() > 0.1
    np.testing.assert_allclose(found.alpha[0].T, least[:6].reshape(3, 2)[sample.labels], atol=1e-5)
    assert not found.optimal.item()  # so small a λ cannot hold the groups' members together


def test_a_group_holds_exactly_when_no_subset_pulls_harder_than_its_pairs(rng):
    force, labels = rng(30, 1, 7), torch.zeros(30, 7, dtype=torch.long)
    subsets = torch.tensor(list(itertools.product((0.0, 1.0), repeat=7))[1:-1]).double()
    sizes = subsets.sum(1)
    needed = ((force - force.mean(2, keepdim=True))[:, 0] @ subsets.T / (sizes * (7 - sizes))).amax(1)
    tol = torch.full_like(needed, 1e-6)
    assert holds_together(force, labels, needed * 1.02, tol).all()
    assert not holds_together(force, labels, needed * 0.98, tol).any()


@pytest.mark.parametrize(("number", "lam"), [(1, 0.8), (2, 0.8), (3, 0.05)])
def test_no_small_move_lowers_the_objective_at_a_converged_solution(number, lam, rng):
    sample = example(number, n=60).sample(0)
    data, objective = problem(sample), RISAObjective(*sample.inputs, lam=lam)
    [found] = solve_paths_exactly(data, published_start(data, Huber()), doubles(lam), Huber(), SCAD(), **STOP)
    alpha, beta, labels = found.alpha[0], found.beta[0], found.labels[0]
    singly = torch.eye(60, dtype=torch.float64)[:, :, None] * rng(60, 1, alpha.shape[1])
    moves = 1e-5 * torch.cat([singly, -singly, rng(60, *alpha.shape)[:, labels], rng(60, *alpha.shape)])
    assert found.converged.item() and (~found.primal.isnan()).sum() == found.iterations.item() > 0
    assert (objective(alpha + moves, beta) - objective(alpha, beta)).min() > -1e-10


def test_it_ends_where_algorithm_1_does_in_the_long_run(sample):
    data, grid = problem(sample), doubles(0.8, 1.0, 3.0)
    [long], [exact] = (
        solve(data, published_start(data, Huber()), grid, Huber(), SCAD(), tol=1e-8, max_iter=5000)
        for solve in (path.solve_paths, solve_paths_exactly)
    )
    assert torch.equal(exact.labels, long.labels) and exact.iterations.max() * 10 < long.iterations.max()
    torch.testing.assert_close(exact.alpha, long.alpha, atol=1e-4, rtol=0)


def test_a_partition_that_does_not_hold_goes_back_to_admm_and_is_not_converged_without_it():
    data, together = problem(example(3, n=40).sample(0)), torch.zeros(40, dtype=torch.long)
    found = path.joined(partition_path(data, together, doubles(0.01, 1.0), Huber(), SCAD(), **STOP))
    assert found.converged.all() and found.n_groups[0] > 1 == found.n_groups[1]
    assert found.iterations[0] > 0 == found.iterations[1]
    [cut] = partition_path(data, together, doubles(0.01), Huber(), SCAD(), tol=1e-7, max_iter=1)
    assert not cut.converged.item()


@pytest.mark.parametrize("penalty", ["scad", "l1"])
def test_solutions_that_are_carried_along_a_path_are_those_found_afresh(penalty, sample):
    grid, parts = doubles(3.0, 0.001, 0.5, 1.0, 1.4, 2.0, 4.0), (Huber(), make_penalty(penalty, 3.0, 1.0))
    along, *alone = (
        partition_path(problem(sample), sample.labels, some, *parts, tol=1e-7, max_iter=64)
        for some in (grid, *grid.split(1))
    )
    torch.testing.assert_close(
        [one.alpha for one in along], [one.alpha for [one] in alone], atol=1e-6, rtol=0
    )


def test_one_subject_who_pulls_hard_needs_no_pairs(rng, monkeypatch):
    monkeypatch.delattr("risa_torch.fusion.finish.zero_duals")
    force, labels = rng(2, 2, 1000), torch.zeros(2, 1000, dtype=torch.long)
    force[:, 0, 0] = doubles(950, 1050)
    assert holds_together(force, labels, doubles(1, 1), doubles(1e-6, 1e-6)).tolist() == [True, False]


def test_the_floor_is_two_error_scales_unless_that_would_fuse_the_given_groups(sample):
    data, rho = problem(sample), risa_oracle(*sample.inputs, sample.labels)[0]
    assert floored_grid(data, sample.labels * 0, 1.0, Huber(), SCAD())[0] == pytest.approx(2)
    assert floored_grid(data, sample.labels, 0.3, Huber(), SCAD())[0] == pytest.approx(0.6)
    grid = floored_grid(data, sample.labels, 1.0, Huber(), SCAD())
    assert 0.8 < 3 * grid[0] / torch.pdist(rho).min() < 1
