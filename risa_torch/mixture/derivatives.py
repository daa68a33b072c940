"""The mixture's log-likelihood, score and observed information in torch, in closed form.

This is what a device runs, and what the kernels are tested against. With a_k the log of component k's
joint probability and τ_k its posterior, Louis's identity gives, in the channels,

    score = Σ_k τ_k a′_k,    information = Σ_k τ_k (−a″_k − a′_k a′_kᵀ) + score scoreᵀ.

The components are the K groups and the cured.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from risa_torch.data.memory import at_once
from risa_torch.mixture.bound_terms import LogProbability, plain_terms, transformed_terms
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.definition import NEVER, Predictors, Term, linear_predictors, log_joint
from risa_torch.mixture.layout import Layout, absent_components
from risa_torch.mixture.params import Params
from risa_torch.mixture.passes import PLATEAU, Derivatives, Rowwise
from risa_torch.mixture.periods import Periods
from risa_torch.mixture.spec import Spec
from risa_torch.mixture.transformation import TimeScale, Transformation, Transformed
from risa_torch.ops.codes import CURE, LATE_EFFECT, LOCATION, MEMBERSHIP, SHAPE

_AT_ONCE = 2**24  # models × channels² × rows


def on_device(data: MixtureData, params: Params) -> Params:
    """The values as a pass reads them: beside the data, with no probability on absent components."""
    absent = np.array([absent_components(params.layout, spec) for spec in params.specs])
    return params.at((params.theta + torch.from_numpy(absent)).to(data.z))


def _predictors(data: MixtureData, values: Params) -> Predictors:
    layout = values.layout
    return linear_predictors(
        Term(place.block.predictor, values.block(name), data.columns(layout, name).T)
        for name, place in layout.places.items()
        if place.shape[0] and place.block.predictor != SHAPE
    )


def predictors(data: MixtureData, params: Params) -> Predictors:
    """Each model's linear predictors, ``(b, n, K or 1)``."""
    return _predictors(data, on_device(data, params))


def _change_points(specs: Sequence[Spec], like: Tensor) -> Tensor:
    """As log times, ``(b, 1, 1)``."""
    return like.new_tensor([[[math.inf if s.change_point is None else s.change_point]] for s in specs])


def rescaled(
    data: MixtureData, params: Params, found: Predictors, y: Tensor, *, back: bool = False
) -> Tensor:
    """Log times ``(1 or b, n, K or 1)`` through the ``TimeScale`` of models with one family, or ``back``."""
    family, late_effect, offset = params.spec.family, found.late_effect, data.row_offset[:, None]
    if not isinstance(family, Transformed) and late_effect is None:
        return y
    h = None
    if isinstance(family, Transformed):
        shape = params.shape[:, : family.n_shape].to(y)
        h = Transformation(family, shape[0] if len(params) == 1 else shape.T[:, :, None, None])
    points = None if late_effect is None else _change_points(params.specs, late_effect)
    scale = TimeScale.of(h, found.log_sigma + math.log(data.unit), late_effect, points)
    return ((scale.restored if back else scale.rescaled)(offset + data.unit * y) - offset) / data.unit


def distances(data: MixtureData, params: Params, found: Predictors, y: Tensor) -> Tensor:
    """How far the log times ``(1 or b, n)`` lie above each group's location, ``(b, n, K)``."""
    return rescaled(data, params, found, y[:, :, None]) - found.location


def residuals(data: MixtureData, params: Params, y: Tensor | None = None) -> Tensor:
    """r = (y − location)/σ, ``(b, n, K)``, by default at the data's own times."""
    found = predictors(data, params)
    return distances(data, params, found, data.y if y is None else y) * (-found.log_sigma).exp()


