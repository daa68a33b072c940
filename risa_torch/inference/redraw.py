"""New outcomes from a fitted mixture, observed as the real ones were."""

import torch
from torch import Tensor

from risa_torch.data.kaplan_meier import KaplanMeier
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.derivatives import distances, predictors, rescaled
from risa_torch.mixture.observed import Observed
from risa_torch.mixture.params import Params
from risa_torch.search.prepare import Prepared


def failure_times(data: MixtureData, fit: Params, uniform: Tensor) -> Tensor:
    """Standardised log times ``(b, n)`` given survival to entry, infinite for the cured.

    One ``uniform`` number picks the component, and its place within that component's share the time.
    """
    found = predictors(data, fit)
    location, log_sigma, log_prior = (part[0].T.double() for part in found[:3])
    sigma, law = log_sigma.exp().expand_as(location), fit.law
    at_entry = torch.ones_like(location)
    if data.entry is not None:
        r = distances(data, fit, found, data.entry.nan_to_num(neginf=0)[None])[0].T / sigma
        at_entry = torch.where(data.entry.isfinite(), law.log_survival(r).exp(), 1.0)
    odds_of_cure = (
        torch.zeros_like(location[:1]) if found.cure_logit is None else found.cure_logit[0].T.double().exp()
    )
    shares = torch.cat([log_prior.exp() * at_entry, odds_of_cure])
    edges = torch.cat([torch.zeros_like(shares[:1]), (shares / shares.sum(0)).cumsum(0)])
    k = (uniform[:, None] > edges[1:-1]).sum(1)
    low, high = edges.gather(0, k), edges.gather(0, k + 1)
    group = k.clamp(max=len(location) - 1)
    left = ((uniform - low) / (high - low) * at_entry.gather(0, group)).clamp(1e-300, 1 - 1e-16)
    drawn = location.gather(0, group) + sigma.gather(0, group) * law.inverse_survival(left)
    each = rescaled(data, fit, found, drawn[..., None], back=True)  # as if in each group
    drawn = each.gather(2, group[..., None].clamp(max=each.shape[2] - 1))[..., 0]
    return torch.where(k > group, torch.inf, drawn)


def censoring_times(event: Tensor, time: Tensor, uniform: Tensor) -> Tensor:
    """Censoring times ``(b, n)`` that keep the observed pattern.

    A censored subject keeps its own. A subject with an event draws one from the censoring curve Ĝ
    beyond its own time, and is never censored if the draw passes the curve's end.
    """
    if event.all():
        return torch.full_like(uniform, torch.inf)
    # At a tie, events leave the risk set before censorings.
    until = torch.where(event, time.nextafter(torch.full_like(time, -torch.inf)), time)
    curve = KaplanMeier(~event, until)
    reached = torch.searchsorted(-curve.survival[1:], -uniform * curve(until))
    return torch.where(event, torch.cat([curve.time, time.new_full((1,), torch.inf)])[reached], time)


def redraw(prepared: Prepared, rows: Tensor, data: MixtureData, fit: Params, uniform: Tensor) -> Observed:
    """Outcomes for the prepared ``rows``, which ``data`` holds, from ``uniform`` ``(2, b, n)``."""
    source = prepared.source.rows(prepared.order[rows])
    event, time = source.event, source.time
    y = failure_times(data, fit, uniform[0])
    failure = (prepared.offset[rows] + prepared.scaling.scale * y).clamp(-700, 700).exp()
    limit = censoring_times(event, time, uniform[1])
    limit = torch.where(limit.isinf() & y.isinf(), time.max(), limit)
    observed, lower = failure <= limit, None
    if source.lower is not None:
        # Visits go on at the spacing of a subject's own interval; the censored borrow an event's.
        spacing = time - source.lower
        spacing = torch.where(
            event, spacing, spacing[event][torch.arange(len(time), device=time.device) % event.sum()]
        )
        visit = torch.where(spacing > 0, time + ((failure - time) / spacing).ceil() * spacing, failure)
        failure, lower = (
            torch.minimum(visit, limit),
            (visit - spacing).clamp(min=0 if source.entry is None else source.entry),
        )
    elif unit := prepared.recording.unit:
        shortest = time[event].min()  # fixes the grid's phase: times need not be whole units
        phase = shortest - (shortest / unit - 0.25).ceil().clamp(min=1) * unit
        failure = ((failure - phase) / unit).round().clamp(min=1) * unit + phase
    time = torch.where(observed, failure, limit)
    return prepared.observed(
        observed, time, None if lower is None else torch.where(observed, lower, time), rows
    )
