"""Survival along a path of covariates, under proportional hazards."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from risa_torch.data.histories import by_subject, is_first, last_change
from risa_torch.data.study import check_window, per_subject
from risa_torch.data.survival import Array, SurvivalData, refuse_rows
from risa_torch.model.fits import AnyFit, predictive

_AT_ONCE = 2**20  # rows × groups × times


def survival_along(
    fit: AnyFit, blocks: tuple[Tensor, ...], rows: Mapping[str, Array], times: Tensor
) -> Tensor:
    """``(subjects, len(times))``, from z, x and w, and the ``rows``' entry, time and subject."""
    z, x, w = blocks
    stop, none = per_subject("time", rows["time"], z[:, 0]), torch.zeros_like(z[:, 0], dtype=torch.bool)
    refuse_rows(~((stop > 0) & stop.isfinite()), "time is not a positive number", "Give the end of each row.")
    entry = check_window(none, stop, rows["entry"], None)[0]
    data = by_subject(SurvivalData(z, x, w, none, stop, fit.names, False, entry), rows["subject"])[0]
    subject = torch.arange(len(data.time), device=z.device) if data.subject is None else data.subject
    found, first = predictive(fit, data.z, data.x, data.w), is_first(subject)
    if found.change_point is not None and fit.over_time and fit.over_time.since_change:
        found = replace(found, change_point=(last_change(data) + found.change_point.exp()).log()[:, None])
    start = torch.zeros_like(data.time) if data.entry is None else data.entry
    stop = data.time.masked_fill(first.roll(-1), torch.inf)

    def cumulative(time: Tensor) -> Tensor:
        """Each row's hazard in each group, had its covariates held since 0."""
        return found.standardised(time.where(time > 0, 1.0).log()).exp() * (time > 0)[..., None]

    def log_survival(total: Tensor) -> Tensor:
        each = found.law.log_survival(total.clamp(min=torch.finfo(total.dtype).tiny).log())
        return (found.log_prior[first] + each).logsumexp(-1)

    # To have lasted until entry says something of one's group, unless events recur.
    before, curves = cumulative(start)[first] * (not fit.inputs.recurs), []
    for part in times.split(1 + _AT_ONCE // found.location.numel()):
        added = cumulative(part[:, None].clamp(start, stop)) - cumulative(start)
        curves.append(log_survival(before.repeat(len(part), 1, 1).index_add(1, subject, added)))
    return (torch.cat(curves) - log_survival(before)).exp().T
