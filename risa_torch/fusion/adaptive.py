"""The fusion path for standardised data, with its constants taken from the data."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from risa_torch.fusion.grouped import fit_groups
from risa_torch.fusion.losses import Loss, Squared
from risa_torch.fusion.path import FusionPath, solve_paths
from risa_torch.fusion.penalties import Penalty
from risa_torch.fusion.problem import FusionData
from risa_torch.fusion.start import clustered_start

GRID_SIZE = 8


def weighted_quantiles(values: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """The least values at which the share of the weight reaches each of ``levels``."""
    values, order = values.sort(stable=True)
    share = weights[order].cumsum(0) / weights.sum()
    return values[torch.searchsorted(share, levels.to(share) - 1e-7).clamp(max=len(values) - 1)]


def in_robust_units(data: FusionData) -> tuple[FusionData, float]:
    """Divide one data set's y by the robust scale of its one-group residuals, and return that scale."""
    rho, beta = fit_groups(data, torch.zeros_like(data.y, dtype=torch.long), 1, Squared(), max_iter=0)
    residual = (data.y - data.fitted(rho.mT, beta))[0]
    median = weighted_quantiles(residual.abs(), data.weights[0], residual.new_tensor([0.5]))
    scale = max(1.4826 * float(median), 1e-3)
    return replace(data, y=data.y / scale), scale


def geometric_grid(top: Tensor) -> Tensor:
    """From an eighth of ``top`` up to it."""
    return top * torch.logspace(-3, 0, GRID_SIZE, base=2, dtype=top.dtype, device=top.device)


def start_grid(alpha: Tensor) -> Tensor:
    """The grid that ends about where the groups of the start ``alpha`` ``(1, q, n)`` all fuse."""
    return geometric_grid((alpha - alpha.mean(2, keepdim=True)).square().sum(1).sqrt().max().clamp(1, 4))


def adaptive_path(
    data: FusionData,
    lambdas: Tensor | None,
    loss: Loss,
    penalty: Penalty,
    *,
    tol: float,
    max_iter: int,
    tick: Callable[[int], object] | None = None,
) -> FusionPath:
    """Solve the path of one data set ``in_robust_units``, so that τ, λ and ``tol`` count that scale.

    Without ``lambdas``, the grid follows the start's range.
    """
    alpha, beta = clustered_start(data, loss)
    lambdas = start_grid(alpha) if lambdas is None else lambdas
    return solve_paths(data, (alpha, beta), lambdas, loss, penalty, tol=tol, max_iter=max_iter, tick=tick)[0]
