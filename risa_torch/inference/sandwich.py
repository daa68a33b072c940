"""The sandwich covariance of a mixture's parameters, and the errors of the mean shares that follow."""

from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.data.covariance import part_of, sandwich, transform
from risa_torch.data.survival import with_constant
from risa_torch.inference.leverage import Leverage, Student
from risa_torch.mixture.blocks import GRADED
from risa_torch.mixture.coefficients import Coefficients, Covariates
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.derivatives import group_terms, on_device
from risa_torch.mixture.em import location_information
from risa_torch.mixture.layout import prior_precision
from risa_torch.mixture.likelihood import by_parameter, of_block, rowwise
from risa_torch.mixture.newton import evaluate
from risa_torch.mixture.params import Params

_ROWS = 2**15  # whose scores are held at once


def _excess_leverage(data: MixtureData) -> Tensor:
    """From 0 for an ordinary subject to 1 for an event that fixes a coefficient nearly alone, ``(n,)``."""
    event = data.event[0]
    design = torch.cat([data.z, data.x]) * event
    hat = (torch.linalg.pinv(design @ design.T, hermitian=True) @ design * design).sum(0)
    return (2 * (hat - 3 * (hat.sum() - hat) / event.sum())).clamp(0, 1)


def _eventless_directions(data: MixtureData, params: Params) -> Tensor:
    """The changes in ρ and β, as columns on the host, that move no subject with an event."""
    design = torch.cat([data.z, data.x])[:, data.event[0]].double()
    values, axes = torch.linalg.eigh((design @ design.T).cpu())
    of_z, of_x = axes[:, values <= 1e-10 * values[-1]].split([len(data.z), len(data.x)])
    return torch.cat([of_z.repeat(params.rho.shape[1], 1), of_x])


@dataclass(frozen=True)
class Covariance:
    """Of one fit's θ. The matrices are on the host."""

    robust: Tensor
    inverse: Tensor  # of the information
    leverage: Leverage
    excess: Tensor  # (n,): the part of each subject's variance that is the model's

    def of(self, jacobian: Tensor, n_effects: int) -> tuple[Tensor, Student | None]:
        """That of the coefficients with this ``jacobian``, and their t distributions.

        A coefficient that rests on a single cluster has no robust variance, and gets the model's. The first
        ``n_effects``, those of z, cannot be told from that cluster's own effect, and get an infinite one.
        """
        freedom = self.leverage.degrees_of_freedom(jacobian, 1 - self.excess)
        added = (jacobian @ self.inverse * jacobian).sum(1)
        added[:n_effects] = torch.inf
        covariance = transform(jacobian, self.robust) + added.where(freedom == 0, 0.0).diag()
        return covariance, Student.of(freedom, self.excess.device)


def mixture_covariance(
    data: MixtureData,
    params: Params,
    cluster: Tensor | None,
    coincident: Tensor,
    *,
    has_eventless: bool = False,
) -> tuple[Covariance, Tensor]:
    """The covariance of one fit's θ, and the memberships ``(K, n)`` that come with the scores.

    The scores are the mixture's, so they allow for unknown groups, and are added within each cluster.
    A plain sandwich is too small in small samples, because each subject has drawn the fit towards
    itself. Each score is enlarged by 1/√(1 − h_i), with the leverage h_i = s_iᵀH⁻¹s_i, as in HC2.
    A cluster's leverage is its share of the information, which its summed score does not measure.
    That cannot help where the fit passes through a subject, as for a rare level, and leaves no score.
    Such subjects add their model-based information instead.
    The logits of ``coincident`` ``(K,)`` groups are not identified: their variance is infinite.
    Where a level has no events, the likelihood is flat in some direction. That is held fixed here, so that
    the other coefficients keep their errors; the caller marks those that it involves.
    """
    bread = torch.from_numpy(evaluate(data, params).information[0])
    if has_eventless:
        flat = _eventless_directions(data, params).to(bread)
        bread[: len(flat), : len(flat)] += bread.diagonal().max() * flat @ flat.T
    of_bread = torch.linalg.pinv(bread.nan_to_num(0, 0, 0), hermitian=True)
    inverse = of_bread.to(data.z)
    meat = torch.zeros_like(inverse)

    memberships, curvatures = [], []
    sums = meat.new_zeros(len(meat), 0 if cluster is None else int(cluster.max()) + 1)
    for first in range(0, data.n, _ROWS):
        block = data if data.n <= _ROWS else data.rows(slice(first, first + _ROWS))
        rows = rowwise(block, params)
        scores = by_parameter(block, params, rows.score[0] * block.row_weight)
        memberships.append(rows.membership[0].clone())
        curvatures.append(of_block(params, "beta", rows.location_curvature[0])[0].clone())
        if cluster is None:
            scores /= (1 - ((inverse @ scores * scores).sum(0) / block.row_weight).clamp(0, 0.5)).sqrt()
            meat += scores @ scores.T
        else:
            sums.index_add_(1, cluster[first : first + _ROWS], scores)
    membership, excess = torch.cat(memberships, dim=1), _excess_leverage(data)
    leverage = Leverage.of(data, params, torch.cat(curvatures), membership, cluster)
    if cluster is not None:
        sums = leverage.enlarged(sums)
        meat += sums @ sums.T
    if len(alone := excess.nonzero()[:, 0]):
        block, size = data.rows(alone), params.rho.numel() + params.beta.numel()  # θ starts with ρ and β
        curvature = -group_terms(block, on_device(block, params))[1].hessian[0, 0].mT.clamp(max=0)
        weight = curvature * membership[:, alone] * excess[alone] * block.row_weight.square()
        meat[:size, :size] += location_information(block, weight)[0]
    # A shrunken slope's error includes its prior's part. So does that of a covariate that separates the
    # cured, where the scores vanish and only the prior holds the slope.
    meat, prior = meat.to(bread), torch.from_numpy(prior_precision(params.layout, params.spec))
    for name in params.layout.places.keys() & {"cure", *GRADED}:
        entries = params.layout.places[name].entries
        meat[entries, entries] += prior[entries, entries]
    flagged = params.at(torch.zeros_like(params.theta)).set(gate=coincident[:, None]).theta[0]
    undetermined = (flagged > 0) & torch.from_numpy(params.free[0])
    infinite = bread.new_zeros(len(bread)).masked_fill(undetermined, torch.inf)
    robust = sandwich(bread, meat, data.z.dtype) + infinite.diag()
    return Covariance(robust, of_bread, leverage, excess), membership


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
    if "graded_cure" in estimate.tensors:
        names, columns = [*names, "graded_cure"], [*columns, covariates.graded()]
    logit, covariance = (
        torch.cat([estimate[name] for name in names]),
        part_of(joint, *(place[n] for n in names)),
    )
    covariance = torch.block_diag(torch.zeros_like(covariance), covariance)
    shares, errors = mean_shares(torch.stack([0 * logit, logit]), torch.cat(columns, 1), weights, covariance)
    return shares[1], errors[1]
