"""Find constant and collinear columns, whatever their units and offsets."""

from collections.abc import Sequence

import torch
from torch import Tensor

from risa_torch.errors import InputError

# The share of a column's variance that the others must leave unexplained. It lies above what
# float32 rounding leaves of an exact relation.
_UNEXPLAINED = 1e-11
_CONSTANT = 1e-14  # the standard deviation, relative to the column's size, that rounding can leave


class SubsetRankError(InputError):
    """A column is redundant among some of the rows. A caller that knows the coding may say why."""


def _moments(columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each column's largest size, and the means and covariance in those units, on the CPU."""
    size = torch.maximum(columns.amax(0), -columns.amin(0)).clamp(min=torch.finfo(columns.dtype).tiny)
    columns = columns / size
    mean = columns.mean(0)
    centred = columns.sub_(mean)
    return size.cpu(), mean.cpu(), (centred.T @ centred / len(columns)).cpu()


def constant_weights(columns: Tensor) -> Tensor:
    """The weights c with ``columns @ c`` = 1 in every row, ``(d,)``; zeros if there are none.

    The columns must have passed ``check_rank``, so that at most one combination is constant.
    """
    size, mean, covariance = _moments(columns)
    spread = covariance.diagonal().sqrt()
    if (fixed := spread <= _CONSTANT).any():
        return torch.where(fixed, 1 / (mean * size), 0.0)
    variances, directions = torch.linalg.eigh(covariance / (spread[:, None] * spread))
    if variances[0] > _UNEXPLAINED:
        return torch.zeros_like(mean)
    weights = torch.where(directions[:, 0].abs() > 1e-5, directions[:, 0], 0.0) / spread
    return weights / (weights @ mean) / size


def undetermined_by(columns: Tensor, rows: Tensor) -> Tensor:
    """Which of the ``columns`` ``(n, d)``, of full rank, have a coefficient that ``rows`` leave open."""
    axes, triangle = torch.linalg.qr(columns / columns.norm(dim=0))
    shares, directions = torch.linalg.eigh((axes[rows].T @ axes[rows]).cpu())
    unseen = directions[:, shares <= max(_UNEXPLAINED, float(shares[0]))]
    parts = torch.linalg.solve_triangular(triangle.cpu(), unseen, upper=True).norm(dim=1)
    return parts > 1e-5 * parts.max()


def check_rank(
    columns: Tensor, names: Sequence[str], *, beside_constant: bool = False, among: str = ""
) -> bool:
    """Raise on a redundant column of ``(n, d)``; return whether the columns span a constant.

    One constant (a column, or a full set of dummies) is allowed unless ``beside_constant`` says
    that the model has its own. ``among`` names the rows when they are a subset.
    """
    _, mean, covariance = _moments(columns)
    spread = covariance.diagonal().sqrt()
    varies = spread > _CONSTANT
    spread = torch.where(varies, spread, 1.0)
    correlation = covariance / (spread[:, None] * spread)
    factor, failed = torch.linalg.cholesky_ex(correlation)
    if varies.all() and not failed and (factor.diagonal().square() > _UNEXPLAINED).all():
        return False

    where = f" among {among}, so its effect cannot be estimated" if among else ""
    remedy = "Drop it, or merge a rare level with another." if among else "Drop it."
    kept: list[int] = []
    has_constant = beside_constant
    for j, name in enumerate(names):
        if varies[j]:
            slopes = torch.linalg.solve(correlation[kept][:, kept], correlation[kept, j])
            if 1 - slopes @ correlation[kept, j] > _UNEXPLAINED:
                kept.append(j)
                continue
            parts = slopes * mean[kept] / spread[kept]
            is_offset = (mean[j] / spread[j] - parts.sum()).abs() > 1e-5 * (1 + parts.abs().sum())
            others = ", ".join(names[k] for k, slope in zip(kept, slopes, strict=True) if abs(slope) > 1e-5)
            fault = f"is collinear with {others}{' and the intercept' if is_offset else ''}"
        else:
            is_offset = mean[j] != 0
            fault = "is constant, like the intercept" if is_offset else "is constant at zero"
        if has_constant or not is_offset:
            raise (SubsetRankError if among else InputError)(f"{name} {fault}{where}. {remedy}")
        has_constant = True
    return has_constant
