"""Weighted M-estimation when the groups are given: the start, the oracle and the sandwich use it."""

import torch
from torch import Tensor

from risa_torch.data.covariance import sandwich
from risa_torch.fusion.losses import Loss
from risa_torch.fusion.problem import FusionData


def one_hot(labels: Tensor, n_groups: int) -> Tensor:
    """Turn labels ``(b, n)`` into indicators ``(b, K, n)``."""
    return labels[:, None] == torch.arange(n_groups, device=labels.device)[:, None]


def grouped_design(data: FusionData, labels: Tensor, n_groups: int) -> Tensor:
    """The paper's U, transposed and with the groups first: ``(b, Kq + p, n)``."""
    blocks = one_hot(labels, n_groups)[:, :, None] * data.z[:, None]
    return torch.cat([blocks.flatten(1, 2), data.x], dim=1)


def fit_groups(
    data: FusionData,
    labels: Tensor,
    n_groups: int,
    loss: Loss,
    *,
    shrinkage: Tensor | None = None,
    tol: float = 1e-10,
    max_iter: int = 200,
) -> tuple[Tensor, Tensor]:
    """Minimise Σ w_i ρ(y_i − z_iᵀρ_{g(i)} − x_iᵀβ) by IRLS; return ρ ``(b, K, q)`` and β ``(b, p)``.

    Each ρ_k is drawn towards the one-group fit with the force of ``shrinkage`` ``(b, K)`` average
    subjects. The default is just enough to place a group that its events do not determine.
    """
    b, q = len(labels), data.q
    design = grouped_design(data, labels, n_groups)
    tiny = 10 * torch.finfo(design.dtype).eps ** 0.75
    force = design.new_full((b, n_groups), tiny) + (0 if shrinkage is None else shrinkage)
    size = data.design.square().mean(2)
    ridge = torch.cat([(force[:, :, None] * size[:, None, :q]).flatten(1), tiny * size[:, q:]], 1)
    ridge = ridge + data.jitter
    pooled = _ridge_step(data.design, data.weights, data.y, tiny * size + data.jitter)
    centre = torch.cat([pooled[:, :q].repeat(1, n_groups), pooled[:, q:]], dim=1)

    target = data.y - (centre[:, None] @ design)[:, 0]
    shift = _ridge_step(design, data.weights, target, ridge)
    moving = torch.ones_like(shift[:, :1], dtype=torch.bool)
    for iteration in range(1, max_iter + 1):
        residual = target - (shift[:, None] @ design)[:, 0]
        step = _ridge_step(design, data.weights * loss.weight(residual), target, ridge) - shift
        shift = shift + step * moving
        moving = moving & ((step[:, None] @ design).abs().amax(2) > max(tol, tiny))
        if iteration % 8 == 0 and iteration < max_iter and not moving.any():
            break
    coef = centre + shift
    return coef[:, : n_groups * q].unflatten(1, (n_groups, q)), coef[:, n_groups * q :]


def _ridge_step(design: Tensor, weights: Tensor, y: Tensor, ridge: Tensor) -> Tensor:
    weighted = design * weights[:, None]
    gram = weighted @ design.mT + torch.diag_embed(ridge)
    return torch.linalg.solve_ex(gram, weighted @ y[:, :, None]).result[:, :, 0]


def subject_effects(rho: Tensor, labels: Tensor) -> Tensor:
    """α ``(b, q, n)`` from ρ ``(b, K, q)`` and labels ``(b, n)``."""
    return rho.mT.gather(2, labels[:, None].expand(-1, rho.shape[2], -1))


def group_means(alpha: Tensor, labels: Tensor, n_groups: int) -> Tensor:
    """ρ̂_k = the mean of α̂_i over group k: ``(b, K, q)``, and 0 for an empty group."""
    member = one_hot(labels, n_groups).to(alpha.dtype)
    return member @ alpha.mT / member.sum(2, keepdim=True).clamp(min=1)


def known_group_covariance(data: FusionData, labels: Tensor, rho: Tensor, beta: Tensor, loss: Loss) -> Tensor:
    """The paper's V⁻¹ΣV⁻¹ for (ρ, β) of one data set, with V = Σ w ρ″ UUᵀ and Σ = Σ w² ρ′² UUᵀ."""
    design = grouped_design(data, labels[None], len(rho))[0]
    residual = data.y[0] - torch.cat([rho.flatten(), beta]) @ design
    scores = design * (data.weights[0] * loss.derivative(residual))
    return sandwich(design * (data.weights[0] * loss.curvature(residual)) @ design.T, scores @ scores.T)
