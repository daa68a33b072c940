"""Inverse probability of censoring weights."""

import torch
from torch import Tensor


def censoring_weights(event: Tensor, time: Tensor) -> Tensor:
    """Return Δ_i / Ĝ(T_i−), with Ĝ the Kaplan–Meier curve of the censoring times.

    ``event`` and ``time`` are ``(..., n)``. At a tie, events leave the risk set before censorings.
    A weight is then n times the jump of the event-time Kaplan–Meier curve, shared among tied
    events. Only the order of ``time`` matters, so it may hold log times or residuals.
    """
    event = event.bool()
    events_first = (~event).to(torch.uint8).argsort(dim=-1, stable=True)
    order = events_first.gather(-1, time.gather(-1, events_first).argsort(dim=-1, stable=True))
    dtype = time.dtype if time.is_floating_point() else torch.float64
    observed = event.gather(-1, order)
    at_risk = torch.arange(time.shape[-1], 0, -1, dtype=dtype, device=time.device)
    # One factor for each censored subject: the factors of a tie telescope to the usual 1 − d/r.
    uncensored = torch.where(observed, 1.0, 1 - 1 / at_risk).cumprod(-1)
    weights = torch.where(observed, 1 / uncensored, 0.0)
    return weights.scatter(-1, order, weights)
