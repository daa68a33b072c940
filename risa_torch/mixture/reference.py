"""The mixture's log-likelihood, score and observed information in torch, in closed form.

This is what a device runs, and what the compiled CPU pass is tested against. With a_k the log of
component k's joint probability and τ_k its posterior, Louis's identity gives, in the channels,

    score = Σ_k τ_k a′_k,    information = Σ_k τ_k (−a″_k − a′_k a′_kᵀ) + score scoreᵀ.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from risa_torch.mixture.blocks import BLOCKS
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.observed import Terms
from risa_torch.mixture.params import Params, like
from risa_torch.mixture.passes import PLATEAU, Derivatives, Rowwise
from risa_torch.ops import codes

_BLOCK = 2**24  # problems × channels² × rows handled at once


def _linear(coef: Tensor, rows: Tensor) -> Tensor:
    """coef · rows, where the first row is constant; without others, the last axis stays 1."""
    return coef if len(rows) == 1 else coef @ rows


def log_prior(data: MixtureData, params: Params) -> Tensor:
    """log π ``(b, K, n or 1)``, with an idle group's far below any other's."""
    return _linear(params.gate, data.w).masked_fill(~params.active[:, :, None], -1e30).log_softmax(1)


def location_and_scale(data: MixtureData, params: Params) -> tuple[Tensor, Tensor]:
    """Each group's location ``(b, K, n)``, and log σ in a shape that broadcasts against it."""
    log_sigma = _linear(params.block("spread"), data.v)
    if params.layout.sizes.own_spread:
        log_sigma = log_sigma + params.block("group_spread")
    return params.block("beta") @ data.x + params.rho @ data.z, log_sigma


def residuals(data: MixtureData, params: Params) -> tuple[Tensor, Tensor]:
    """r = (y − location)/σ, ``(b, K, n)``, and log σ."""
    location, log_sigma = location_and_scale(data, params)
    return (data.y - location) * (-log_sigma).exp(), log_sigma


def cure_logit(data: MixtureData, params: Params) -> Tensor:
    """``(b, 1, n)``; far below 0 for a model without cure."""
    logit = params.block("cure") @ data.u[: params.layout.sizes.u]
    return torch.where(like(np.array([[[bool(form.cure)]] for form in params.forms]), logit), logit, -1e30)


def group_terms(data: MixtureData, params: Params) -> Terms:
    """Each subject's terms in each group, ``(..., b, K, n)``, under each problem's own family."""
    location, log_sigma = location_and_scale(data, params)
    shape, parts, first = params.block("shape").movedim(1, 0)[..., None], [], 0
    for family, run in itertools.groupby(form.family for form in params.forms):
        some = slice(first, first := first + len(list(run)))
        own = shape[: family.n_shape, some]
        log, gradient, curvature = data.problems(some).observed.terms(
            family, own, location[some], log_sigma[some]
        )
        room = (0, len(shape) - family.n_shape)
        parts.append((log, pad(gradient, (0,) * 6 + room), pad(curvature, (0,) * 6 + room * 2)))
    return Terms(*(torch.cat(values, dim=-3) for values in zip(*parts, strict=True)))


def _incidence(params: Params) -> Tensor:
    """Which channels add up to each group's local parameters, ``(K, L, C)``."""
    sizes = params.layout.sizes
    table, groups, shapes = (
        np.zeros((sizes.k, 2 + sizes.j, sizes.n_channels)),
        np.arange(sizes.k),
        np.arange(sizes.j),
    )
    for local, common in enumerate((codes.LOCATION, codes.SCALE)):
        table[:, local, common] = table[groups, local, sizes.group_channels(local)] = 1
    table[:, 2 + shapes, codes.SHAPE + shapes] = 1
    return like(table, params.theta)


