"""``torch.ops.risa.pair_step``: steps 2 and 3 of Algorithm 1 in one pass over the pairs.

    pair_step(alpha, nu, slot, lam, penalty, a, vartheta) -> (pull, primal)

``alpha`` is ``(b, q, n)``. ``nu`` is ``(slots, q, n(n−1)/2)``, holds the pairs i < j row by row, and
is updated in place; η is never stored. ``slot`` ``(b,)`` gives each problem's row of ``nu``, so that
problems can leave a batch without a copy; a problem whose slot is written as ``~slot`` (negative) is
skipped and gets zeros. ``pull`` is Aᵀν after the update, and ``primal`` is ‖Aα − η‖.

The CPU runs a numba kernel, CUDA a Triton kernel, and any other device the torch version.
"""

import functools
import math
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from risa_torch.errors import InputError, RISAWarning
from risa_torch.ops import pair_kernels, threads
from risa_torch.ops.compiling import NotCompiledError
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


def row_blocks(b: int, q: int, n: int) -> Iterator[tuple[int, int]]:
    """Cut the rows i of the pairs into ranges ``first ≤ i < last`` whose temporaries stay small."""
    first = 0
    while first < n - 1:
        last = min(n - 1, first + max(1, _BLOCK // (b * q * (n - first))))
        yield first, last
        first = last


def _suits_kernels(nu: Tensor) -> bool:
    return nu.is_contiguous() and nu.dtype in (torch.float32, torch.float64)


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
    for first, last in row_blocks(b, q, n):
        i, j = torch.triu_indices(last - first, n - first, 1, device=alpha.device) + first
        block = nu[:, :, n_pairs(n) - n_pairs(n - first) : n_pairs(n) - n_pairs(n - last)]
        old = block.index_select(0, slot)
        zeta = alpha.index_select(2, i) - alpha.index_select(2, j) + old / vartheta
        eta = prox(penalty, zeta.mT, lam[:, None], a, vartheta).mT
        new = torch.where(live, vartheta * (zeta - eta), old)
        block.index_copy_(0, slot, new)
        pull.index_add_(2, i, new).index_add_(2, j, new, alpha=-1)
        moved += (new - old).square().sum((1, 2))
    return pull * live, moved.sqrt() / vartheta


def _pair_step_cpu(
    alpha: Tensor, nu: Tensor, slot: Tensor, lam: Tensor, penalty: str, a: float, vartheta: float
) -> tuple[Tensor, Tensor]:
    if not _suits_kernels(nu):
        return pair_step_torch(alpha, nu, slot, lam, penalty, a, vartheta)
    _check_shapes(alpha, nu, slot, lam)
    b, q, n = alpha.shape
    slots = np.ascontiguousarray(slot.numpy(), dtype=np.int64)
    if slots.max(initial=-1) >= len(nu):
        raise InputError(f"slot points past the {len(nu)} rows of nu: pass smaller slots.")
    scaled = np.ascontiguousarray(alpha.detach().numpy(), dtype=np.float64) * vartheta
    lams = np.ascontiguousarray(lam.detach().numpy(), dtype=np.float64)
    duals, (b0, b1) = nu.detach().numpy(), dual_bound(penalty, a, vartheta)
    kernel = pair_kernels.scalar_pairs if q == 1 else pair_kernels.vector_pairs

    parts = max(1, min(threads.available(), int((slots >= 0).sum()) * q * n_pairs(n) // _PAIRS_PER_THREAD))
    edges = [round(n * (1 - math.sqrt(1 - part / parts))) for part in range(parts + 1)]  # equal areas
    pull, moved = np.zeros((parts, b, q, n)), np.zeros((parts, b))

    def sweep(k: int) -> None:
        kernel(scaled, duals, slots, lams, b0, b1, edges[k], edges[k + 1], pull[k], moved[k], np.zeros(n))

    try:
        threads.run_parts(sweep, parts)
    except NotCompiledError:
        return pair_step_torch(alpha, nu, slot, lam, penalty, a, vartheta)
    torch.autograd.graph.increment_version(nu)  # torch did not see the kernel write to it
    primal = np.sqrt(moved.sum(0)) / vartheta
    for part in pull[1:]:
        pull[0] += part
    return torch.from_numpy(pull[0]).to(alpha.dtype), torch.from_numpy(primal).to(alpha.dtype)


@functools.cache
def triton_works(device: torch.device, dtype: torch.dtype, q: int) -> bool:
    """Whether the Triton kernel, as compiled for these, matches the torch version. If not, warn."""
    n, generator = 70, torch.Generator().manual_seed(0)  # whole and partial tiles, and each piece of SCAD
    alpha, nu = (
        (torch.randn(3, q, size, generator=generator, dtype=dtype, device="cpu") / math.sqrt(q)).to(device)
        for size in (n, n_pairs(n))
    )
    slot, lam, expected_nu = torch.tensor([2, ~1, 0], device=device), alpha.new_full((3,), 0.9), nu.clone()
    expected = *pair_step_torch(alpha, expected_nu, slot, lam, "scad", 3.7, 1.1), expected_nu
    try:
        from risa_torch.ops import triton_kernels

        found = *triton_kernels.pair_step(alpha, nu, slot, lam, *dual_bound("scad", 3.7, 1.1), 1.1), nu
        gap = torch.cat([(one - other).flatten() for one, other in zip(found, expected, strict=True)])
        if gap.abs().max() <= math.sqrt(torch.finfo(dtype).eps):
            return True
        cause = "its result differs from the torch version's"
    except Exception as error:  # Triton is absent, or lacks a C compiler, or does not know this GPU
        cause = f"{type(error).__name__}: {error}"
    warnings.warn(
        f"The fused pair step cannot be used on {device} ({cause}). The slower torch version is used, with "
        "the same results. For the fused one, install a C compiler and the Triton that your torch requires.",
        RISAWarning,
        stacklevel=2,
    )
    return False


def _pair_step_cuda(
    alpha: Tensor, nu: Tensor, slot: Tensor, lam: Tensor, penalty: str, a: float, vartheta: float
) -> tuple[Tensor, Tensor]:
    _check_shapes(alpha, nu, slot, lam)
    if not (_suits_kernels(nu) and triton_works(alpha.device, alpha.dtype, alpha.shape[1])):
        return pair_step_torch(alpha, nu, slot, lam, penalty, a, vartheta)
    from risa_torch.ops import triton_kernels

    torch.autograd.graph.increment_version(nu)
    return triton_kernels.pair_step(alpha, nu, slot, lam, *dual_bound(penalty, a, vartheta), vartheta)


def _pair_step_fake(alpha: Tensor, *others: object) -> tuple[Tensor, Tensor]:
    return alpha.new_empty(alpha.shape), alpha.new_empty(alpha.shape[0])


torch.library.define(
    "risa::pair_step",
    "(Tensor alpha, Tensor(a!) nu, Tensor slot, Tensor lam, str penalty, float a, float vartheta)"
    " -> (Tensor, Tensor)",
    lib=LIBRARY,
)
torch.library.impl("risa::pair_step", "default", pair_step_torch, lib=LIBRARY)
torch.library.impl("risa::pair_step", "cpu", _pair_step_cpu, lib=LIBRARY)
torch.library.impl("risa::pair_step", "cuda", _pair_step_cuda, lib=LIBRARY)
torch.library.register_fake("risa::pair_step", _pair_step_fake, lib=LIBRARY)
