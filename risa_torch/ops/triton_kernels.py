"""The pair step as one Triton kernel: ν is read once and written once.

The pairs i < j are cut into square tiles, one a program. Each tile writes its own row and column sums
to places that no other tile touches, so there are no atomics and a result repeats bit for bit.
"""

import functools

import torch
import triton
import triton.language as tl
from torch import Tensor

TILE = 32  # the tiles' sums then take a sixteenth of ν's bytes


@triton.jit(do_not_specialize=["n", "slots"])
def pair_tiles(
    alpha: tl.tensor,  # (b, Q, n)
    nu: tl.tensor,  # (slots, Q, pairs), updated in place
    slot: tl.tensor,  # (b,)
    lam: tl.tensor,  # (b,)
    constants: tl.tensor,  # b₀, b₁, ϑ; Triton would round float arguments to float32
    sums: tl.tensor,  # (b, Q, tiles, n): over the tiles they add up to Aᵀν
    moved: tl.tensor,  # (b, tiles²): each tile's ‖ν_new − ν‖/ϑ
    n: tl.tensor,
    slots: tl.tensor,
    Q: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """ν ← t · min(1, m/‖t‖) with t = ϑ(α_i − α_j) + ν and m = clamp(b₀λ − b₁‖t‖, 0, λ)."""
    program, n = tl.program_id(0).to(tl.int64), n.to(tl.int64)
    tiles, pairs = tl.cdiv(n, TILE), n * (n - 1) // 2
    b, down, across = program // (tiles * tiles), program // tiles % tiles, program % tiles
    change = tl.zeros((TILE, TILE), nu.dtype.element_ty)
    b0, b1, vartheta = tl.load(constants), tl.load(constants + 1), tl.load(constants + 2)
    row = tl.load(slot + b)
    if down <= across:
        i, j = down * TILE + tl.arange(0, TILE), across * TILE + tl.arange(0, TILE)
        inside = (i[:, None] < j[None, :]) & (j[None, :] < tl.where((row >= 0) & (row < slots), n, 0))
        duals = nu + row * Q * pairs + (i * (2 * n - i - 3) // 2 - 1)[:, None] + j[None, :]

        size = tl.zeros((TILE, TILE), nu.dtype.element_ty)
        for c in range(Q):
            t, _ = _target(alpha + (b * Q + c) * n, duals + c * pairs, i, j, n, inside, vartheta)
            size += t * t
        size, top = tl.sqrt(size), tl.load(lam + b)
        m = tl.maximum(tl.minimum(b0 * top - b1 * size, top), 0.0)
        shrink = tl.where(size > m, m / tl.where(size > m, size, 1.0), 1.0)

        for c in range(Q):  # the tile is still in cache
            t, old = _target(alpha + (b * Q + c) * n, duals + c * pairs, i, j, n, inside, vartheta)
            new = t * shrink
            tl.store(duals + c * pairs, new, inside)
            change += (new - old) * (new - old)
            by_i, by_j, own = tl.sum(new, 1), tl.sum(new, 0), sums + (b * Q + c) * tiles * n
            tl.store(own + across * n + i, tl.where(down == across, by_i - by_j, by_i), i < n)
            tl.store(own + down * n + j, -by_j, j < tl.where(down < across, n, 0))
    # The host cannot refuse a slot past the end of ν without waiting, so its residual is NaN.
    tl.store(moved + program, tl.where(row < slots, tl.sqrt(tl.sum(change)) / vartheta, float("nan")))


@triton.jit
def _target(
    alpha: tl.tensor,
    duals: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    n: tl.tensor,
    inside: tl.tensor,
    vartheta: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """One coordinate of t and of ν on a tile, each 0 outside the live pairs."""
    old = tl.load(duals, inside, 0.0)
    gap = tl.load(alpha + i, i < n, 0.0)[:, None] - tl.load(alpha + j, j < n, 0.0)[None, :]
    return tl.where(inside, vartheta * gap + old, 0.0), old


@functools.lru_cache(maxsize=64)
def _uploaded(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)


def pair_step(
    alpha: Tensor, nu: Tensor, slot: Tensor, lam: Tensor, b0: float, b1: float, vartheta: float
) -> tuple[Tensor, Tensor]:
    """Launch the kernel on checked inputs with a contiguous ``nu``, and add up the tiles."""
    b, q, n = alpha.shape
    tiles = triton.cdiv(n, TILE)
    sums, moved = alpha.new_empty(b, q, tiles, n), alpha.new_empty(b, tiles * tiles)
    constants = _uploaded((b0, b1, vartheta), alpha.dtype, alpha.device)
    given = alpha.contiguous(), nu, slot.long().contiguous(), lam.to(alpha.dtype).contiguous()
    with torch.cuda.device_of(alpha):  # Triton launches on the current GPU, whichever holds the tensors
        pair_tiles[(moved.numel(),)](
            *given, constants, sums, moved, n, len(nu), q, TILE, enable_fp_fusion=True
        )
    return sums.sum(2), torch.linalg.vector_norm(moved, dim=1)
