"""The groups of a solution: the connected sets of its fused pairs."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from risa_torch.ops import pair_kernels
from risa_torch.ops.compiling import NotCompiledError
from risa_torch.ops.pairs import row_blocks


def fused_labels(alpha: Tensor, nu: Tensor, lam: Tensor, vartheta: float) -> Tensor:
    """Label ``(b, n)`` the connected sets of fused pairs, numbered in order of first subject.

    A pair is fused when the prox sends it to η = 0, that is ‖ϑ(α_i − α_j) + ν_ij‖ ≤ λ.
    """
    try:
        roots = (_roots_cpu if alpha.is_cpu else _roots_torch)(vartheta * alpha, nu, lam)
    except NotCompiledError:
        roots = _roots_torch(vartheta * alpha, nu, lam)
    ranks = (roots == torch.arange(alpha.shape[2], device=alpha.device)).cumsum(1) - 1
    return ranks.gather(1, roots)


def _roots_cpu(scaled: Tensor, nu: Tensor, lam: Tensor) -> Tensor:
    """The first subject of each subject's group, ``(b, n)``, from ϑα."""
    b, _, n = scaled.shape
    values, roots = scaled.double().contiguous().numpy(), np.tile(np.arange(n, dtype=np.int64), (b, 1))
    for k, top in enumerate(lam.tolist()):
        pair_kernels.join_fused(values[k], nu[k].contiguous().numpy(), top, roots[k])
    return torch.from_numpy(roots)


def _fused_blocks(scaled: Tensor, nu: Tensor, lam: Tensor) -> Iterator[tuple[int, int, Tensor]]:
    """For each block of rows, whether i and j > i are fused, ``(b, last − first, n − first)``."""
    b, q, n = scaled.shape
    subjects = torch.arange(n, device=scaled.device)
    before = subjects * (2 * n - subjects - 3) // 2 - 1  # the pair i < j is at before[i] + j
    for first, last in row_blocks(b, q, n):
        old = nu[:b, :, before[first:last, None] + subjects[first:]]
        t = scaled[:, :, first:last, None] - scaled[:, :, None, first:] + old
        yield first, last, (t.square().sum(1) <= lam.square()[:, None, None]).triu(1)


def _roots_torch(scaled: Tensor, nu: Tensor, lam: Tensor) -> Tensor:
    """The same on any device, with one host sync a round, and a byte for each pair.

    In a round every set joins the lowest set that it touches, so there are O(log n) rounds.
    """
    b, _, n = scaled.shape
    blocks = list(_fused_blocks(scaled, nu, lam))

    def lowest_partner(roots: Tensor) -> Tensor:
        lowest = roots.clone()
        for first, last, fused in blocks:
            lowest[:, first:last].clamp_(max=torch.where(fused, roots[:, None, first:], n).amin(2))
            lowest[:, first:].clamp_(max=torch.where(fused, roots[:, first:last, None], n).amin(1))
        return lowest

    roots = torch.arange(n, device=scaled.device).repeat(b, 1)
    lowest = lowest_partner(roots)
    while True:
        roots = roots.scatter_reduce(1, roots, lowest, "amin")
        for _ in range(n.bit_length()):  # halve each chain of roots until none is left
            roots = roots.gather(1, roots)
        lowest = lowest_partner(roots)
        if torch.equal(lowest, roots):
            return roots
