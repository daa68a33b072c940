"""Start values: ridge fusion, then a fit within ⌊√n⌋ preliminary groups."""

import math

import torch
from torch import Tensor

from risa_torch.fusion.grouped import fit_groups, group_means, one_hot, subject_effects
from risa_torch.fusion.iprls import coefficients, iprls_step
from risa_torch.fusion.losses import Loss
from risa_torch.fusion.problem import FusionData

PAPER_RIDGE = 0.001  # λ*
_ROWS = 100_000


def ridge_fusion(data: FusionData, strength: float) -> tuple[Tensor, Tensor]:
    """The paper's γ_R(λ*): the IPRLS solve with ϑ = λ* and no pull from the pairs."""
    y = data.y[:, None]
    step = iprls_step(data, y, torch.ones_like(y), torch.zeros_like(data.z), strength)
    return coefficients(step.deviation, step.common)


def published_start(data: FusionData, loss: Loss) -> tuple[Tensor, Tensor]:
    """α⁽⁰⁾ ``(b, q, n)`` and β⁽⁰⁾ ``(b, p)``, with groups cut along the median coordinate of α_R."""
    alpha, _ = ridge_fusion(data, PAPER_RIDGE)
    ordered = alpha.sort(dim=1).values
    median = (ordered[:, (data.q - 1) // 2] + ordered[:, data.q // 2]) / 2
    return _fit_within(data, _cut_by_rank(median), loss, tol=1e-8, max_iter=100)


def clustered_start(data: FusionData, loss: Loss) -> tuple[Tensor, Tensor]:
    """A start for standardised data whose groups may differ in any direction of z.

    The ridge has strength nλ* = q/10 at every n, a tenth of the mean of ‖z_i‖². The groups are cut
    along the principal axis of α_R, then moved by k-means.
    """
    n = data.y.shape[1]
    alpha, _ = ridge_fusion(data, 0.1 * data.q / n)
    centred = alpha - alpha.mean(2, keepdim=True)
    axis = torch.linalg.eigh(centred @ centred.mT).eigenvectors[:, :, -1:]
    labels = _cut_by_rank((axis * axis[:, :1].sign() * centred).sum(1))
    for _ in range(3 if data.q > 1 else 0):
        centres = group_means(centred, labels, math.isqrt(n))
        labels = (centres.square().sum(2, keepdim=True) - 2 * centres @ centred).argmin(1)
    return _fit_within(data, labels, loss, tol=1e-3, max_iter=4)


def partition_start(data: FusionData, labels: Tensor, loss: Loss) -> tuple[Tensor, Tensor]:
    """The weighted fit within the given ``labels`` ``(b, n)``, on evenly spaced rows if there are many."""
    rows = slice(None, None, math.ceil(labels.shape[1] / _ROWS))
    rho, beta = fit_groups(
        data.rows(rows), labels[:, rows], int(labels.max()) + 1, loss, tol=1e-3, max_iter=8
    )
    return subject_effects(rho, labels), beta


def _cut_by_rank(score: Tensor) -> Tensor:
    n = score.shape[1]
    return score.argsort(dim=1, stable=True).argsort(dim=1) * math.isqrt(n) // n


def _fit_within(
    data: FusionData, labels: Tensor, loss: Loss, *, tol: float, max_iter: int
) -> tuple[Tensor, Tensor]:
    # Censored subjects, and those with z = 0, share one α_R and so fill whole groups. A group with
    # too few events to fit is drawn to the pooled fit, or it would start far off and never fuse.
    n_groups = math.isqrt(labels.shape[1])
    informative = (data.weights > 0) & (data.z_norm2[:, 0] > 0)
    events = (one_hot(labels, n_groups) & informative[:, None]).sum(2)
    shrinkage = (events < data.q + 2).to(data.y.dtype)
    rho, beta = fit_groups(data, labels, n_groups, loss, shrinkage=shrinkage, tol=tol, max_iter=max_iter)
    return subject_effects(rho, labels), beta
