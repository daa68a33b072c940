"""Sandwich covariances: the paper's, which takes the groups as known, and the mixture's."""

from dataclasses import replace

import torch
from torch import Tensor

from risa_torch.fusion.grouped import grouped_design
from risa_torch.fusion.losses import Loss
from risa_torch.fusion.problem import FusionData
from risa_torch.mixture.families import Family
from risa_torch.mixture.likelihood import location_information, posterior, row_blocks, subject_scores
from risa_torch.mixture.newton import evaluate
from risa_torch.mixture.problem import MixtureData, Params


def sandwich(bread: Tensor, meat: Tensor) -> Tensor:
    """bread⁻¹ · meat · bread⁻¹, with an infinite variance for each parameter that ``bread`` leaves open."""
    size = bread.diagonal().abs().sqrt()
    size = torch.where(size > 0, size, 1.0)
    values, axes = torch.linalg.eigh((bread / size / size[:, None]).nan_to_num(0, 0, 0))
    known = values > 100 * torch.finfo(bread.dtype).eps
    inverse = (axes * torch.where(known, 1 / values, 0.0)) @ axes.T / size / size[:, None]
    left_open = (axes.square() * ~known).sum(1) > 1e-6
    return inverse @ meat @ inverse + torch.diag(torch.where(left_open, torch.inf, 0.0))


def transform(jacobian: Tensor, covariance: Tensor) -> Tensor:
    """J Σ Jᵀ, in which whatever depends on an infinite variance has one too."""
    left_open = covariance.diagonal().isinf()
    affected = (jacobian[:, left_open] != 0).any(1)
    finite = jacobian @ covariance.nan_to_num(0, 0, 0) @ jacobian.T
    return finite + torch.diag(torch.where(affected, torch.inf, 0.0))


def known_group_covariance(data: FusionData, labels: Tensor, rho: Tensor, beta: Tensor, loss: Loss) -> Tensor:
    """The paper's V⁻¹ΣV⁻¹ for (ρ, β) of one data set, with V = Σ w ρ″ UUᵀ and Σ = Σ w² ρ′² UUᵀ."""
    design = grouped_design(data, labels[None], len(rho))[0]
    residual = data.y[0] - torch.cat([rho.flatten(), beta]) @ design
    scores = design * (data.weights[0] * loss.derivative(residual))
    return sandwich(design * (data.weights[0] * loss.curvature(residual)) @ design.T, scores @ scores.T)


def _excess_leverage(data: MixtureData) -> Tensor:
    """From 0 for an ordinary subject to 1 for an event that fixes a coefficient nearly alone, ``(n,)``."""
    event = data.event[0, 0]
    design = torch.cat([data.z, data.x]) * event
    hat = (torch.linalg.pinv(design @ design.T, hermitian=True) @ design * design).sum(0)
    return (2 * (hat - 3 * (hat.sum() - hat) / event.sum())).clamp(0, 1)


def mixture_covariance(data: MixtureData, params: Params, family: Family, coincident: Tensor) -> Tensor:
    """The covariance of one fit's θ. The scores are the mixture's, so they allow for unknown groups.

    A plain sandwich is too small in small samples, because each subject has drawn the fit towards
    itself. Each score is enlarged by 1/√(1 − h_i), with the leverage h_i = s_iᵀH⁻¹s_i, as in HC2.
    That cannot help where the fit passes through a subject, as for a rare level, and leaves no score.
    Such subjects add their model-based information instead.
    The effects and logits of ``coincident`` ``(K,)`` groups are not identified: their variance is infinite.
    """
    bread, free = evaluate(data, params, [family]).information[0], params.free()[0]
    inverse = torch.linalg.pinv(bread.nan_to_num(0, 0, 0), hermitian=True)
    meat = torch.zeros_like(bread)
    d, excess = sum(params.sizes[:2]), _excess_leverage(data)
    for block in row_blocks(replace(data, weight=excess), params):
        post = posterior(block, params, [family])
        curvature = post.membership * post.terms.mm.clamp(min=0) * post.precision.square()
        meat[:d, :d] += location_information(block, curvature * block.row_weight)[0]
        scores = subject_scores(block, post)[0] * free[:, None]
        scores = scores / (1 - (inverse @ scores * scores).sum(0).clamp(0, 0.5)).sqrt()
        meat += scores @ scores.T
    common = free.new_zeros(sum(params.sizes[1:3]))
    by_group = [coincident.repeat_interleave(len(rows)) for rows in (data.z, data.w)]
    flagged = torch.cat([by_group[0], common, by_group[1]]) & free
    return sandwich(bread, meat) + torch.diag(torch.where(flagged, torch.inf, 0.0))
