"""Turn a fit into a start for another model with as many groups."""

import math

import numpy as np
import torch
from torch import Tensor

from risa_torch.fusion.adaptive import weighted_quantiles
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.derivatives import residuals
from risa_torch.mixture.families import ExtremeValue
from risa_torch.mixture.laws import Family
from risa_torch.mixture.likelihood import rowwise
from risa_torch.mixture.params import Params
from risa_torch.mixture.shaped import Flexible
from risa_torch.mixture.spec import Spec, Varying
from risa_torch.mixture.transformation import Transformation, Transformed
from risa_torch.search.sample import SearchSample


def converted(sample: SearchSample, params: Params, spec: Spec) -> Params:
    """Fits of one model as starts for ``spec``. A term that is new starts at 0."""
    source, data = params.spec, sample.seen(spec.varying)
    params = in_view(sample, params, spec.varying).as_spec(spec.but(family=source.family))
    if spec.cure and not source.cure:
        share = min(max(0.7 * data.last_survival, 0.02), 0.9)
        if isinstance(source.family, Flexible):
            params, share = _without_plateau(params, source.family)
        params.block("cure")[:, 0, 0] = math.log(share / (1 - share))
    if spec.law == source.law:
        return params
    if isinstance(spec.family, Flexible):
        law = source.family.errors if isinstance(source.family, Transformed) else source.family
        return _with_flexible_law(data, in_family(data, params, law), spec.family.n_shape)
    return in_family(data, params, spec.family)


def in_view(sample: SearchSample, params: Params, varying: Varying) -> Params:
    """Fits in which other columns vary. A coefficient that no longer varies takes its mean."""
    if params.spec.varying == varying:
        return params
    views, data, locations = sample.plan.views, sample.seen(varying), params.locations
    old, new = (views.rotation(view, locations.shape[2]) for view in (params.spec.varying, varying))
    rho, common = (locations @ old.T @ new).tensor_split([len(data.z)], 2)
    beta = (params.shares[:, :, None] * common).sum(1)
    if varying.baseline:  # The groups start as far apart as they were among those in whom they differed.
        mean = (params.shares[:, :, None] * rho).sum(1, keepdim=True)
        stretch = sample.counts(varying).informative / sample.counts(params.spec.varying).informative
        rho = mean + stretch * (rho - mean)
    return params.but(varying=varying).for_data(data).set(rho=rho, beta=beta)


def in_family(data: MixtureData, params: Params, family: Family) -> Params:
    """Fits under one law as starts under another, with the same median and interquartile range."""
    if params.spec.family is family:
        return params
    (old_median, old_range), (median, new_range) = params.law.median_and_range, family.start.median_and_range
    fit, ratio = params.but(family=family), old_range / new_range
    fit.shape.copy_(fit.theta.new_tensor(family.start_shape))
    if isinstance(family, Transformed) and isinstance(old := params.spec.family, Transformed):
        fit.shape.copy_(family.shape_near(Transformation(old, params.shape[:, : old.n_shape].T)))
    fit.log_sigma.add_(math.log(ratio))
    if abs(shift := old_median - median * ratio) > 1e-6:
        moved = shift * params.log_sigma.exp()[:, None] * data.constant
        fit.rho.add_(moved[:, None, : len(data.z)])
        fit.beta.add_(moved[:, len(data.z) :])
    if family.name == ExtremeValue.name:
        # Newton's steps crawl down the steep right tail. At a maximum, Σ eʳ is the number of events.
        nearest = residuals(data, fit).amin(2)
        largest = (nearest * data.event if fit.spec.cure else nearest).amax(1).to(fit.theta)
        fit.log_sigma.add_((largest / math.log(3 * max(data.size, 1))).clamp(min=1).log())
    return fit


def with_new_knots(sample: SearchSample, params: Params) -> Params:
    """A fit from a smaller sample. More events place a flexible law's knots further into the tails."""
    family = params.spec.family
    if not isinstance(family, Flexible):
        return params
    return _with_flexible_law(sample.seen(params.spec.varying), params, family.n_shape)


def _without_plateau(params: Params, family: Flexible) -> tuple[Params, float]:
    """The flexible law of the uncured, on the same knots, and the share that survives its last knot.

    Without a cured share, a flexible law draws any plateau itself, and Newton's steps would not undo that.
    """
    knots = params.theta.new_tensor(family.knots)
    survival = params.law.log_survival(knots).exp()
    share = min(max(0.98 * float(survival[-1]), 1e-6), 0.98)
    log_hazard = ((survival - share) / (1 - share)).clamp(1e-6, 1 - 1e-12).log().neg().log()
    shape, middle = _log_slopes(knots, log_hazard), len(knots) // 2
    at_level_0 = Flexible(family.knots, 0.0).at(shape).log_survival(knots[middle]).neg().log()
    law = Flexible(family.knots, float(log_hazard[middle] - at_level_0))
    return params.but(family=law).set(shape=shape), share


def _with_flexible_law(data: MixtureData, fit: Params, size: int) -> Params:
    """One fit under a flexible law with ``size`` slopes, which starts near the fit's own law.

    The knots are quantiles of the events' residuals, evenly spaced on the logit scale. The outer ones
    leave about three events beyond them, so they reach further into the tails as events accumulate.
    """
    r, event = residuals(data, fit)[0].T, data.event.to(data.z)
    mass = (event * data.row_weight).expand_as(r)
    mass = mass * rowwise(data, fit).membership[0] if len(r) > 1 else mass
    on_host = torch.cat([r, mass, event]).to(fit.theta)  # in one transfer
    of_events = on_host[:-1, on_host[-1] > 0]
    values, weights = of_events.reshape(2, -1)
    reach = math.log(max(of_events.shape[1] / 3, 4))
    levels = torch.from_numpy(1 / (1 + np.exp(np.linspace(reach, -reach, size + 1))))
    apart = torch.from_numpy(0.01 * np.arange(size + 1))  # tied residuals must not tie the knots
    knots = weighted_quantiles(values, weights, levels) + apart
    log_hazard = fit.law.log_survival(torch.cat([knots, knots.new_zeros(1)])).neg().clamp(min=1e-30).log()
    law = Flexible(knots.tolist(), float(log_hazard[-1]))
    return fit.but(family=law).set(shape=_log_slopes(knots, log_hazard[:-1]))


def _log_slopes(knots: Tensor, log_hazard: Tensor) -> Tensor:
    """Starting shape parameters for a flexible law, from its log cumulative hazard at the knots."""
    return (log_hazard.diff() / knots.diff()).clamp(0.05, 20).log()
