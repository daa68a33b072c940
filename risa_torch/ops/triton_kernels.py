"""The pair step as one Triton kernel: ν is read once and written once.

The pairs i < j are cut into square tiles, one a program. Each tile writes its own row and column sums
to places that no other tile touches, so there are no atomics and a result repeats bit for bit.
"""

import functools

import torch
import triton
import triton.language as tl
from torch import Tensor

# A tile's side, the rows of it that are held at once, and its warps: the fastest of those tried on an H200.
TILE, ROWS, WARPS = 32, 4, 1


@triton.jit(do_not_specialize=["n", "slots"])
def pair_tiles(
    alpha: tl.tensor,  # (b, Q, n)
    nu: tl.tensor,  # (slots, Q, pairs), updated in place
    slot: tl.tensor,  # (b,)
    lam: tl.tensor,  # (b,)
    constants: tl.tensor,  # b₀, b₁, ϑ; Triton would round float arguments to float32
    sums: tl.tensor,  # (b, Q, tiles + 1, n): over the third axis they add up to Aᵀν
    moved: tl.tensor,  # (b, tiles²): each tile's ‖ν_new − ν‖/ϑ
    n: tl.tensor,
    slots: tl.tensor,
    Q: tl.constexpr,
    PADDED_Q: tl.constexpr,  # to a power of 2
    TILE: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """ν ← t · min(1, m/‖t‖) with t = ϑ(α_i − α_j) + ν and m = clamp(b₀λ − b₁‖t‖, 0, λ)."""
    program, tiles, pairs = tl.program_id(0), tl.cdiv(n, TILE), n.to(tl.int64) * (n - 1) // 2
    b, down, across = (program // (tiles * tiles)).to(tl.int64), program // tiles % tiles, program % tiles
    change = tl.zeros((ROWS, TILE), nu.dtype.element_ty)
    b0, b1, vartheta = tl.load(constants), tl.load(constants + 1), tl.load(constants + 2)
    row, top = tl.load(slot + b), tl.load(lam + b)
    if down <= across:
        j, k, cs = across * TILE + tl.arange(0, TILE), tl.arange(0, ROWS), tl.arange(0, PADDED_Q)[:, None]
        end, by_j = tl.where((row >= 0) & (row < slots), n, 0), tl.zeros((PADDED_Q, TILE), change.dtype)
        for first in range(down * TILE, tl.minimum(down * TILE + TILE, n), ROWS):
            i = first + k
            inside = (i[:, None] < j[None, :]) & (j[None, :] < end)
            # Only the first row's place needs 64 bits, which are slow.
            duals = nu + (row * Q * pairs + tl.cast(first, tl.int64) * (2 * n - first - 3) // 2 - 1)
            duals += (k * (2 * (n - first) - k - 3) // 2)[:, None] + j[None, :]
            if Q > 1:
                size = tl.zeros_like(change)
                for c in tl.static_range(Q):
                    t, _ = _target(alpha + (b * Q + c) * n, duals + c * pairs, i, j, n, inside, vartheta)
                    size += t * t
                ratio = top * tl.math.rsqrt(size + 1e-37)  # λ/‖t‖, kept finite
                shrink = _between(b0 * ratio - b1, tl.where(ratio < 1, ratio, 1.0))
            for c in tl.static_range(Q):  # the rows are still in cache
                t, old = _target(alpha + (b * Q + c) * n, duals + c * pairs, i, j, n, inside, vartheta)
                if Q > 1:
                    new = t * shrink
                else:  # which spares the square root
                    m = _between(b0 * top - b1 * tl.abs(t), top)
                    new = tl.where(tl.abs(t) > m, tl.where(t < 0, -m, m), t)
                tl.store(duals + c * pairs, new, inside)
                change += (new - old) * (new - old)
                by_j += tl.where(cs == c, tl.sum(new, 0)[None, :], 0.0)
                tl.store(sums + ((b * Q + c) * (tiles + 1) + across + 1) * n + i, tl.sum(new, 1), i < n)
        tl.store(
            sums + ((b * Q + cs) * (tiles + 1) + down) * n + j[None, :], -by_j, (cs < Q) & (j[None, :] < n)
        )
    # The host cannot refuse a slot past the end of ν without waiting, so its residual is NaN.
    tl.store(moved + program, tl.where(row < slots, tl.sqrt(tl.sum(change)) / vartheta, float("nan")))


@triton.jit
def _between(value: tl.tensor, top: tl.tensor) -> tl.tensor:
    """Clamped to the range from 0 to ``top``."""
    return tl.where(value > top, top, tl.where(value < 0, 0.0, value))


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
    """One coordinate of t and of ν on some rows of a tile, each 0 outside the live pairs."""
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
    sums, moved = alpha.new_empty(b, q, tiles + 1, n), alpha.new_empty(b, tiles * tiles)
    constants = _uploaded((b0, b1, vartheta), alpha.dtype, alpha.device)
    given = alpha.contiguous(), nu, slot.long().contiguous(), lam.to(alpha.dtype).contiguous()
    sizes = n, len(nu), q, triton.next_power_of_2(q), TILE, ROWS
    with torch.cuda.device_of(alpha):  # Triton launches on the current GPU, whichever holds the tensors
        pair_tiles[(moved.numel(),)](
            *given, constants, sums, moved, *sizes, num_warps=WARPS, enable_fp_fusion=True
        )
    return sums.sum(2), torch.linalg.vector_norm(moved, dim=1)