def group_terms(data: MixtureData, values: Params) -> tuple[Predictors, LogProbability]:
    """Each subject's terms in each group, ``(..., b, n, K)``, at values that are ``on_device``."""
    found, shape, parts, first = _predictors(data, values), values.shape.T[:, :, None, None], [], 0
    for family, run in itertools.groupby(spec.family for spec in values.specs):
        some = slice(first, first := first + len(list(run)))
        own, where = shape[: family.n_shape, some], (found.location[some], found.log_sigma[some])
        periods, offset = None, data.row_offset[:, None]
        if found.late_effect is not None:
            periods = Periods(found.late_effect[some], _change_points(values.specs[some], offset))
        if isinstance(family, Transformed):
            at = partial(transformed_terms, Transformation(family, own), *where, periods, offset, data.unit)
        else:
            periods = periods and Periods(periods[0], (periods[1] - offset) / data.unit, data.unit)
            at = partial(plain_terms, family, own, *where, periods)
        log, gradient, hessian = data.outcomes(some).observed.select(lambda part: part[:, :, None]).terms(at)
        room = (0, len(shape) - family.n_shape)
        parts.append((log, pad(gradient, (0,) * 6 + room), pad(hessian, (0,) * 6 + room * 2)))
    return found, LogProbability(*(torch.cat(values, dim=-3) for values in zip(*parts, strict=True)))


def _incidence(layout: Layout, like: Tensor) -> Tensor:
    """Which channels add to each predictor of each group: ``(K, predictors, C)``, of 0 and 1."""
    table = like.new_zeros(layout.k, SHAPE + layout.places["shape"].shape[0], len(layout.predictor))
    for block, _, channels, _ in layout.places.values():
        if count := channels.stop - channels.start:
            identity = torch.eye(count, dtype=like.dtype, device=like.device)
            rows = slice(SHAPE, None) if block.predictor == SHAPE else block.predictor
            table[:, rows, channels] = identity
    return table


class _Subjects(NamedTuple):
    """Each subject's terms, with the subjects on the second axis."""

    log_likelihood: Tensor  # (b, n)
    membership: Tensor  # (b, n, K): the posterior of each group, cured or not
    uncured: Tensor  # (b, n, K): of being in the group and not cured
    cured: Tensor  # (b, n, 1): of being cured
    cure: Tensor  # (b, n, 1): its prior
    score: Tensor  # (b, n, C)
    information: Tensor  # (b, n, C, C)


def _subjects(data: MixtureData, values: Params) -> _Subjects:
    (_, _, log_prior, logit, late_effect), terms = group_terms(data, values)
    censored, incidence = ~data.event[:, :, None], _incidence(values.layout, terms.log)
    joint = log_joint(terms.log, log_prior, logit, censored)
    log_likelihood = joint.logsumexp(2, keepdim=True)
    logit = torch.full_like(log_likelihood, NEVER) if logit is None else logit
    uncured = (log_prior + logsigmoid(-logit) + terms.log - log_likelihood).exp()
    cured = torch.where(censored, logsigmoid(logit) - log_likelihood, NEVER).exp()
    prior, cure = log_prior.exp(), logit.sigmoid()

    # The scores if each subject's component were known.
    in_law, in_logits, in_cure = incidence[:, LOCATION:], incidence[:, MEMBERSHIP], incidence[0, CURE]
    if late_effect is not None:  # in the order of ``LogProbability``
        in_law = torch.cat([in_law[:, :2], incidence[:, LATE_EFFECT, None], in_law[:, 2:]], 1)
    of_prior = in_logits - (prior @ in_logits)[:, :, None]
    of_group = (
        torch.einsum("lbnk,klc->bnkc", terms.gradient, in_law) + of_prior - (cure * in_cure)[:, :, None]
    )
    complete = torch.cat([of_group, ((1 - cure) * in_cure)[:, :, None]], 2)
    posterior = torch.cat([uncured, cured], 2)[..., None]
    score = (posterior * complete).sum(2)

    centred = complete - score[:, :, None]
    half = torch.einsum("lmbnk,kmd->lbnkd", terms.hessian * uncured, in_law)
    information = (
        (((1 - cured) * prior)[..., None] * of_prior).mT @ of_prior
        + (cure * (1 - cure) * in_cure)[..., None] * in_cure
        - torch.einsum("lbnkd,klc->bncd", half, in_law)
        - (posterior * centred).mT @ centred
    )
    return _Subjects(
        log_likelihood[:, :, 0], (joint - log_likelihood).exp(), uncured, cured, cure, score, information
    )


