"""A fitted model's cumulative incidence, and its mean change with a treatment."""

from dataclasses import replace

import torch
from torch import Tensor

from risa_torch.data.tracing import in_parts
from risa_torch.effects.arms import Comparison
from risa_torch.mixture.incidence import incidence
from risa_torch.model.by_model import contrasted, freedom_of, some_rows
from risa_torch.model.estimates import Effect, Estimates
from risa_torch.model.fits import AnyFit, Competing, predictive
from risa_torch.model.predicted_effects import Scale, nudged, standard_error

Inputs = tuple[Tensor, Tensor, Tensor]  # z, x and w

_SUBJECTS = 4096  # whose integrals are held at once
_FOR_MEAN, _FOR_SLOPES = 2000, 100  # subjects are enough for a mean change, and for its standard error
_STEP = 1e-4  # of a finite difference, in standard errors


def incidence_under(
    fit: AnyFit, other: AnyFit, own: Inputs, others: Inputs, times: Tensor, after: Tensor
) -> Tensor:
    """``(n, len(times))``, from the fits of the event and of the competing one, each with its inputs."""
    found = []
    for *blocks, start in zip(*(in_parts(part, _SUBJECTS) for part in (*own, *others, after)), strict=True):
        found.append(incidence(predictive(fit, *blocks[:3]), predictive(other, *blocks[3:]), times, start).T)
    return torch.cat(found)


def mean_incidence_change(comparison: Comparison, fit: AnyFit, scale: Scale) -> Effect:
    """Over all the subjects. The two fits' errors are independent, because their likelihoods are apart."""
    fit = fit.without_subjects(torch.float64)
    if (competing := fit.competing) is None or fit.inputs.network is not None:
        # The second fit's network needs the features, which a fit does not keep.
        return Estimates.unknown(1).rows(scale)[0]

    def change(first: AnyFit, second: AnyFit, rows: Tensor) -> Tensor:
        high, low, x, w = contrasted(comparison, rows, fit)
        horizon, zero = x.new_tensor([scale.horizon]), torch.zeros_like(high[:, 0])
        treated, untreated = (
            incidence_under(first, second, own, Competing.inputs(competing.columns, *own), horizon, zero)
            for own in ((high, x, w), (low, x, w))
        )
        weight = comparison.data.row_weight[rows].to(x)
        return weight @ (treated - untreated) / weight.sum()

    rows, few = (some_rows(comparison.data, most) for most in (_FOR_MEAN, _FOR_SLOPES))
    fits = fit, competing.fit
    here, errors = change(*fits, few), []
    for k, one in enumerate(fits):
        slopes, pair = here.new_zeros(1, len(one.estimate.flat())), list(fits)
        for j, step, estimate in nudged(one, _STEP):
            pair[k] = replace(one, estimate=estimate)
            slopes[:, j] = (change(pair[0], pair[1], few) - here) / step
        errors.append(standard_error(one, slopes))
    return Estimates(change(*fits, rows), torch.hypot(*errors).square().diag(), freedom_of(fit)).rows(scale)[
        0
    ]
