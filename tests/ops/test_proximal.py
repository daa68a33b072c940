import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import forward_ad

from risa_torch import InputError
from risa_torch.fusion.penalties import make_penalty
from tests.reference.dense import scad_update

OPS = {
    "scad": (torch.ops.risa.scad_prox, (3.0, 1.0)),
    "mcp": (torch.ops.risa.mcp_prox, (2.5, 1.5)),
    "l1": (torch.ops.risa.l1_prox, (0.7,)),
}
each_op = pytest.mark.parametrize(("op", "constants"), OPS.values(), ids=OPS)


@pytest.mark.parametrize("name", OPS)
@given(zeta=st.tuples(st.floats(-4, 4), st.floats(-4, 4)), lam=st.floats(0, 2), vartheta=st.floats(0.6, 3))
def test_each_prox_is_the_brute_force_minimum(name, zeta, lam, vartheta):
    penalty = make_penalty(name, 3.0, vartheta)
    zeta, lam = torch.tensor(zeta, dtype=torch.float64), torch.tensor(lam, dtype=torch.float64)
    axis = torch.linspace(-4, 4, 201, dtype=torch.float64)
    ray = torch.linspace(0, 1, 5001, dtype=torch.float64)[:, None] * zeta

    def cost(eta):
        return vartheta / 2 * (zeta - eta).square().sum(-1) + penalty.value(eta.norm(dim=-1), lam)

    least = cost(torch.cat([torch.cartesian_prod(axis, axis), ray])).min().item()
    assert least - 1e-5 <= cost(penalty.prox(zeta, lam)).item() <= least + 1e-12


def test_scad_equals_the_printed_three_cases(rng):
    zeta = 2 * rng(500, 3)
    found = torch.ops.risa.scad_prox(zeta, torch.tensor(1.25, dtype=torch.float64), 3.7, 0.8)
    np.testing.assert_allclose(found, scad_update(zeta.numpy(), 1.25, 3.7, 0.8), atol=1e-12)


@each_op
@pytest.mark.parametrize("lam_shape", [(), (4, 1), (6,), (2, 4, 6)])
def test_gradients_match_finite_differences(op, constants, lam_shape, rng):
    inputs = (1.5 * rng(4, 6, 2)).requires_grad_(), (rng(*lam_shape).abs() / 2 + 0.5).requires_grad_()
    assert torch.autograd.gradcheck(lambda *given: op(*given, *constants), inputs)
    assert torch.autograd.gradgradcheck(lambda *given: op(*given, *constants), inputs, fast_mode=True)


@each_op
def test_the_registrations_pass_opcheck(op, constants, rng):
    arguments = (rng(2, 5).T.requires_grad_(), rng(5).abs().requires_grad_(), *constants)
    assert set(torch.library.opcheck(op.default, arguments).values()) == {"SUCCESS"}


@each_op
@pytest.mark.parametrize("lam", [0.0, 1.0])
def test_value_and_gradient_are_finite_at_zero(op, constants, lam):
    zeta, lam = torch.zeros(3, 2, requires_grad=True), torch.tensor(lam, requires_grad=True)
    eta = op(zeta, lam, *constants)
    eta.sum().backward()
    assert eta.eq(0).all() and zeta.grad.isfinite().all() and lam.grad.isfinite()


@each_op
@pytest.mark.parametrize("in_dims", [(0, 0), (0, None), (None, 0), (1, 0)])
def test_vmap_equals_a_loop(op, constants, in_dims, rng):
    given = 2 * rng(4, 4, 2), rng(4).abs()
    picked = [
        [v if d is None else v.select(d, k) for v, d in zip(given, in_dims, strict=True)] for k in range(4)
    ]
    mapped = torch.vmap(lambda *inputs: op(*inputs, *constants), in_dims)(*given)
    torch.testing.assert_close(mapped, torch.stack([op(*inputs, *constants) for inputs in picked]))


@each_op
def test_every_mode_of_differentiation_equals_the_closed_form(op, constants, rng):
    def prox(*given):
        return op(*given, *constants)

    given, tangent = (1.5 * rng(7, 2), rng(7).abs()), rng(7, 2)
    expected = torch.autograd.functional.jacobian(prox, given)
    for transform in (torch.func.jacfwd, torch.func.jacrev):
        torch.testing.assert_close(transform(prox, (0, 1))(*given), expected)
    per_row = torch.vmap(torch.func.grad(lambda *row: prox(*row).sum(), 1))(*given)
    torch.testing.assert_close(per_row, expected[1].sum((0, 1)))
    with forward_ad.dual_level():
        found = forward_ad.unpack_dual(prox(forward_ad.make_dual(given[0], tangent), given[1])).tangent
    torch.testing.assert_close(found, (expected[0] * tangent).sum((2, 3)))


@each_op
def test_an_exported_program_holds_the_op(op, constants, rng):
    class Prox(torch.nn.Module):
        def forward(self, zeta, lam):
            return op(zeta, lam, *constants)

    program, given = torch.export.export(Prox(), (rng(5, 2), rng(5).abs())), (rng(5, 2), rng(5).abs())
    assert "risa." in str(program.graph)
    torch.testing.assert_close(program.module()(*given), op(*given, *constants))


def test_the_op_checks_its_constants():
    with pytest.raises(InputError, match="a > 1 \\+ 1/vartheta"):
        torch.ops.risa.scad_prox(torch.ones(2), torch.tensor(1.0), 3.0, 0.25)