def gram(weight: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Σ_i weight_i left_i right_iᵀ for ``weight`` ``(..., n)``: ``(..., len(left), len(right))``."""
    if len(left) * len(right) <= 4 * weight.shape[:-1].numel():
        products = (left[:, None] * right).flatten(0, 1)
        return (weight.contiguous() @ products.T).unflatten(-1, (len(left), len(right)))
    return (weight[..., None, :] * left).contiguous() @ right.T


def _chunks(data: MixtureData, params: Params) -> Iterator[MixtureData]:
    """Cut the subjects into chunks, which bounds memory at any n."""
    step = max(256, at_once(_AT_ONCE, data.z.device) // (len(params) * len(params.layout.predictor) ** 2))
    if data.n <= step:
        yield data
    else:
        yield from (data.rows(slice(first, first + step)) for first in range(0, data.n, step))


def _sums(data: MixtureData, values: Params) -> Tensor:
    """The fields of ``Derivatives``, flattened and side by side."""
    found, layout, weight = _subjects(data, values), values.layout, data.row_weight
    places = {name: place for name, place in layout.places.items() if min(place.shape)}
    parts = [(place.channels, data.columns(layout, name)) for name, place in places.items()]
    # With the subjects contiguous, each sum over them is one matrix product, which is faster on a GPU.
    score, information = (
        part.movedim(1, -1).contiguous() * weight for part in (found.score, found.information)
    )
    gradient = [(score[:, channels] @ design.T).flatten(1) for channels, design in parts]
    table = [
        [
            gram(information[:, a, b], left, right).transpose(2, 3).flatten(3).flatten(1, 2)
            for b, right in parts
        ]
        for a, left in parts
    ]
    # The survival of the uncured is the second of these over the first.
    cured, uncured = found.cured * (1 - found.cure), (1 - found.cured) * found.cure
    sums = [
        (found.log_likelihood @ weight)[:, None],
        *gradient,
        torch.cat([torch.cat(row, 2) for row in table], 1).flatten(1),
        data.counted @ (found.uncured * data.event[:, :, None]),
        data.counted @ found.uncured,
        *(weight.clamp(min=0) @ (found.cured * (level * cured > uncured)) for level in PLATEAU),
    ]
    return torch.cat(sums, 1)


def derivatives(data: MixtureData, params: Params) -> Derivatives:
    """The sums over data with no ``entry``. θ goes to the device in one copy, and they return in one."""
    values, size, k = on_device(data, params), len(params.layout), params.layout.k
    total = torch.stack([_sums(chunk, values) for chunk in _chunks(data, params)]).sum(0).to(params.theta)
    log_likelihood, gradient, information, events, members, plateau = total.split(
        [1, size, size**2, k, k, len(PLATEAU)], 1
    )
    return Derivatives(
        log_likelihood[:, 0], gradient, information.view(-1, size, size), events, members, plateau
    )


def rowwise(data: MixtureData, params: Params) -> Rowwise:
    """The terms of each row of data with no ``entry``."""
    values, common, parts = on_device(data, params), params.layout.places["beta"].channels.start, []
    for found in (_subjects(chunk, values) for chunk in _chunks(data, params)):
        by_channel = found.membership.mT, found.score.mT, found.information[:, :, common].mT
        parts.append(Rowwise(found.log_likelihood, found.cured[:, :, 0], *by_channel))
    return Rowwise(*(torch.cat(values, dim=-1) for values in zip(*parts, strict=True)))
