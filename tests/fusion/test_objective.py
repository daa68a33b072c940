import math

import pytest
import torch
from scipy.integrate import quad

from risa_torch import ConvergenceWarning, InputError, RISAModel, RISAObjective
from risa_torch.datasets import example
from risa_torch.fusion.losses import Huber, Loss, Squared, Tukey, make_loss
from risa_torch.fusion.penalties import make_penalty
from tests.reference.dense import Dense


def log_cosh(r):
    return r.cosh().log()


@pytest.mark.parametrize("loss", [Huber(0.8), Tukey(2.0), Squared()])
def test_closed_form_loss_derivatives_equal_autograd(loss, rng):
    r = 2 * rng(200)
    torch.testing.assert_close(loss.derivative(r), Loss.derivative(loss, r))
    torch.testing.assert_close(loss.curvature(r), Loss.curvature(loss, r))
    torch.testing.assert_close(loss.weight(r), loss.derivative(r) / r)
    assert loss.weight(torch.zeros(1)) == 1


def test_huber_has_the_printed_values():
    assert Huber(2.0).value(torch.tensor([1.0, -3.0])).tolist() == [0.5, 4.0]


def test_an_own_loss_gets_its_derivatives_from_autograd(rng):
    loss, r = make_loss(log_cosh, 1.0), rng(20)
    with torch.no_grad():
        torch.testing.assert_close(loss.derivative(r), r.tanh())
        torch.testing.assert_close(loss.curvature(r), 1 - r.tanh().square())
        assert loss.weight(torch.zeros(1, dtype=torch.float64)).item() == pytest.approx(1)


@pytest.mark.parametrize("loss", ["hubber", 3, lambda r: r.sum(), lambda r: -r.square()])
def test_an_unusable_loss_is_refused(loss):
    with pytest.raises(InputError, match="loss is"):
        make_loss(loss, 1.0)


@pytest.mark.parametrize("t", [0.3, 1.0, 2.0, 5.0])
def test_penalties_equal_their_defining_integrals(t):
    lam, a = 0.7, 3.7
    slopes = {
        "scad": lambda u: lam * min(1, max(a - u / lam, 0) / (a - 1)),
        "mcp": lambda u: max(lam - u / a, 0),
        "l1": lambda u: lam,
    }
    for name, slope in slopes.items():
        value = make_penalty(name, a, 1.0).value(torch.tensor(t), torch.tensor(lam))
        assert value.item() == pytest.approx(quad(slope, 0, t, points=[lam, a * lam])[0], rel=1e-6)


@pytest.mark.parametrize(
    ("name", "a", "vartheta"),
    [("scad", 2, 5), ("scad", 3, 0.5), ("mcp", 1, 2), ("mcp", 2, 0.5), ("l1", 3, 0), ("scad", math.nan, 1)],
)
def test_constants_that_break_convexity_are_refused(name, a, vartheta):
    with pytest.raises(InputError, match="greater than"):
        make_penalty(name, a, vartheta)


@pytest.mark.parametrize("loss", ["huber", "tukey", "squared", log_cosh])
@pytest.mark.parametrize("penalty", ["scad", "mcp", "l1"])
def test_closed_form_gradients_equal_autograd(loss, penalty, rng):
    objective = RISAObjective(*example(2, n=25).sample(0).inputs, lam=0.6, loss=loss, penalty=penalty)
    alpha, beta = rng(3, 25, 2), rng(3, 2)
    alpha[:, 1] = alpha[:, 0]  # a fused pair
    alpha.requires_grad_(), beta.requires_grad_()
    expected = torch.autograd.grad(objective(alpha, beta).sum(), (alpha, beta))
    torch.testing.assert_close(objective.gradients(alpha, beta), expected)


def test_the_value_equals_a_hand_calculation():
    time = torch.tensor([1.0, 2.0, 3.0, 4.0], dtype=torch.float64).exp()
    objective = RISAObjective(torch.ones(4), None, [1, 0, 1, 1], time, lam=0.5, tau=1.0, penalty="l1")
    # Weights 1, 0, 1.5, 1.5; residuals 1, 2, 3, 2; three pairs at distance 2.
    alpha = torch.tensor([[0.0], [0.0], [0.0], [2.0]], dtype=torch.float64)
    assert objective(alpha).item() == pytest.approx(0.5 + 1.5 * 2.5 + 1.5 * 1.5 + 3 * 0.5 * 2)


