"""The model's effect of a column of z, averaged over the subjects that it was fitted to."""

import torch
from torch import Tensor

from risa_torch.inputs.data import SurvivalData
from risa_torch.model.effects import Interval, Scale, linearised, standard_error
from risa_torch.selection.result import Result

_ROWS = 20_000  # a mean over more would be no more precise than the coefficients are


def some_rows(data: SurvivalData) -> SurvivalData:
    """Evenly spaced ones, enough to average over."""
    n = len(data.time)
    return data.rows(torch.arange(0, n, 1 + n // _ROWS, device=data.time.device))


def high_and_low(z: Tensor, column: int) -> list[Tensor]:
    """z with the column at each of its two values, or else half a unit on each side of its mean."""
    own, is_own = z[:, column], torch.arange(z.shape[1], device=z.device) == column
    values = own.unique()
    low, high = values if len(values) == 2 else (own.mean() - 0.5, own.mean() + 0.5)
    z = z * (z[own != 0] != 0).any(0)  # a subject of a further arm is taken as a control
    return [torch.where(is_own, value, z) for value in (high, low)]


def mean_change(source: SurvivalData, column: int, fit: Result, scale: Scale) -> Interval:
    """With limits that take the subjects' covariates as fixed."""
    data = some_rows(source)
    z, x, w, weight = (part.to(fit.estimate.rho) for part in (data.z, data.x, data.w, data.row_weight))
    high, low = high_and_low(z, column)
    change, slopes = linearised(fit, scale, high, low, x, w)
    share = weight.double() / weight.sum()
    return scale.interval(share @ change, standard_error(fit, (share @ slopes)[None])[0])
