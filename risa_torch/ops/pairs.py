"""``torch.ops.risa.pair_step``: steps 2 and 3 of Algorithm 1 in one pass over the pairs.

    pair_step(alpha, nu, slot, lam, penalty, a, vartheta) -> (pull, primal)

``alpha`` is ``(b, q, n)``. ``nu`` is ``(slots, q, n(n−1)/2)``, holds the pairs i < j row by row, and
is updated in place; η is never stored. ``slot`` ``(b,)`` gives each problem's row of ``nu``, so that
problems can leave a batch without a copy; a problem whose slot is written as ``~slot`` (negative) is
skipped and gets zeros. ``pull`` is Aᵀν after the update, and ``primal`` is ‖Aα − η‖.
"""

import math

import numpy as np
import torch
from torch import Tensor

from risa_torch.errors import InputError
from risa_torch.ops import threads
from risa_torch.ops.proximal import LIBRARY, dual_bound, prox

_BLOCK = 2**21  # elements of ν that the torch version handles at once: about 200 MB of temporaries
_PAIRS_PER_THREAD = 750_000  # with fewer, waking a thread costs more than it saves


def n_pairs(n: int) -> int:
    """The number of pairs i < j."""
    return n * (n - 1) // 2


def zero_duals(alpha: Tensor) -> Tensor:
    """ν = 0 for a batch ``(b, q, n)``."""
    b, q, n = alpha.shape
    if alpha.is_cpu:  # numpy asks for huge pages, which makes the first pass much cheaper
        return torch.from_numpy(np.zeros((b, q, n_pairs(n)), dtype=alpha.new_empty(0).numpy().dtype))
    return alpha.new_zeros(b, q, n_pairs(n))


def _check_shapes(alpha: Tensor, nu: Tensor, slot: Tensor, lam: Tensor) -> None:
    b, q, n = alpha.shape
    if nu.shape[1:] != (q, n_pairs(n)) or slot.shape != (b,) or lam.shape != (b,) or nu.dtype != alpha.dtype:
        raise InputError(
            f"For alpha of shape {(b, q, n)}, pass nu as (slots, {q}, {n_pairs(n)}) of the same dtype, "
            f"and slot and lam as ({b},)."
        )


def pair_step_torch(
    alpha: Tensor, nu: Tensor, slot: Tensor, lam: Tensor, penalty: str, a: float, vartheta: float
) -> tuple[Tensor, Tensor]:
    """The pair step for any device, in blocks of rows, with no host synchronisation."""
    _check_shapes(alpha, nu, slot, lam)
    b, q, n = alpha.shape
    live = (slot >= 0)[:, None, None]
    slot = torch.where(slot >= 0, slot, ~slot)
    pull, moved = alpha.new_zeros(b, q, n), alpha.new_zeros(b)
    first = 0
    while first < n - 1:
        last = min(n - 1, first + max(1, _BLOCK // (b * q * (n - first))))
        i, j = torch.triu_indices(last - first, n - first, 1, device=alpha.device) + first
        block = nu[:, :, n_pairs(n) - n_pairs(n - first) : n_pairs(n) - n_pairs(n - last)]
        old = block.index_select(0, slot)
        zeta = alpha.index_select(2, i) - alpha.index_select(2, j) + old / vartheta
        eta = prox(penalty, zeta.mT, lam[:, None], a, vartheta).mT
        new = torch.where(live, vartheta * (zeta - eta), old)
        block.index_copy_(0, slot, new)
        pull.index_add_(2, i, new).index_add_(2, j, new, alpha=-1)
        moved += (new - old).square().sum((1, 2))
        first = last
    return pull * live, moved.sqrt() / vartheta


def _pair_step_cpu(
    alpha: Tensor, nu: Tensor, slot: Tensor, lam: Tensor, penalty: str, a: float, vartheta: float
) -> tuple[Tensor, Tensor]:
    if not nu.is_contiguous() or nu.dtype not in (torch.float32, torch.float64):
        return pair_step_torch(alpha, nu, slot, lam, penalty, a, vartheta)
    from risa_torch.ops import kernels  # numba loads at the first fit, not with the package

    _check_shapes(alpha, nu, slot, lam)
    b, q, n = alpha.shape
    slots = np.ascontiguousarray(slot.numpy(), dtype=np.int64)
    if slots.max(initial=-1) >= len(nu):
        raise InputError(f"slot points past the {len(nu)} rows of nu: pass smaller slots.")
    scaled = np.ascontiguousarray(alpha.detach().numpy(), dtype=np.float64) * vartheta
    lams = np.ascontiguousarray(lam.detach().numpy(), dtype=np.float64)
    duals, (b0, b1) = nu.detach().numpy(), dual_bound(penalty, a, vartheta)
    kernel = kernels.scalar_pairs if q == 1 else kernels.vector_pairs

    parts = max(1, min(threads.available(), int((slots >= 0).sum()) * q * n_pairs(n) // _PAIRS_PER_THREAD))
    edges = [round(n * (1 - math.sqrt(1 - part / parts))) for part in range(parts + 1)]  # equal areas
    pull, moved = np.zeros((parts, b, q, n)), np.zeros((parts, b))

    def sweep(k: int) -> None:
        kernel(scaled, duals, slots, lams, b0, b1, edges[k], edges[k + 1], pull[k], moved[k], np.zeros(n))

    threads.run_parts(sweep, parts)
    primal = np.sqrt(moved.sum(0)) / vartheta
    for part in pull[1:]:
        pull[0] += part
    return torch.from_numpy(pull[0]).to(alpha.dtype), torch.from_numpy(primal).to(alpha.dtype)


def _pair_step_fake(alpha: Tensor, *others: object) -> tuple[Tensor, Tensor]:
    return alpha.new_empty(alpha.shape), alpha.new_empty(alpha.shape[0])


def fused_labels(alpha: Tensor, nu: Tensor, lam: Tensor, vartheta: float) -> Tensor:
    """Label ``(b, n)`` the connected sets of fused pairs, numbered in order of first subject.

    A pair is fused when the prox sends it to η = 0, that is ‖ϑ(α_i − α_j) + ν_ij‖ ≤ λ. This runs
    once a problem, on the CPU for every device.
    """
    from risa_torch.ops import kernels

    b, _, n = alpha.shape
    scaled = (vartheta * alpha).cpu().double().contiguous().numpy()
    roots = np.tile(np.arange(n), (b, 1))
    for k, top in enumerate(lam.tolist()):
        kernels.join_fused(scaled[k], nu[k].cpu().numpy(), top, roots[k])
    ranks = (roots == np.arange(n)).cumsum(1) - 1
    return torch.from_numpy(np.take_along_axis(ranks, roots, 1)).to(alpha.device)


torch.library.define(
    "risa::pair_step",
    "(Tensor alpha, Tensor(a!) nu, Tensor slot, Tensor lam, str penalty, float a, float vartheta)"
    " -> (Tensor, Tensor)",
    lib=LIBRARY,
)
torch.library.impl("risa::pair_step", "default", pair_step_torch, lib=LIBRARY)
torch.library.impl("risa::pair_step", "cpu", _pair_step_cpu, lib=LIBRARY)
torch.library.register_fake("risa::pair_step", _pair_step_fake, lib=LIBRARY)
