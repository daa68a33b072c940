"""Starts for the mixture: random, from the fusion path, and by moves from a fit already found."""

import math

import torch
from torch import Tensor

from risa_torch.fusion.grouped import group_means, one_hot
from risa_torch.fusion.path import FusionPath
from risa_torch.mixture.blocks import Form
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.em import WORKING, alone, e_step
from risa_torch.mixture.params import Params


def neutral(data: MixtureData) -> Params:
    """One group at the least-squares fit, which is zero on the standardised scale."""
    return Params.zeros(data, [Form(WORKING)] * len(data.y))


def with_groups(base: Params, rho: Tensor, shares: Tensor | None = None, shrink: float = 1.0) -> Params:
    """Starts with effects ``rho`` ``(b, K, q)``, the common part of ``base``, and σ times ``shrink``."""
    starts = (base if len(base) == len(rho) else base[[0] * len(rho)]).with_form(k=rho.shape[1])
    starts.rho.copy_(rho)
    starts.gate.zero_()
    if shares is not None:
        starts.gate[:, :, 0] = shares.log()
    starts.spread[:, 0] += math.log(shrink)
    return starts


def halves(one: Params, axis: Tensor) -> Params:
    """Three ways to cut each one-group fit along its ``axis`` ``(b, q)``: evenly, and either tail."""
    cuts = ((-0.8, 0.8), (0.5, 0.5)), ((-0.3, 2), (0.87, 0.13)), ((0.3, -2), (0.87, 0.13))
    effects = (one.rho + axis.new_tensor(offsets)[:, None] * axis[:, None] for offsets, _ in cuts)
    pairs = zip(effects, cuts, strict=True)
    return Params.join([with_groups(one, rho, axis.new_tensor(shares), 0.75) for rho, (_, shares) in pairs])


def variation(data: MixtureData, params: Params) -> Tensor:
    """For each group, a matrix ``(b, K, q, q)`` whose columns span how its members' effects vary.

    If α varies with covariance Σ, large residuals go with z along Σ's axes. The columns are those
    axes, the main one last, scaled by the residuals that each explains.
    """
    step = e_step(data, params)
    mass = step.membership * data.event * data.row_weight
    size = step.r.square().clamp(max=25) * (2 * step.log_sigma).exp()
    mean = (mass * size).sum(2, keepdim=True) / (mass.sum(2, keepdim=True) + 1e-9)
    lifted = mass[:, :, None] * data.z / (mass.sum(2)[:, :, None, None] + 1e-9)
    values, axes = torch.linalg.eigh(
        ((size - 0.8 * mean)[:, :, None] * lifted @ data.z.T).nan_to_num(0, 0, 0)
    )
    axes = axes * torch.where(axes[:, :, :1] < 0, -1, 1)
    values = values.clamp(min=0) / values[:, :, -1:].abs().clamp(min=1e-12) + 0.02
    values[:, :, -1] = 1
    return axes * (values * mean).sqrt()[:, :, None]


def random_starts(base: Params, axes: Tensor, k: int, count: int, generator: torch.Generator) -> Params:
    """``count`` starts with ``k`` groups about one group's fit, given its ``variation`` ``(q, q)``.

    The first two are evenly spaced along the main axis; the others are random.
    """
    draws = torch.randn(count, k, len(axes), generator=generator, dtype=torch.float64, device="cpu").to(axes)
    even = torch.linspace(-1, 1, k, dtype=axes.dtype, device=axes.device)
    draws[:2] = 0
    draws[0, :, -1], draws[1, :, -1] = even, 1.7 * even
    return with_groups(base, base.rho + draws @ axes.T, shrink=1 / k)


def partition_starts(base: Params, path: FusionPath, counted: Tensor, most: int) -> dict[int, Params]:
    """The starts that the path suggests, by index of λ: each partition's largest groups.

    A group's size is its number of ``counted`` subjects. Of partitions that leave as many groups,
    the coarsest is kept.
    """
    found = {}
    for index in path.lambdas.argsort().tolist():
        alpha, labels, k = path.alpha[index].T[None], path.labels[index][None], int(path.n_groups[index])
        sizes = (one_hot(labels, k)[0] & counted).sum(1)
        kept = sizes.argsort(descending=True, stable=True)[
            : min(most, int((sizes > alpha.shape[1] + 1).sum()))
        ]
        if len(kept) > 1 and path.mbic[index] < torch.inf:
            rho = group_means(alpha, labels, k)[:, kept]
            found[len(kept)] = index, with_groups(base, rho, sizes[kept].to(rho.dtype), shrink=1 / len(kept))
    return dict(found.values())


