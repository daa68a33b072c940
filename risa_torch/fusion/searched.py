"""Paths from partitions that were found by other means, and the grid that suits them."""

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
    the given groups if that is less. Below one scale nothing would be gained: noise splits wider.
    """
    k = int(labels.max()) + 1
    rho = group_means(partition_start(data, labels[None], loss)[0], labels[None], k)[0]
    rho = rho[one_hot(labels[None], k)[0].any(1)]
    gaps = torch.linalg.vector_norm(rho[:, None] - rho, dim=2).fill_diagonal_(torch.inf)
    reach = Penalty.a if penalty.name == "l1" else penalty.a  # L1 ignores its own
    floor = (0.9 * gaps.min()).clamp(scale, NOISE_GAP * max(scale, LEAST_SCALE)) / reach
    return geometric_grid(8 * floor)


def partition_paths(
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
    """One data set's path from the weighted fit within each of the partitions ``labels`` ``(S, n)``."""
    copies = data.take(torch.zeros_like(labels[:, 0]))
    start = partition_start(copies, labels, loss)
    return solve_paths_exactly(
        copies, start, lambdas, loss, penalty, tol=tol, max_iter=max_iter, tick=tick, labels=labels
    )