def test_a_torch_optimiser_lowers_it():
    objective = RISAObjective(*example(3, n=30).sample(0).inputs, lam=0.05)
    before, optimiser = objective().item(), torch.optim.Adam(objective.parameters(), lr=0.05)
    for _ in range(200):
        optimiser.zero_grad()
        objective().backward()
        optimiser.step()
    assert objective().item() < before / 3


def test_a_common_part_replaces_the_linear_one_with_its_gradient(rng):
    z, x, event, time = example(2, n=25).sample(0).inputs
    objective, alpha, beta = RISAObjective(z, x, event, time), rng(25, 2), rng(2).requires_grad_()
    linear, given = objective(alpha, beta), objective(alpha, common=x @ beta)
    torch.testing.assert_close(
        [given, *torch.autograd.grad(given, beta)], [linear, *torch.autograd.grad(linear, beta)]
    )
    torch.testing.assert_close(
        objective.gradients(alpha, common=x @ beta)[1] @ x, objective.gradients(alpha, beta)[1]
    )
    with pytest.raises(InputError, match=r"common has shape \(25, 1\)"):
        objective(common=x[:, :1])
    with pytest.raises(InputError, match=r"x requires a gradient.*common=net\(x\)"):
        RISAObjective(z, x * beta, event, time)


def test_iprls_steps_and_the_prox_make_the_papers_algorithm(rng):
    objective = RISAObjective(*example(2, n=20).sample(0).inputs, lam=0.7, vartheta=1.5)
    alpha, beta = 3 * rng(20, 2), rng(2)
    dense = Dense(objective.z, objective.x, objective.y, objective.weights)
    eta, nu = alpha[:, None] - alpha, alpha.new_zeros(20, 20, 2)
    for expected in list(dense.iterates(alpha, beta, 0.7, vartheta=1.5, tol=0, max_iter=4)):
        alpha, beta = objective.iprls_step(alpha, beta, eta=eta, nu=nu)
        eta = torch.ops.risa.scad_prox(alpha[:, None] - alpha + nu / 1.5, objective.lam, 3.0, 1.5)
        nu += 1.5 * (alpha[:, None] - alpha - eta)
        torch.testing.assert_close(
            [objective.alpha, objective.beta], list(map(torch.as_tensor, expected[:2]))
        )


def test_solve_fuses_the_published_groups_and_from_one_group_lowers_the_objective(sample):
    objective = RISAObjective(*sample.inputs, lam=0.8)
    at_zero, model = (
        objective(),
        RISAModel.published(lambdas=[0.8], tol=1e-6, max_iter=5000).fit(*sample.inputs),
    )
    objective.solve(objective.alpha)
    assert objective() < at_zero and len(objective.alpha.unique()) == 1
    objective.solve()
    found = [objective.alpha.unique(dim=0), objective.beta]
    torch.testing.assert_close(found, [model.rho_, model.beta_], atol=1e-3, rtol=0)
    with pytest.warns(ConvergenceWarning):
        objective.solve(max_iter=1)


@pytest.mark.parametrize("method", ["iprls_step", "solve"])
@pytest.mark.parametrize("name", ["alpha", "beta", "common"])
def test_a_batch_equals_its_members_and_leaves_the_parameters(method, name, rng):
    objective = RISAObjective(*example(2, n=30).sample(0).inputs)
    values = rng(2, 1, *{"alpha": (30, 2), "beta": (2,), "common": (30,)}[name])
    alpha, beta = getattr(objective, method)(**{name: values})
    assert not objective.alpha.any() and not objective.beta.any()
    one = getattr(objective, method)(**{name: values[1, 0]})
    torch.testing.assert_close((alpha[1, 0], beta[1, 0]), one, atol=1e-4, rtol=0)


def test_the_objective_and_the_prox_compile_without_a_graph_break(rng):
    objective = RISAObjective(*example(2, n=20).sample(0).inputs)

    def both(alpha):
        return objective(alpha) + torch.ops.risa.scad_prox(alpha, objective.lam, 3.0, 1.0).square().sum()

    alpha = (2 * rng(20, 2)).requires_grad_()
    compiled = torch.compile(both, fullgraph=True, backend="aot_eager")(alpha)
    torch.testing.assert_close(compiled, both(alpha))
    torch.testing.assert_close(torch.autograd.grad(compiled, alpha), torch.autograd.grad(both(alpha), alpha))
