"""The weak prior that keeps a mixture's estimates finite. It vanishes for one group."""

import torch
from torch import Tensor

from risa_torch.mixture.likelihood import gate_information, log_prior
from risa_torch.mixture.problem import MixtureData, Params

PSEUDO_COUNT = 1.0  # imaginary members of each group, so that no proportion reaches 0
EFFECT_PRECISION = 1e-3  # of a group's standardised ρ about the groups' mean: holds a wholly censored group
SLOPE_PRECISION = 0.1  # of a standardised membership slope: holds a covariate that separates the groups
LEAST_LOG_SIGMA = -9.0  # on the standardised scale; reached only by data without noise


def prior_terms(data: MixtureData, params: Params) -> tuple[Tensor, Tensor, Tensor]:
    """The log prior ``(b,)``, its gradient ``(b, P)`` and minus its Hessian ``(b, P, P)``."""
    active = params.active.to(params.rho.dtype)
    k = active.sum(1, keepdim=True)
    centring = torch.diag_embed(active) - active[:, :, None] * (active / k)[:, None]
    slopes = torch.full_like(data.w[:, 0], SLOPE_PRECISION)
    slopes[0] = 0
    (rho, beta, spread, gate), theta = params.sizes, params.flat()
    information = theta.new_zeros(*theta.shape, theta.shape[1])
    information[:, :rho, :rho] = _kron(centring, torch.full_like(data.z[:, 0], EFFECT_PRECISION))
    information[:, -gate:, -gate:] = _kron(centring, slopes)
    gradient = -(information @ theta[:, :, None])[:, :, 0]
    value = (gradient * theta).sum(1) / 2

    # The imaginary members have average covariates, where the logits are γ's first column.
    centre = MixtureData(data.z[:, :1], data.x[:, :1], data.v[:, :1], data.w[:1, :1], data.y, data.event)
    log_share = log_prior(
        centre, Params(params.rho, params.beta, params.spread, params.gate[:, :, :1], params.active)
    )
    share, intercepts = log_share.exp(), slice(rho + beta + spread, None, len(data.w))
    value = value + PSEUDO_COUNT * (log_share[:, :, 0] * active).sum(1)
    # Copies, since autograd, which checks these formulas, needs the old values.
    gradient, information = gradient.clone(), information.clone()
    gradient[:, intercepts] += PSEUDO_COUNT * (active - k * share[:, :, 0])
    information[:, intercepts, intercepts] += PSEUDO_COUNT * k[:, :, None] * gate_information(centre, share)
    return value, gradient, information


def _kron(matrices: Tensor, diagonal: Tensor) -> Tensor:
    """matrices ⊗ diag(diagonal)."""
    return (matrices[:, :, None, :, None] * torch.diag(diagonal)[:, None]).flatten(3).flatten(1, 2)