def _channels(data: MixtureData, params: Params) -> tuple[Rowwise, Tensor, Tensor, Tensor]:
    """The rows' terms, their information ``(b, C, C, n)``, τ of the uncured, and who is on the plateau."""
    sizes, terms, incidence = params.layout.sizes, group_terms(data, params), _incidence(params)
    log_pi, logit = log_prior(data, params), cure_logit(data, params)
    as_cured = logsigmoid(logit).masked_fill(data.event, -1e30)
    joint = torch.cat([terms.log + log_pi + logsigmoid(-logit), as_cured], dim=1)
    posterior, pi, cure = joint.softmax(1), log_pi.exp().expand_as(terms.log), logit.sigmoid()
    tau, cured = posterior[:, :-1], posterior[:, -1:]

    axes = torch.eye(sizes.n_channels, dtype=tau.dtype, device=tau.device)
    gates, cure_axis = axes[sizes.group_channels(2).start :, :, None], axes[codes.CURE, :, None]
    mean_gate = (pi[:, :, None] * gates).sum(1)
    from_gate = gates - mean_gate[:, None]
    uncured = (
        torch.einsum("lbkn,klc->bkcn", terms.gradient, incidence) + from_gate - (cure * cure_axis)[:, None]
    )
    slopes = torch.cat([uncured, ((1 - cure) * cure_axis)[:, None]], dim=1)
    score = (posterior[:, :, None] * slopes).sum(1)
    centred = slopes - score[:, None]
    half = torch.einsum("lmbkn,kmd->lbkdn", terms.curvature * tau, incidence)
    information = (
        torch.einsum("lbkdn,klc->bcdn", half, incidence)
        + torch.einsum("bkcn,bkdn->bcdn", ((1 - cured) * pi)[:, :, None] * from_gate, from_gate)
        + (cure * (1 - cure) * cure_axis)[:, None] * cure_axis[:, None]
        - torch.einsum("bkcn,bkdn->bcdn", posterior[:, :, None] * centred, centred)
    )
    rows = Rowwise(joint.logsumexp(1), cured[:, 0], tau + cured * pi, score, information[:, codes.LOCATION])
    return rows, information, tau, (cured * (PLATEAU * cured * (1 - cure) > (1 - cured) * cure))[:, 0]


def gram(weight: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Σ_i weight_i left_i right_iᵀ for ``weight`` ``(..., n)``: ``(..., len(left), len(right))``."""
    if len(left) * len(right) <= 4 * weight.shape[:-1].numel():
        products = (left[:, None] * right).flatten(0, 1)
        return (weight @ products.T).unflatten(-1, (len(left), len(right)))
    return (weight[..., None, :] * left) @ right.T


def _row_blocks(data: MixtureData, params: Params) -> Iterator[MixtureData]:
    """Cut the subjects into blocks, which bounds memory at any n."""
    step = max(256, _BLOCK // (len(params) * params.layout.sizes.n_channels**2))
    if data.n <= step:
        yield data
    else:
        yield from (data.rows(slice(first, first + step)) for first in range(0, data.n, step))


def _sums(data: MixtureData, params: Params) -> Derivatives:
    rows, information, tau, plateau = _channels(data, params)
    layout, weight, parts = params.layout, data.row_weight, []
    for block in BLOCKS:
        channels, width = block.channels(layout.sizes), layout.shapes[block.name][1]
        if len(channels) and width:
            parts.append((slice(channels.start, channels.stop), getattr(data, block.design or "v")[:width]))
    gradient = [((rows.score[:, some] * weight) @ design.T).flatten(1) for some, design in parts]
    information = information * weight
    table = [
        [
            gram(information[:, a, b], left, right).transpose(2, 3).flatten(3).flatten(1, 2)
            for b, right in parts
        ]
        for a, left in parts
    ]
    return Derivatives(
        rows.log_likelihood @ weight,
        torch.cat(gradient, dim=1),
        torch.cat([torch.cat(row, dim=2) for row in table], dim=1),
        (tau * data.event) @ data.counted,
        tau @ data.counted,
        plateau @ weight.clamp(min=0),
    )


def derivatives(data: MixtureData, params: Params) -> Derivatives:
    """The sums over data with no ``entry``."""
    parts = [_sums(block, params) for block in _row_blocks(data, params)]
    return (
        parts[0]
        if len(parts) == 1
        else Derivatives(*(torch.stack(v).sum(0) for v in zip(*parts, strict=True)))
    )


def rowwise(data: MixtureData, params: Params) -> Rowwise:
    """The terms of each row of data with no ``entry``."""
    parts = [_channels(block, params)[0] for block in _row_blocks(data, params)]
    return Rowwise(*(torch.cat(values, dim=-1) for values in zip(*parts, strict=True)))
