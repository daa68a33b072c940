"""Cheap EM steps under Student-t(4) errors, which screen many starts at once.

They fit the plain mixture: constant proportions, one constant σ and no cure.
"""

import contextlib

import torch
from torch import Tensor

from risa_torch.mixture import compiled
from risa_torch.mixture.blocks import LEAST_LOG_SIGMA, PSEUDO_COUNT
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.definition import NEVER, log_joint
from risa_torch.mixture.derivatives import gram, group_terms, on_device
from risa_torch.mixture.families import get_family
from risa_torch.mixture.params import Params
from risa_torch.mixture.passes import Screened
from risa_torch.mixture.spec import Spec
from risa_torch.ops.compiling import NotCompiledError

WORKING = get_family("t4")  # heavy enough in the tails that no start is caught by an outlier
_AT_ONCE = 2**21  # starts × groups × rows, in torch


def screen(data: MixtureData, params: Params, steps: int) -> Screened:
    """Take ``steps`` EM steps from each start, which must be ``plain``."""
    # With many columns, β's information is most of the work, and from step to step it only rescales.
    refresh = 1 if len(data.x) <= 24 else 9
    if compiled.has_kernel(data, params):
        with contextlib.suppress(NotCompiledError):
            return compiled.em_steps(data.signed, params, steps, refresh)
    return em_steps_in_torch(data.signed, params, steps, refresh)


def plain(params: Params) -> Params:
    """The plain mixtures with the same groups as these models, which all have one specification."""
    found = params.as_spec(Spec(WORKING, params.spec.varying, params.spec.k))
    found.gate[:, :, 1:] = 0
    return found


def em_steps_in_torch(data: MixtureData, params: Params, steps: int, refresh: int) -> Screened:
    """``screen`` for any device, on data with no ``entry``."""
    values, at_once, found = on_device(data, params), max(1, _AT_ONCE // (params.layout.k * data.n)), []
    for first in range(0, len(params), at_once):
        some = slice(first, first + at_once)
        found.append(_steps(data.outcomes(some), values[some], steps, refresh))
    sizes = [params.rho[0].numel(), len(data.x), 1, params.layout.k, 1, params.layout.k, params.layout.k]
    rho, beta, log_sigma, shares, log_likelihood, *counts = torch.cat(found).to(params.theta).split(sizes, 1)
    return Screened.of(
        params, rho.view(params.rho.shape), beta, log_sigma[:, 0], shares, log_likelihood[:, 0], *counts
    )


def location_information(data: MixtureData, weight: Tensor, of_beta: Tensor | None = None) -> Tensor:
    """Σ_ik weight_ik U_ik U_ikᵀ, with U_ik the derivative of subject i's location in (ρ, β).

    ``weight`` is ``(b, K, n)``. The part that is β's alone may be given.
    """
    own, cross = gram(weight, data.z, data.z), gram(weight, data.z, data.x).flatten(1, 2)
    own = torch.diag_embed(own.permute(0, 2, 3, 1), dim1=1, dim2=3).flatten(3).flatten(1, 2)
    of_beta = gram(weight.sum(1), data.x, data.x) if of_beta is None else of_beta
    return torch.cat([torch.cat([own, cross], dim=2), torch.cat([cross.mT, of_beta], dim=2)], dim=1)


def _steps(data: MixtureData, values: Params, steps: int, refresh: int) -> Tensor:
    """Each step is an E-step, and then one scoring step on each of (ρ, β), σ and the proportions.

    Rows of negative weight (``MixtureData.signed``) count in the score and not in the information.
    """
    weight, exact, active = data.row_weight, data.observed.exact[:, None], values.gate[:, :, 0] > NEVER / 2
    events, unseen = (data.event * weight).sum(1).clamp(min=1), -weight.clamp(max=0).sum()
    for step in range(steps + 1):
        predictors, terms = group_terms(data, values)
        joint, shares = log_joint(terms.log, predictors.log_prior, None), predictors.log_prior[:, 0].exp()
        membership = joint.softmax(2).mT
        if step == steps:
            break
        mass, sigma = membership * weight, values.log_sigma.exp()[:, None, None]
        by_location, by_scale = terms.gradient[0].mT * sigma, terms.gradient[1].mT

        # In units of σ. The weight of least squares stands in for an event's curvature, which can be
        # negative. A censored subject far below its location says nothing, and so gets no weight.
        curvature = 5 / (4 + ((data.y[:, None] - predictors.location.mT) / sigma).square())
        own = torch.where(data.event[:, None], -terms.hessian[0, 0].mT * sigma.square(), 0)
        curvature = torch.where(exact, curvature, curvature.minimum(by_location.abs().maximum(own)))
        curvature, score = curvature * mass.clamp(min=0), by_location * mass
        total = curvature.sum((1, 2))[:, None, None]
        if step % refresh == 0:
            of_beta = gram(curvature.sum(1), data.x, data.x) / total
        information = location_information(data, curvature, total * of_beta)
        information.diagonal(dim1=1, dim2=2).add_(0.05)
        gradient = torch.cat([(score @ data.z.T).flatten(1), score.sum(1) @ data.x.T], dim=1)
        move = torch.linalg.solve_ex(information, gradient).result.nan_to_num(0, 0, 0) * sigma[:, 0]
        rho, beta = move.split([values.rho[0].numel(), len(data.x)], dim=1)

        change = (1.4 * (mass * by_scale).sum((1, 2)) / events).clamp(-0.75, 3)
        log_sigma = (values.log_sigma + change.log1p() / 2).clamp(min=LEAST_LOG_SIGMA)
        sizes = (mass.sum(2) + unseen * shares).clamp(min=0) + PSEUDO_COUNT
        values = values.set(
            rho=values.rho + rho.view_as(values.rho), beta=values.beta + beta, log_sigma=log_sigma
        )
        values.gate[:, :, 0] = torch.where(active, sizes.log(), NEVER)
    estimates = values.rho.flatten(1), values.beta, values.log_sigma[:, None], shares
    counts = (membership * data.event[:, None]) @ data.counted, membership @ data.counted
    return torch.cat([*estimates, (joint.logsumexp(2) @ weight)[:, None], *counts], 1)
