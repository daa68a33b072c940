"""Covariance matrices in which a parameter that the data leave open has an infinite variance."""

import torch
from torch import Tensor


def sandwich(bread: Tensor, meat: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """bread⁻¹ · meat · bread⁻¹, with an infinite variance for each parameter that ``bread`` leaves open.

    ``dtype`` is the precision in which the bread was summed, if that is lower than its own.
    """
    size = bread.diagonal().abs().sqrt()
    size = torch.where(size > 0, size, 1.0)
    values, axes = torch.linalg.eigh((bread / size / size[:, None]).nan_to_num(0, 0, 0))
    known = values > 100 * torch.finfo(dtype or bread.dtype).eps
    inverse = (axes * torch.where(known, 1 / values, 0.0)) @ axes.T / size / size[:, None]
    left_open = (axes.square() * ~known).sum(1) > 1e-6
    return inverse @ meat @ inverse + torch.diag(torch.where(left_open, torch.inf, 0.0))


def transform(jacobian: Tensor, covariance: Tensor) -> Tensor:
    """J Σ Jᵀ, in which whatever depends on an infinite variance has one too."""
    left_open = covariance.diagonal().isinf()
    affected = (jacobian[:, left_open] != 0).any(1)
    finite = jacobian @ covariance.nan_to_num(0, 0, 0) @ jacobian.T
    return finite + torch.diag(torch.where(affected, torch.inf, 0.0))


def part_of(covariance: Tensor, *positions: Tensor) -> Tensor:
    """The covariance of some coefficients, from that of all."""
    index = torch.cat([part.flatten() for part in positions])
    return covariance[index][:, index]


def standard_errors(covariance: Tensor) -> Tensor:
    return covariance.diagonal().clamp(min=0).sqrt()
