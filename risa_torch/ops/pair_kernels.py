"""The numba kernels behind the pair ops. Pairs i < j are stored row by row.

Inner loops run from 0 over contiguous slices and choose by conditional expressions, which is the
form that LLVM vectorises. The kernels release the GIL and start no threads of their own.
"""

import math

from numpy.typing import NDArray

from risa_torch.ops.compiling import kernel


@kernel
def scalar_pairs(
    alpha: NDArray,  # (b, 1, n), already multiplied by ϑ
    nu: NDArray,  # (slots, 1, pairs), updated in place
    slot: NDArray,  # (b,) each problem's row of nu; negative to skip it
    lam: NDArray,  # (b,)
    b0: float,
    b1: float,
    first: int,  # this call covers the rows first ≤ i < last
    last: int,
    pull: NDArray,  # (b, 1, n), gains Aᵀν
    moved: NDArray,  # (b,), gains ‖ν_new − ν‖²
    work: NDArray,  # (n,) scratch
) -> None:
    """The pair step for q = 1: ν ← clamp(t, −m, m) with t = ϑ(α_i − α_j) + ν."""
    n = alpha.shape[2]
    for b in range(len(slot)):
        if slot[b] < 0:
            continue
        top = lam[b]
        total = 0.0
        for i in range(first, last):
            start = i * (2 * n - i - 1) // 2
            own, partners, pulls = alpha[b, 0, i], alpha[b, 0, i + 1 :], pull[b, 0, i + 1 :]
            duals = nu[slot[b], 0, start:]
            row = 0.0
            for j in range(n - i - 1):
                old = duals[j]
                t = own - partners[j] + old
                size = abs(t)
                m = b0 * top - b1 * size
                m = m if m < top else top
                m = m if m > 0.0 else 0.0
                new = math.copysign(size if size < m else m, t)
                duals[j] = new
                pulls[j] -= new
                row += new
                total += (new - old) * (new - old)
            pull[b, 0, i] += row
        moved[b] += total


@kernel
def vector_pairs(
    alpha: NDArray,
    nu: NDArray,
    slot: NDArray,
    lam: NDArray,
    b0: float,
    b1: float,
    first: int,
    last: int,
    pull: NDArray,
    moved: NDArray,
    work: NDArray,
) -> None:
    """The pair step for any q: ν ← t · min(1, m/‖t‖), with a row's pairs still in cache."""
    _, q, n = alpha.shape
    for b in range(len(slot)):
        if slot[b] < 0:
            continue
        top = lam[b]
        total = 0.0
        for i in range(first, last):
            start, count = i * (2 * n - i - 1) // 2, n - i - 1
            for c in range(q):
                own, partners, duals = alpha[b, c, i], alpha[b, c, i + 1 :], nu[slot[b], c, start:]
                for j in range(count):
                    t = own - partners[j] + duals[j]
                    work[j] += t * t
            for j in range(count):
                size = math.sqrt(work[j])
                m = b0 * top - b1 * size
                m = m if m < top else top
                m = m if m > 0.0 else 0.0
                work[j] = m / size if size > m else 1.0
            for c in range(q):
                own, partners, duals = alpha[b, c, i], alpha[b, c, i + 1 :], nu[slot[b], c, start:]
                pulls = pull[b, c, i + 1 :]
                row = 0.0
                for j in range(count):
                    old = duals[j]
                    new = (own - partners[j] + old) * work[j]
                    duals[j] = new
                    pulls[j] -= new
                    row += new
                    total += (new - old) * (new - old)
                pull[b, c, i] += row
            for j in range(count):
                work[j] = 0.0
        moved[b] += total


@kernel
def join_fused(alpha: NDArray, nu: NDArray, lam: float, root: NDArray) -> None:
    """Union-find over the pairs with ‖ϑ(α_i − α_j) + ν‖ ≤ λ, for one problem.

    ``root`` enters as 0, …, n − 1 and leaves as the first subject of each subject's group.
    """
    q, n = alpha.shape
    pair = -1
    for i in range(n):
        for j in range(i + 1, n):
            pair += 1
            if root[i] == root[j]:
                continue
            size = 0.0
            for c in range(q):
                t = alpha[c, i] - alpha[c, j] + nu[c, pair]
                size += t * t
            if size <= lam * lam:
                low, high = (root[i], root[j]) if root[i] < root[j] else (root[j], root[i])
                for k in range(n):
                    if root[k] == high:
                        root[k] = low
