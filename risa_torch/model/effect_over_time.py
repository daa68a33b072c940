"""The time ratio against time, with its uncertainty."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from risa_torch.data.survival import Array, as_tensor, refuse_rows
from risa_torch.errors import InputError
from risa_torch.mixture.time_ratios import TimeRatios
from risa_torch.model.fits import AnyFit, time_ratios
from risa_torch.model.predicted_effects import Interval, Scale, quantile_95, standard_error

if TYPE_CHECKING:
    import pandas as pd

LogRatios = Callable[[TimeRatios], Tensor]
"""Picks some log ratios, with a row for each group."""


def with_limits(fit: AnyFit, log_ratios: LogRatios) -> Interval:
    """Some of a fit's log ratios, in float64. The limits take any change point as given."""
    with torch.inference_mode(False):
        fit = fit.without_subjects(torch.float64)

        def at(flat: Tensor) -> Tensor:
            return log_ratios(time_ratios(fit, fit.estimate.with_flat(flat)))

        estimate = at(fit.estimate.flat())
        slopes = torch.func.jacfwd(at)(fit.estimate.flat()).flatten(0, -2)
    se, quantile = (find(fit, slopes).view(estimate.shape) for find in (standard_error, quantile_95))
    return Scale("log_time").interval(estimate, se, quantile)


def time_ratio_table(fit: AnyFit, column: int, times: Array, step: float = 1.0) -> "pd.DataFrame":
    """A row for each group and time."""
    import pandas as pd

    given = torch.atleast_1d(as_tensor("times", times)).detach().to(fit.estimate.rho.device, torch.float64)
    if given.ndim > 1:
        raise InputError(f"times has shape {tuple(given.shape)}: pass one list of times.")
    refuse_rows(~((given > 0) & given.isfinite()), "times is not positive and finite", "Pass times above 0.")
    found = with_limits(fit, lambda ratios: ratios.log_at(given.log(), column, step))
    index = pd.MultiIndex.from_product([range(fit.n_groups), given.tolist()], names=["group", "time"])
    columns = {name: getattr(found, name).exp().flatten().tolist() for name in ("estimate", "lower", "upper")}
    return pd.DataFrame(columns, index=index)
