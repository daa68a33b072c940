"""From a result and new covariates to each subject's distribution of time."""

from collections.abc import Mapping

import torch
from torch import Tensor

from risa_torch.errors import InputError
from risa_torch.inputs.data import Array, check_aligned, check_columns, with_constant
from risa_torch.mixture.laws import Family
from risa_torch.mixture.predictive import Predictive
from risa_torch.selection.result import Coefficients, Result


def covariates(fit: Result, given: Mapping[str, Array | None]) -> tuple[Tensor, Tensor, Tensor]:
    """``z``, ``x`` and ``w``, checked against the fit and on its device."""
    blocks = {
        k: check_columns(k, v).to(fit.estimate.rho) for k, v in given.items() if v is not None or k == "z"
    }
    check_aligned(blocks)
    for name, columns in fit.names.items():
        width = blocks.setdefault(name, blocks["z"][:, :0]).shape[1]
        if width != len(columns):
            raise InputError(
                f"{name} has {width} columns, but the model was fitted with {len(columns)} {columns}. "
                f"Pass {name} as in fit, with one row for each subject."
            )
    return blocks["z"], blocks["x"], blocks["w"]


def predictive(fit: Result, z: Tensor, x: Tensor, w: Tensor, at: Coefficients | None = None) -> Predictive:
    """The distribution under the estimate, or ``at`` other values."""
    at = at or fit.estimate
    location = z @ at.rho.T + (x @ at.beta + at.intercept)[:, None]
    features = (x - fit.spread_centre).clamp(-fit.spread_reach, fit.spread_reach)
    log_sigma = (at.sigma.log() + features @ at.spread)[:, None] + at.group_spread
    law = fit.law.at(at.shape) if isinstance(fit.law, Family) else fit.law
    log_prior = (with_constant(w) @ at.gamma.T).log_softmax(1)
    cure = with_constant(torch.cat([z, x], dim=1)) @ at.cure if len(at.cure) else None
    return Predictive(location, log_sigma, log_prior, law, fit.diagnostics.time_resolution, cure)
