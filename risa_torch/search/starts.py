"""Starts with new groups: random ones, and those that split, join or add a group."""

import math

import numpy as np
import torch
from torch import Tensor

from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.derivatives import distances, predictors
from risa_torch.mixture.em import WORKING, screen
from risa_torch.mixture.likelihood import rowwise
from risa_torch.mixture.params import Params
from risa_torch.mixture.spec import Spec, Varying


def neutral(data: MixtureData, varying: Varying) -> Params:
    """One group at the least-squares fit, which is zero on the standardised scale."""
    return Params.zeros(data, [Spec(WORKING, varying)] * len(data.y))


def with_effects(one: Params, rho: Tensor, shares: Tensor | None = None, shrink: float = 1.0) -> Params:
    """Starts with the effects ``rho`` ``(b, K, q)``, all else as in ``one`` group, and σ times ``shrink``."""
    starts = (one if len(one) == len(rho) else one[[0] * len(rho)]).but(k=rho.shape[1])
    starts.rho.copy_(rho)
    starts.gate.zero_()
    if shares is not None:
        starts.gate[:, :, 0] = shares.log()
    starts.log_sigma.add_(math.log(shrink))
    return starts


def halves(data: MixtureData, one: Params) -> Params:
    """Three ways to cut each one-group fit along its main axis: evenly, and at either tail."""
    axis = variation(data, one)[:, :, :, -1]
    cuts = ((-0.8, 0.8), (0.5, 0.5)), ((-0.3, 2), (0.87, 0.13)), ((0.3, -2), (0.87, 0.13))
    return Params.join(
        [
            with_effects(one, one.rho + axis.new_tensor(at)[:, None] * axis, axis.new_tensor(shares), 0.75)
            for at, shares in cuts
        ]
    )


def variation(data: MixtureData, params: Params) -> Tensor:
    """For each group, a matrix ``(b, K, q, q)`` whose columns span how its members' effects vary.

    If the effects vary with covariance Σ, large residuals go with z along Σ's axes. The columns are those
    axes, the main one last, scaled by the residuals that each explains.
    """
    found, mass = predictors(data, params), data.event[:, None] * data.row_weight
    if params.layout.k > 1:
        mass = mass * rowwise(data, params).membership
    size = distances(data, params, found, data.y).square().minimum(25 * (2 * found.log_sigma).exp()).mT
    mass = mass / (mass.sum(2, keepdim=True) + 1e-9)
    mean = (mass * size).sum(2, keepdim=True)
    excess = ((size - 0.8 * mean) * mass)[:, :, None] * data.z @ data.z.T
    both = (
        torch.cat([excess, mean[..., None].expand_as(excess[..., :1])], 3)
        .to(params.theta)
        .nan_to_num(0, 0, 0)
    )
    values, axes = torch.linalg.eigh(both[..., :-1])
    axes = axes * torch.where(axes[:, :, :1] < 0, -1, 1)
    values = values.clamp(min=0) / values[:, :, -1:].abs().clamp(min=1e-12) + 0.02
    values[:, :, -1] = 1
    return axes * (values * both[..., -1]).sqrt()[:, :, None]


def random_starts(one: Params, axes: Tensor, k: int, count: int, generator: torch.Generator) -> Params:
    """``count`` starts with ``k`` groups about ``one`` group, given its ``variation`` ``(q, q)``.

    The first two are evenly spaced along the main axis; the others are random.
    """
    draws = torch.randn(count, k, len(axes), generator=generator, dtype=torch.float64, device="cpu")
    even = torch.from_numpy(np.linspace(-1, 1, k))
    draws[:2] = 0
    draws[0, :, -1], draws[1, :, -1] = even, 1.7 * even
    return with_effects(one, one.rho + draws @ axes.T, shrink=1 / k)


def splits(data: MixtureData, fit: Params) -> Params:
    """For each group of one fit, a start with that group cut in two along its main axis."""
    offset, k = 0.7 * variation(data, fit)[0, :, :, -1], fit.spec.k
    starts = fit.with_groups([[*range(k), j] for j in range(k)])
    for j in range(k):
        starts.rho[j, j] -= offset[j]
        starts.rho[j, k] += offset[j]
        starts.gate[j, [j, k], 0] -= math.log(2)
    starts.log_sigma.sub_(0.2)
    return starts


def merges(fit: Params) -> Params:
    """For each group of one fit, a start in which it has joined its nearest neighbour."""
    rho, logits, k = fit.rho[0], fit.gate[0, :, 0], fit.spec.k
    nearest = (rho[:, None] - rho).square().sum(2).fill_diagonal_(torch.inf).argmin(1)
    starts = fit.with_groups(
        [[m, *(i for i in range(k) if i not in (j, m))] for j, m in enumerate(nearest.tolist())]
    )
    starts.rho[:, 0] = torch.lerp(rho[nearest], rho, (logits - logits[nearest]).sigmoid()[:, None])
    starts.gate[:, 0, 0] = torch.logaddexp(logits, logits[nearest])
    return starts


def deaths(fit: Params) -> Params:
    """For each group of one fit, a start without it."""
    k = fit.spec.k
    return fit.with_groups([[i for i in range(k) if i != j] for j in range(k)])


def births(data: MixtureData, fit: Params, generator: torch.Generator) -> Params:
    """The best two of 24 starts that add a small group to a plain fit, where events are badly fitted."""
    count, tried = 2, 24
    found, q = predictors(data, fit), len(data.z)
    distance = data.y[0, :, None] - found.location[0]
    size = (distance * (-found.log_sigma[0]).exp()).square().amin(1).clamp(max=25)
    surprise = size * data.event[0] * data.z.square().sum(0).clamp(max=q) + 1e-12
    table = torch.cat([surprise[None], distance[None, :, 0], data.z]).to(fit.theta).T
    # Each trial effect passes through q of those events.
    picks = torch.multinomial(table[:, 0].square(), tried * q, replacement=True, generator=generator)
    rows = table[picks.view(tried, q)]
    z = rows[:, :, 2:]
    target, ridge = rows[:, :, 1:2] + z @ fit.rho[:, :1].mT, z.new_full((q,), 0.01).diag()
    trials = fit.with_groups([[*range(fit.spec.k), 0]] * tried)
    trials.rho[:, -1] = torch.linalg.solve_ex(z.mT @ z + ridge, z.mT @ target).result[:, :, 0]
    trials.gate[:, -1, 0] = fit.gate[0, :, 0].logsumexp(0) + math.log(0.03)
    return trials[screen(data, trials, 0).objective.argsort(descending=True, stable=True)[:count].tolist()]
