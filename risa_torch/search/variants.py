"""Starts that keep a fit's groups and change its form: another error law, or a cured share."""

import math

import numpy as np
import torch
from torch import Tensor

from risa_torch.fusion.adaptive import weighted_quantiles
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.families import ExtremeValue, get_family
from risa_torch.mixture.laws import Family, FixedFamily
from risa_torch.mixture.likelihood import rowwise
from risa_torch.mixture.params import Params
from risa_torch.mixture.reference import residuals
from risa_torch.mixture.shaped import Flexible


def _quartiles(params: Params) -> tuple[float, float]:
    """The median and the interquartile range of the first problem's law."""
    if isinstance(family := params.forms[0].family, FixedFamily):
        return family.quartiles
    low, median, high = params.law.inverse_survival(params.theta.new_tensor([0.75, 0.5, 0.25])).tolist()
    return median, high - low


def in_family(data: MixtureData, params: Params, family: Family) -> Params:
    """Carry fits under one law to a named family, keeping the errors' median and interquartile range."""
    source, fit = params.forms[0].family, params.with_form(family=family)
    if source is not family:
        fit.block("shape").zero_()  # where the skewed law is the logistic
        target = family if isinstance(family, FixedFamily) else get_family("logistic")
        assert isinstance(target, FixedFamily)
        (old_median, old_range), (median, new_range) = _quartiles(params), target.quartiles
        fit.spread[:, 0] += math.log(old_range / new_range)
        if abs(shift := old_median - median * old_range / new_range) > 1e-9:
            # Regressing a constant on orthonormal columns gives their means.
            moved = shift * params.spread[:, :1].exp()
            fit.rho.add_((moved * data.z.mean(1))[:, None])
            fit.beta.add_(moved * data.x.mean(1))
    if isinstance(family, ExtremeValue):
        # Newton crawls down the steep right tail. At an optimum Σ eʳ is the number of events.
        nearest = residuals(data, fit)[0].amin(1)
        if fit.forms[0].cure:
            nearest = nearest * data.event[:, 0]
        fit.spread[:, 0] += (nearest.amax(1) / math.log(3 * max(data.size, 1))).clamp(min=1).log()
    return fit


def spline_sizes(events: float) -> list[int]:
    """The numbers of slopes to try: a few, and one more for each doubling of the events, up to eight."""
    return sorted({3, int(np.clip(round(math.log2(max(events, 1))) - 3, 3, 8))})


def in_flexible(data: MixtureData, fit: Params, sizes: list[int]) -> list[Params]:
    """One fit under flexible laws with these numbers of slopes, each started at the fit's own law.

    The knots are quantiles of the events' residuals, evenly spaced on the logit scale. The outer ones
    leave about three events beyond them, so they reach further into the tails as events accumulate.
    """
    r, seen = residuals(data, fit)[0][0], data.event[0, 0]
    mass = (seen * data.row_weight).expand_as(r)
    mass = mass * rowwise(data, fit).membership[0] if len(r) > 1 else mass
    reach = math.log(max(float(seen.sum()) / 3, 4))
    levels = torch.cat(
        [torch.linspace(-reach, reach, size + 1, dtype=r.dtype, device=r.device) for size in sizes]
    )
    quantiles = weighted_quantiles(r[:, seen].flatten(), mass[:, seen].flatten(), levels.sigmoid())
    starts = []
    for knots in quantiles.split([size + 1 for size in sizes]):
        knots = knots + 0.01 * torch.arange(len(knots), device=r.device)  # tied residuals must not tie knots
        log_hazard = fit.law.log_survival(torch.cat([knots, knots.new_zeros(1)])).neg().clamp(min=1e-30).log()
        start = fit.with_form(family=Flexible(knots.tolist(), float(log_hazard[-1])))
        slopes = (log_hazard[:-1].diff() / knots.diff()).clamp(0.05, 20)
        starts.append(start.set(shape=slopes.log()))
    return starts


def still_at_risk(data: MixtureData) -> float:
    """The Kaplan–Meier curve's last value, on the residual scale: where a cured share starts."""
    order = data.y[0, 0].argsort(descending=True)
    weight = data.row_weight[order]
    return float((1 - weight * data.event[0, 0, order] / (weight.cumsum(0) + weight.mean())).prod())


def with_cure(params: Params, rows: tuple[int, ...], share: float | Tensor) -> Params:
    """Fits with a cured ``share``, whose logit has these rows of u."""
    fit = params.with_form(cure=rows)
    logit = fit.block("cure")[:, 0]
    logit.zero_()
    logit[:, 0] = torch.as_tensor(share, dtype=logit.dtype, device=logit.device).clamp(0.02, 0.9).logit()
    return fit
