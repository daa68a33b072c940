"""A finished mixture in the user's units."""

import torch
from torch import Tensor

from risa_torch.inference.sandwich import transform
from risa_torch.inputs.data import with_constant
from risa_torch.mixture.blocks import Covariates, Units
from risa_torch.mixture.blocks.base import Standardised
from risa_torch.mixture.blocks.graded import GradedCure
from risa_torch.mixture.coefficients import Coefficients
from risa_torch.mixture.params import Params
from risa_torch.ops.codes import MEMBERSHIP
from risa_torch.search.prepare import Prepared


def units_of(prepared: Prepared, params: Params) -> Units:
    """The way back from one fit's θ."""
    source, scaling, inverse = prepared.source, prepared.scaling, prepared.scaling.inverse.cpu()
    own = {
        name: torch.stack(parts).cpu()
        for name, parts in prepared.designs.items()
        if params.layout.places[name].columns
    }
    return Units(
        scaling.scale,
        scaling.scale * inverse @ prepared.views.rotation(params.spec.varying, inverse.shape[1]),
        torch.nn.functional.pad(scaling.centre.cpu(), (0, len(inverse) - len(scaling.centre))),
        prepared.gate_inverse.cpu(),
        (source.z.shape[1], source.x.shape[1], source.w.shape[1]),
        source.intercept,
        {name: Standardised(*parts) for name, parts in own.items()},
        {name: matrix.cpu() for name, matrix in prepared.combinations.items()},
    )


def in_order(params: Params, units: Units) -> Params:
    """One fit with its groups sorted by their first varying effect, and measured against the first."""
    effects = units.effects(params)[0, :, params.spec.varying.columns.index(True)]
    fit = params.with_groups([effects.argsort(stable=True).tolist()])
    for name, place in fit.layout.places.items():
        if place.block.predictor == MEMBERSHIP:
            fit.block(name).sub_(fit.block(name)[:, :1].clone())
    if fit.spec.own_spread:
        first = fit.block("group_spread")[0, 0, 0].clone()
        fit.block("group_spread").sub_(first)
        fit.log_sigma.add_(first)
    return fit


def part_of(covariance: Tensor, *positions: Tensor) -> Tensor:
    """The covariance of some coefficients, from that of all."""
    index = torch.cat([part.flatten() for part in positions])
    return covariance[index][:, index]


def mean_shares(
    logits: Tensor, columns: Tensor, weights: Tensor, covariance: Tensor
) -> tuple[Tensor, Tensor]:
    """The weighted mean of softmax(``logits`` ``(K, 1 + m)`` · (1, columns)), with delta-method errors.

    The errors include the sampling of the covariates.
    """
    if not columns.shape[1]:
        columns, weights = columns[:1], weights[:1]
    design, weights = with_constant(columns), weights / weights.sum()
    shares = (design @ logits.T).softmax(1)
    mean, weighted = weights @ shares, shares * weights[:, None]
    lifted = torch.stack([(weighted * share[:, None]).T @ design for share in shares.T]).flatten(1)
    jacobian = torch.block_diag(*(weighted.T @ design)[:, None]) - lifted
    variance = transform(jacobian, covariance).diagonal() + weights.square() @ (shares - mean).square()
    return mean, variance.clamp(min=0).sqrt()


def mean_cured(
    estimate: Coefficients, joint: Tensor, covariates: Covariates, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """The weighted mean of the subjects' cured shares, and its standard error."""
    names, columns, place = ["cure"], [covariates.z, covariates.x], estimate.positions()
    if GradedCure.name in estimate.tensors and (graded := GradedCure().columns(covariates)) is not None:
        names, columns = [*names, GradedCure.name], [*columns, graded]
    logit, covariance = (
        torch.cat([estimate[name] for name in names]),
        part_of(joint, *(place[n] for n in names)),
    )
    covariance = torch.block_diag(torch.zeros_like(covariance), covariance)
    shares, errors = mean_shares(torch.stack([0 * logit, logit]), torch.cat(columns, 1), weights, covariance)
    return shares[1], errors[1]
