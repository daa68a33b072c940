"""Cheap EM steps under Student-t(4) errors, which screen many starts at once."""

from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.mixture.families import get_family
from risa_torch.mixture.likelihood import group_sizes, location_information, log_prior, posterior, residuals
from risa_torch.mixture.prior import LEAST_LOG_SIGMA, PSEUDO_COUNT
from risa_torch.mixture.problem import MixtureData, Params

WORKING = "t4"  # heavy enough in the tails that no start is caught by an outlier
_BLOCK = 2**17  # problems × groups × rows handled at once


@dataclass(frozen=True)
class Screened:
    """Starts after some EM steps."""

    params: Params
    objective: Tensor  # (b,): the log-likelihood with the prior on the proportions
    events: Tensor  # (b, K)
    members: Tensor  # (b, K)


@dataclass(frozen=True)
class EStep:
    """Shapes are ``(b, K, n)`` unless stated."""

    likelihood: Tensor  # (b, 1, n): L_i, times σ_i for an exact event
    membership: Tensor
    r: Tensor
    log_sigma: Tensor
    score: Tensor  # ∂ℓ/∂(location/σ)
    by_spread: Tensor  # ∂ℓ/∂ log σ, plus 1 for an exact event
    weight: Tensor  # a positive stand-in for the curvature in the location


def e_step(data: MixtureData, params: Params) -> EStep:
    """The posterior under t(4), whose density and survival need no exp or log.

    With x = r/√(4 + r²) and s = (1 − x)/2, f = 12 (4 + r²)^(−5/2) and S = s²(3 − 2s).
    """
    r, log_sigma = residuals(data, params)
    root = r.square().add_(4).rsqrt_()
    weight = root.square().mul_(5)
    if data.high is not None:
        post = posterior(data, params, [get_family(WORKING)] * len(params))
        t = post.terms
        weight = torch.minimum(weight, torch.maximum(t.by_m.abs(), t.mm))
        likelihood = post.log_likelihood[:, None].exp().clamp(min=torch.finfo(r.dtype).tiny)
        return EStep(likelihood, post.membership, r, log_sigma, t.by_m, t.by_s, weight)

    event = data.event.to(r.dtype)
    censored = 1 - event
    density = weight.square().mul_(root).mul_(12 / 25)
    s = root.mul_(r).mul_(-0.5).add_(0.5).clamp_(min=torch.finfo(r.dtype).eps)
    survival = s.square().mul_(s.mul_(-2).add_(3))
    hazard = density / survival
    score = (weight * r).mul_(event).addcmul_(hazard, censored)
    joint = density.mul_(event).addcmul_(survival, censored).mul_(log_prior(data, params).exp())
    likelihood = joint.sum(1, keepdim=True).clamp_(min=torch.finfo(r.dtype).tiny)
    # A censored subject far below its location says nothing, and so gets no weight.
    weight = torch.minimum(weight, hazard.add_(event, alpha=2))
    return EStep(likelihood, joint.div_(likelihood), r, log_sigma, score, score * r, weight)


def log_likelihoods(data: MixtureData, step: EStep) -> Tensor:
    """log L_i, ``(b, n)``."""
    return (step.likelihood.log() - (step.log_sigma * data.event if data.high is None else 0))[:, 0]


def em_step(data: MixtureData, params: Params) -> Params:
    """An E-step, then one scoring step on each of (ρ, β), the level of σ and the proportions."""
    step = e_step(data, params)
    mass = step.membership if data.weight is None else step.membership * data.weight
    precision = (-step.log_sigma).exp()
    scaled = mass * precision
    score = scaled * step.score
    gradient = torch.cat([(score @ data.z.T).flatten(1), score.sum(1) @ data.x.T], dim=1)
    information = location_information(data, scaled.mul_(step.weight).mul_(precision))
    information.diagonal(dim1=1, dim2=2).add_(0.05 * precision.mean(2).square())
    move = torch.linalg.solve_ex(information, gradient).result.nan_to_num(0, 0, 0)
    rho, beta = move.split(params.sizes[:2], dim=1)

    events = (data.event[:, 0] * data.row_weight).sum(1).clamp(min=1)
    slope = (mass * step.by_spread).sum((1, 2)) / events - int(data.high is None)
    spread = params.spread.clone()
    spread[:, 0] = (spread[:, 0] + (1.4 * slope).clamp(-0.75, 3).log1p() / 2).clamp(min=LEAST_LOG_SIGMA)
    expected = (log_prior(data, params).exp() * data.row_weight).sum(2) if len(data.w) > 1 else None
    gate, counts = params.gate.clone(), (mass.sum(2) + PSEUDO_COUNT).log()
    gate[:, :, 0] = counts if expected is None else gate[:, :, 0] + counts - (expected + 1e-9).log()
    return Params(params.rho + rho.view_as(params.rho), params.beta + beta, spread, gate, params.active)


def screen(data: MixtureData, params: Params, steps: int) -> Screened:
    """Take ``steps`` EM steps from each start."""
    at_once = max(1, (_BLOCK if data.z.is_cpu else 64 * _BLOCK) // (params.rho.shape[1] * data.n))
    found, sums = [], []
    for first in range(0, len(params), at_once):
        some = slice(first, first + at_once)
        part, current = data.problems(some), params[some]
        for _ in range(steps):
            current = em_step(part, current)
        step = e_step(part, current)
        prior = PSEUDO_COUNT * (log_prior(part, current).mean(2) * current.active).sum(1)
        objective = (log_likelihoods(part, step) @ data.row_weight + prior).nan_to_num(-torch.inf)
        found.append(current)
        sums.append((objective, *group_sizes(part, step.membership)))
    return Screened(Params.join(found), *map(torch.cat, zip(*sums, strict=True)))
