"""``torch.ops.risa.scad_prox``, ``mcp_prox`` and ``l1_prox``: the groupwise proximal maps.

All three shorten ζ along its own direction. With t = ϑ‖ζ‖,

    η = (1 − m/t)₊ ζ,    m = clamp(b₀λ − b₁t, 0, λ),

where m is the largest ‖ν‖ that the pair can hold, and (b₀, b₁) is all that tells the penalties
apart. For SCAD the three pieces of the clamp are the three cases of the paper's η update.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from risa_torch.data.checks import number_above, one_of
from risa_torch.data.tracing import is_transformed
from risa_torch.errors import InputError

# The low-level registration API is used throughout: `torch.library.custom_op` imports the
# compiler stack at the first call, which takes longer than a whole fit.
LIBRARY = torch.library.Library("risa", "FRAGMENT")


def check_constants(penalty: str, a: float, vartheta: float) -> None:
    """Require constants for which the prox's problem is convex."""
    number_above("vartheta", vartheta, 0)
    if one_of("penalty", penalty, ("scad", "mcp", "l1")) == "scad":
        number_above("a", a, max(2, 1 + 1 / vartheta), " (SCAD needs a > 2 and a > 1 + 1/vartheta)")
    elif penalty == "mcp":
        number_above("a", a, max(1, 1 / vartheta), " (MCP needs a > 1 and a > 1/vartheta)")


def dual_bound(penalty: str, a: float, vartheta: float) -> tuple[float, float]:
    """Return (b₀, b₁) of the module's formula."""
    check_constants(penalty, a, vartheta)
    if penalty == "l1":
        return 1.0, 0.0
    slope = 1 / ((a - 1 if penalty == "scad" else a) * vartheta - 1)
    return a * vartheta * slope, slope


def prox(penalty: str, zeta: Tensor, lam: Tensor, a: float, vartheta: float) -> Tensor:
    """Call the op of the named penalty."""
    constants = (vartheta,) if penalty == "l1" else (a, vartheta)
    return getattr(torch.ops.risa, f"{penalty}_prox")(zeta, lam, *constants)


def _pieces(zeta: Tensor, lam: Tensor, b0: float, b1: float, vartheta: float) -> tuple[Tensor, ...]:
    """Return λ, the line b₀λ − b₁t, m, where η ≠ 0, and t (1 where η = 0), each ``(..., 1)``."""
    lam = lam.to(zeta.dtype)[..., None]
    t = vartheta * torch.linalg.vector_norm(zeta, dim=-1, keepdim=True)
    line = b0 * lam - b1 * t
    m = torch.where(line >= lam, lam, torch.where(line > 0, line, 0.0))  # one derivative at each kink
    apart = t > m
    return lam, line, m, apart, torch.where(apart, t, 1.0)


def _shrink(zeta: Tensor, lam: Tensor, b0: float, b1: float, vartheta: float) -> Tensor:
    _, _, m, apart, t = _pieces(zeta, lam, b0, b1, vartheta)
    return (zeta * torch.where(apart, 1 - m / t, 0.0)).contiguous()


def _fake(zeta: Tensor, lam: Tensor, *constants: float) -> Tensor:
    return zeta.new_empty((*torch.broadcast_shapes(zeta.shape[:-1], lam.shape), zeta.shape[-1]))


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:2])
    ctx.constants = inputs[2:]


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    (zeta, lam), (b0, b1, vartheta) = ctx.saved_tensors, ctx.constants
    top, line, m, apart, t = _pieces(zeta, lam, b0, b1, vartheta)
    capped, sloped = (line >= top).to(t.dtype), ((line > 0) & (line < top)).to(t.dtype)
    along = (grad * zeta).sum(-1, keepdim=True) * apart / t
    by_zeta = grad * apart * (1 - m / t) + zeta * along * (m / t + b1 * sloped) * vartheta**2 / t
    by_lam = (-along * (capped + b0 * sloped))[..., 0].sum_to_size(lam.shape).to(lam.dtype)
    return by_zeta.sum_to_size(zeta.shape), by_lam, None, None, None


# The op behind all three, with its gradient in closed form.
_SCHEMA = "(Tensor zeta, Tensor lam, float b0, float b1, float vartheta) -> Tensor"
torch.library.define("risa::shrink", _SCHEMA, lib=LIBRARY, tags=(torch.Tag.pt2_compliant_tag,))
torch.library.impl("risa::shrink", "default", _shrink, lib=LIBRARY)
torch.library.register_fake("risa::shrink", _fake, lib=LIBRARY)
torch.library.register_autograd("risa::shrink", _backward, setup_context=_save, lib=LIBRARY)


def _register(penalty: str, schema: str, constants: Callable[..., tuple[float, float]]) -> None:
    name = f"risa::{penalty}_prox"

    def forward(zeta: Tensor, lam: Tensor, *given: float) -> Tensor:
        if not zeta.is_floating_point():
            raise InputError(f"zeta has dtype {zeta.dtype}: pass a floating-point tensor.")
        a, vartheta = constants(*given)
        # torch gives a custom op neither forward-mode nor torch.func derivatives, so those see the formula.
        has_tangent = any(unpack_dual(value).tangent is not None for value in (zeta, lam))
        shrink = _shrink if has_tangent or is_transformed() else torch.ops.risa.shrink
        return shrink(zeta, lam, *dual_bound(penalty, a, vartheta), vartheta)

    def batched(info: Any, in_dims: Any, zeta: Tensor, lam: Tensor, *given: float) -> tuple[Tensor, int]:
        zeta, lam = (
            value[None] if dim is None else value.movedim(dim, 0)
            for value, dim in zip((zeta, lam), in_dims[:2], strict=True)
        )
        # Line the remaining dimensions up from the right, behind the mapped one.
        while zeta.ndim - 1 < lam.ndim:
            zeta = zeta[:, None]
        while lam.ndim < zeta.ndim - 1:
            lam = lam[:, None]
        return prox(penalty, zeta, lam, *constants(*given)), 0

    torch.library.define(name, schema, lib=LIBRARY, tags=(torch.Tag.pt2_compliant_tag,))
    torch.library.impl(name, "CompositeImplicitAutograd", forward, lib=LIBRARY)
    torch.library.register_vmap(name, batched, lib=LIBRARY)


for _concave in ("scad", "mcp"):
    _register(_concave, "(Tensor zeta, Tensor lam, float a, float vartheta) -> Tensor", lambda a, v: (a, v))
_register("l1", "(Tensor zeta, Tensor lam, float vartheta) -> Tensor", lambda v: (0.0, v))
