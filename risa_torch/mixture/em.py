"""Cheap EM steps under Student-t(4) errors, which screen many starts at once.

They fit the plain mixture: no cure, and one spread. On the CPU ``ops.em_kernels`` takes the same steps.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risa_torch.mixture import compiled
from risa_torch.mixture.blocks import LEAST_LOG_SIGMA, PSEUDO_COUNT
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.families import get_family
from risa_torch.mixture.params import Params
from risa_torch.mixture.reference import gram, log_prior, residuals

WORKING = get_family("t4")  # heavy enough in the tails that no start is caught by an outlier
_BLOCK = 2**23  # problems × groups × rows handled at once in torch


class Screened(NamedTuple):
    """Starts after some EM steps."""

    params: Params
    objective: Tensor  # (b,): the log-likelihood with the prior on the proportions
    events: Tensor  # (b, K)
    members: Tensor  # (b, K)


class EStep(NamedTuple):
    """Shapes are ``(b, K, n)`` unless stated."""

    likelihood: Tensor  # (b, 1, n): L_i, times σ_i for an exact event
    membership: Tensor
    r: Tensor
    log_sigma: Tensor
    score: Tensor  # ∂ℓ/∂(location/σ)
    by_spread: Tensor  # ∂ℓ/∂ log σ, plus 1 for an exact event
    weight: Tensor  # a positive stand-in for the curvature in the location


def _t4(r: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The density, the survival and ψ(r)/r of t(4), which need no exp or log.

    With x = r/√(4 + r²) and s = (1 − x)/2, f = 12 (4 + r²)^(−5/2) and S = s²(3 − 2s).
    """
    root = r.square().add_(4).rsqrt_()
    weight = root.square().mul_(5)
    density = weight.square().mul_(root).mul_(12 / 25)
    s = root.mul_(r).mul_(-0.5).add_(0.5).clamp_(min=torch.finfo(r.dtype).eps)
    return density, s.square().mul_(s.mul_(-2).add_(3)), weight


def alone(data: MixtureData, params: Params) -> Tensor:
    """``e_step(...).likelihood`` for fits with one group."""
    if data.observed.high is not None:
        return e_step(data, params).likelihood
    return torch.where(data.event, *_t4(residuals(data, params)[0])[:2])


def e_step(data: MixtureData, params: Params) -> EStep:
    """The posterior under t(4)."""
    (r, log_sigma), seen = residuals(data, params), data.observed
    density, survival, weight = _t4(r)
    hazard = density / survival
    probability, score = (
        torch.where(seen.exact, density, survival),
        torch.where(seen.exact, weight * r, hazard),
    )
    # A censored subject far below its location says nothing, and so gets no weight.
    by_spread, most = score * r, torch.where(seen.exact, weight, hazard)
    if seen.high is not None:
        scaled, interval = (
            seen.rescaled(lambda y: (y - seen.low) * (-log_sigma).exp()),
            seen.event & ~seen.exact,
        )
        log, gradient, curvature = scaled.terms(WORKING, r[:0], -r, r.new_zeros(()))
        found = log.exp(), *gradient, torch.maximum(gradient[0].abs(), curvature[0, 0])
        pairs = zip(found, (probability, score, by_spread, most), strict=True)
        probability, score, by_spread, most = (torch.where(interval, new, old) for new, old in pairs)
    joint = probability * log_prior(data, params).exp()
    likelihood = joint.sum(1, keepdim=True).clamp_(min=torch.finfo(r.dtype).tiny)
    return EStep(
        likelihood, joint.div_(likelihood), r, log_sigma, score, by_spread, torch.minimum(weight, most)
    )


def location_information(data: MixtureData, weight: Tensor) -> Tensor:
    """Σ_ik weight_ik U_ik U_ikᵀ, with U_ik the derivative of subject i's location in (ρ, β)."""
    own, cross = gram(weight, data.z, data.z), gram(weight, data.z, data.x).flatten(1, 2)
    own = torch.diag_embed(own.permute(0, 2, 3, 1), dim1=1, dim2=3).flatten(3).flatten(1, 2)
    lower = torch.cat([cross.mT, gram(weight.sum(1), data.x, data.x)], dim=2)
    return torch.cat([torch.cat([own, cross], dim=2), lower], dim=1)


def em_step(data: MixtureData, params: Params) -> Params:
    """An E-step, then one scoring step on each of (ρ, β), the level of σ and the proportions.

    Rows of negative weight (``MixtureData.signed``) count in the score and not in the information.
    """
    step, weight = e_step(data, params), data.row_weight
    mass, precision = step.membership * weight, (-step.log_sigma).exp()
    score = mass * precision * step.score
    gradient = torch.cat([(score @ data.z.T).flatten(1), score.sum(1) @ data.x.T], dim=1)
    information = location_information(data, mass.clamp(min=0) * step.weight * precision.square())
    information.diagonal(dim1=1, dim2=2).add_(0.05 * precision.mean(2).square())
    move = torch.linalg.solve_ex(information, gradient).result.nan_to_num(0, 0, 0)
    rho, beta = move.split([params.rho[0].numel(), len(data.x)], dim=1)

    events, exact = (
        (data.event[:, 0] * weight).sum(1).clamp(min=1),
        (data.observed.exact[:, 0] * weight).sum(1),
    )
    slope = ((mass * step.by_spread).sum((1, 2)) - exact) / events
    pi = log_prior(data, params).exp()
    expected, unseen = (pi * weight.clamp(min=0)).sum(2), (pi * weight.clamp(max=0)).sum(2)
    counts = (mass.sum(2) - unseen).clamp(min=0) + PSEUDO_COUNT
    moved = params.set(rho=params.rho + rho.view_as(params.rho), beta=params.beta + beta)
    moved.spread[:, 0].add_((1.4 * slope).clamp(-0.75, 3).log1p() / 2).clamp_(min=LEAST_LOG_SIGMA)
    moved.gate[:, :, 0] += (counts / (expected + 1e-9)).log() * params.active
    return moved


def screen_in_torch(data: MixtureData, params: Params, steps: int) -> Screened:
    """``screen`` for any device."""
    at_once, found = max(1, _BLOCK // (params.layout.sizes.k * data.n)), []
    for first in range(0, len(params), at_once):
        some = slice(first, first + at_once)
        part, current = data.problems(some), params[some]
        for _ in range(steps):
            current = em_step(part, current)
        step = e_step(part, current)
        log_likelihoods = (step.likelihood.log() - step.log_sigma * part.observed.exact)[:, 0]
        prior = PSEUDO_COUNT * (log_prior(part, current).mean(2) * current.active).sum(1)
        sizes = (step.membership * part.event) @ part.counted, step.membership @ part.counted
        found.append((current.theta, log_likelihoods @ data.row_weight + prior, *sizes))
    theta, *sums = map(torch.cat, zip(*found, strict=True))
    return Screened(params.at(theta), *sums)


def screen(data: MixtureData, params: Params, steps: int) -> Screened:
    """Take ``steps`` EM steps from each start."""
    run = compiled.em_steps if compiled.can_run(params.theta) else screen_in_torch
    params, objective, events, members = run(data.signed, params, steps)
    return Screened(params, objective.nan_to_num(-torch.inf), events, members)
