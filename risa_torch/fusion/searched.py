"""Paths from partitions that were found by other means, and the grid that suits them."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from risa_torch.fusion.adaptive import geometric_grid
from risa_torch.fusion.admm import Tick
from risa_torch.fusion.exact import solve_paths_exactly
from risa_torch.fusion.grouped import group_means, one_hot
from risa_torch.fusion.losses import Loss
from risa_torch.fusion.path import FusionPath
from risa_torch.fusion.penalties import Penalty
from risa_torch.fusion.problem import FusionData
from risa_torch.fusion.start import partition_start

NOISE_GAP = 6.0  # in error scales: groups cut from noise alone are seldom this far apart
LEAST_SCALE = 1 / 16  # of the one-group scale: a finer grid only has ADMM split off single subjects


def floored_grid(data: FusionData, labels: Tensor, scale: float, loss: Loss, penalty: Penalty) -> Tensor:
    """The grid for one standardised data set, whose errors have ``scale`` within ``labels`` ``(n,)``.

    The modified BIC rewards every split, even of noise, and only the penalty stops it: groups less than
    aλ apart fuse. So the least aλ is ``NOISE_GAP`` scales, or just under the gap between the closest of
    the given groups if that is less.
    """
    gaps = _gaps(partition_start(data, labels[None], loss)[0], labels[None])
    reach = Penalty.a if penalty.name == "l1" else penalty.a  # L1 ignores its own
    floor = (0.9 * gaps.min()).clamp(LEAST_SCALE * scale, NOISE_GAP * max(scale, LEAST_SCALE)) / reach
    return geometric_grid(8 * floor)


def partition_path(
    data: FusionData,
    labels: Tensor,
    lambdas: Tensor,
    loss: Loss,
    penalty: Penalty,
    *,
    tol: float,
    max_iter: int,
    tick: Tick | None = None,
) -> list[FusionPath]:
    """One data set's solution at each λ, from the weighted fit within the partition ``labels`` ``(n,)``.

    A solution whose groups lie beyond the penalty's reach at a larger λ is one there too, and is not sought
    again. So most of a path costs nothing.
    """
    start, labels = partition_start(data, labels[None], loss), labels[None]
    options: dict[str, Any] = {"tol": tol, "max_iter": max_iter, "tick": tick, "labels": labels}
    found: list[FusionPath] = []
    for lam in lambdas.to(data.y).split(1):
        if found and _stays(found[-1], lam, penalty):
            found.append(replace(found[-1], lambdas=lam))
        else:
            found += solve_paths_exactly(data, start, lam, loss, penalty, **options)
    return found


def _stays(solution: FusionPath, lam: Tensor, penalty: Penalty) -> bool:
    """Subjects that ADMM has split off might stay in their group at the larger λ, so those do not count."""
    if not (solution.converged & (solution.iterations == 0) & (lam >= solution.lambdas)):
        return False
    gaps = _gaps(solution.alpha.mT, solution.labels)
    return not penalty.derivative(gaps[gaps.isfinite()], lam).any()


def _gaps(alpha: Tensor, labels: Tensor) -> Tensor:
    """The distances ``(K, K)`` between one problem's groups; infinite from a group to itself."""
    k = int(labels.max()) + 1
    rho = group_means(alpha, labels, k)[0, one_hot(labels, k)[0].any(1)]
    return torch.linalg.vector_norm(rho[:, None] - rho, dim=2).fill_diagonal_(torch.inf)
