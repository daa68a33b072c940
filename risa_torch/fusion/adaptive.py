"""The fusion path's constants, taken from the data: the unit of log time, and the grid of λ."""

from dataclasses import replace

import torch
from torch import Tensor

from risa_torch.fusion.grouped import fit_groups
from risa_torch.fusion.losses import Squared
from risa_torch.fusion.problem import FusionData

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