def _adding(fit: Params, rho: Tensor, gate: Tensor) -> Params:
    """Copies of one fit, each with one more group."""
    grown = fit[[0] * len(rho)].with_form(k=fit.rho.shape[1] + 1)
    grown.rho[:, -1], grown.gate[:, -1] = rho, gate
    return grown


def splits(data: MixtureData, fit: Params) -> Params:
    """For each group of one fit, a start with that group cut in two along its main axis."""
    offset = 0.7 * variation(data, fit)[0, :, :, -1]
    halved = fit.gate[0].clone()
    halved[:, 0] -= math.log(2)
    starts, each = _adding(fit, fit.rho[0] + offset, halved), torch.arange(len(offset), device=offset.device)
    starts.rho[each, each], starts.gate[each, each] = fit.rho[0] - offset, halved
    starts.spread[:, 0] -= 0.2
    return starts


def merges(fit: Params) -> Params:
    """For each group of one fit, a start in which it has joined its nearest neighbour."""
    rho, gate = fit.rho[0], fit.gate[0]
    k = len(rho)
    each = torch.arange(k, device=rho.device)
    nearest = (rho[:, None] - rho).square().sum(2).fill_diagonal_(torch.inf).argmin(1)
    starts = fit[[0] * k]
    starts.rho[each, nearest] = torch.lerp(rho[nearest], rho, (gate[:, :1] - gate[nearest, :1]).sigmoid())
    starts.gate[each, nearest, 0] = torch.logaddexp(gate[:, 0], gate[nearest, 0])
    return _without_own_group(starts)


def deaths(fit: Params) -> Params:
    """For each group of one fit, a start without it."""
    return _without_own_group(fit[[0] * fit.forms[0].k])


def _without_own_group(copies: Params) -> Params:
    """Take group k out of copy k."""
    k = len(copies)
    each = torch.arange(k, device=copies.theta.device)
    kept = each[:, None], (each[:, None] + each[1:]) % k
    return copies.with_form(k=k - 1, own_spread=False).set(rho=copies.rho[kept], gate=copies.gate[kept])


def births(
    data: MixtureData, fit: Params, generator: torch.Generator, count: int = 2, tried: int = 24
) -> Params:
    """Starts with a small new group, placed where it would explain badly fitted events best."""
    step, q = e_step(data, fit), len(data.z)
    leverage = data.z.square().sum(0).clamp(max=q)
    surprise = step.r[0].square().amin(0).clamp(max=25) * data.event[0, 0] * leverage + 1e-12
    picks = torch.multinomial(surprise.cpu().square(), tried * q, replacement=True, generator=generator)
    picks = picks.view(tried, q).to(data.z.device)
    # Each trial effect passes through q of those events.
    z, target = data.z.T[picks], (data.y[0, 0] - fit.beta[0] @ data.x)[picks]
    ridge = 0.01 * torch.eye(q, dtype=z.dtype, device=z.device)
    rho = torch.linalg.solve_ex(z.mT @ z + ridge, z.mT @ target[:, :, None]).result[:, :, 0]
    share, trials, gain = 0.03, with_groups(fit, rho[:, None]), rho.new_zeros(tried)
    for first in range(0, data.n, at_once := 2048 if rho.is_cpu else 2**20):  # so that it stays in cache
        part = data if data.n <= at_once else data.rows(slice(first, first + at_once))
        ratio = (alone(part, trials) / step.likelihood[:, :, first : first + at_once])[:, 0]
        gain += ratio.clamp_(max=300).mul_(share).add_(1 - share).log_() @ part.row_weight
    gate = (fit.gate[0] * fit.gate[0, :, :1].softmax(0)).sum(0).repeat(count, 1)
    gate[:, 0] = fit.gate[0, :, 0].logsumexp(0) + math.log(share)
    return _adding(fit, rho[gain.argsort(descending=True, stable=True)[:count]], gate)
