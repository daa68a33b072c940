"""From a result and new covariates to each subject's distribution of time."""

from collections.abc import Mapping

import torch
from torch import Tensor

from risa_torch.errors import InputError
from risa_torch.inputs.data import Array, check_aligned, check_columns, with_constant
from risa_torch.inputs.labels import column_order
from risa_torch.mixture.laws import Family
from risa_torch.mixture.predictive import Predictive
from risa_torch.selection.result import Coefficients, Result, gate_design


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
    location = at.location(z, x, w, fit.marker)
    features = (x - fit.spread_centre).clamp(-fit.spread_reach, fit.spread_reach)
    log_sigma = (at.sigma.log() + features @ at.spread)[:, None] + at.group_spread
    law = fit.law.at(at.shape) if isinstance(fit.law, Family) else fit.law
    log_prior = (with_constant(gate_design(w, fit.marker)) @ at.logits().T).log_softmax(1)
    cure = with_constant(torch.cat([z, x], dim=1)) @ at.cure if len(at.cure) else None
    return Predictive(location, log_sigma, log_prior, law, fit.diagnostics.time_resolution, cure)
