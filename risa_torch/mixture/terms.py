"""One subject's log-likelihood in one group, and its derivatives in the location and in log σ."""

from typing import NamedTuple

import torch
from torch import Tensor

from risa_torch.mixture.families import ErrorLaw, Family


class Terms(NamedTuple):
    """ℓ, its first derivatives and minus its second, in m = location/σ and s = log σ.

    ``log`` leaves out the −log σ of an exact event, which is the same in every group; ``by_s`` leaves
    out its derivative, −1.
    """

    log: Tensor
    by_m: Tensor
    by_s: Tensor
    mm: Tensor
    ms: Tensor
    ss: Tensor


def exact_terms(family: Family, r: Tensor, event: Tensor) -> Terms:
    """An event has the density f(r), and a censored subject the survival S(r). ``event`` is bool."""
    density, log_survival = family.density(r), family.log_survival(r)
    hazard = family.hazard(r, density.log, log_survival)
    score = torch.where(event, density.score, hazard)
    curvature = torch.where(event, density.curvature, hazard * (hazard - density.score))
    cross = torch.addcmul(score, curvature, r)
    return Terms(torch.where(event, density.log, log_survival), score, score * r, curvature, cross, cross * r)


def interval_log_probability(law: ErrorLaw, low: Tensor, high: Tensor, event: Tensor) -> Tensor:
    """An event has the probability S(low) − S(high), and a censored subject S(low).

    An event with ``low == high`` is known only to lie below ``high``.
    """
    above = torch.where(event & (low >= high), 0.0, law.log_survival(low))
    gap = (law.log_survival(high) - above).clamp(max=-torch.finfo(low.dtype).tiny)
    return above + torch.where(event, gap.expm1().neg().log(), 0.0)


def interval_terms(family: Family, low: Tensor, high: Tensor, event: Tensor) -> Terms:
    """The terms of ``interval_log_probability``: each bound adds ±f(r)/P to the score."""
    log, bounded = interval_log_probability(family, low, high, event), ~event | (low < high)
    by_m = by_s = mm = ms = ss = torch.zeros_like(log)
    for r, present, sign in ((low, bounded, 1), (high, event, -1)):
        density = family.density(r)
        edge = sign * torch.where(present, (density.log - log).clamp(max=30).exp(), 0.0)
        bend = edge * (density.score * r - 1)
        by_m, by_s = by_m + edge, by_s + edge * r
        mm, ms, ss = mm - edge * density.score, ms - bend, ss - bend * r
    return Terms(log, by_m, by_s, mm + by_m.square(), ms + by_m * by_s, ss + by_s.square())
