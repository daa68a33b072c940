"""From a result and new covariates to each subject's distribution of time."""

from collections.abc import Mapping

from torch import Tensor

from risa_torch.errors import InputError
from risa_torch.inputs.data import Array, check_aligned, check_columns
from risa_torch.inputs.labels import column_order
from risa_torch.mixture.blocks import Covariates
from risa_torch.mixture.coefficients import Coefficients
from risa_torch.mixture.laws import Family
from risa_torch.mixture.predictive import Predictive
from risa_torch.selection.result import Result


def as_fitted(fit: Result, block: str, value: Array, name: str) -> Tensor:
    """The argument ``name`` as the columns of one block, in the fit's order and on its device."""
    columns, fitted = check_columns(name, value).to(fit.estimate.rho), fit.names[block]
    if columns.shape[1] != len(fitted):
        raise InputError(
            f"{name} has {columns.shape[1]} columns, but the model was fitted with {len(fitted)} {fitted}. "
            f"Pass {block} as in fit, with one row for each subject."
        )
    order = column_order(name, value, fit.column_labels.get(block) or fitted)
    return columns if order is None else columns[:, order]


def covariates(fit: Result, given: Mapping[str, Array | None]) -> tuple[Tensor, Tensor, Tensor]:
    """``z``, ``x`` and ``w``, checked against the fit and on its device."""
    blocks = {k: as_fitted(fit, k, v, k) for k, v in given.items() if v is not None or k == "z"}
    check_aligned(blocks)
    x, w = (blocks[k] if k in blocks else as_fitted(fit, k, blocks["z"][:, :0], k) for k in "xw")
    return blocks["z"], x, w


def predictive(fit: Result, z: Tensor, x: Tensor, w: Tensor, at: Coefficients | None = None) -> Predictive:
    """The distribution under the estimate, or ``at`` other values."""
    at = at or fit.estimate
    predictors = at.predictors(Covariates(z, x, w, fit.spread_centre, fit.spread_reach, fit.marker))
    law = fit.law.at(at.shape) if isinstance(fit.law, Family) else fit.law
    return Predictive.of(predictors, law, fit.diagnostics.time_resolution)
