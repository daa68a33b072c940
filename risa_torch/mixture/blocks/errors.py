"""The errors' scale and shape."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from risa_torch.data.survival import Names
from risa_torch.mixture.blocks.base import (
    Block,
    Covariates,
    Fitted,
    Row,
    Units,
    about_the_mean,
    choice_cost,
    group_names,
    rows_of,
)
from risa_torch.mixture.definition import Term
from risa_torch.mixture.spec import Spec
from risa_torch.ops.codes import SCALE, SHAPE

if TYPE_CHECKING:
    from risa_torch.mixture.coefficients import Coefficients
    from risa_torch.mixture.params import Params

LEAST_LOG_SIGMA = -9.0  # on the standardised scale; reached only by data without noise
SPREAD_PRECISION = 4.0  # of the prior on a group's log σ about the groups' mean


class Scale(Block):
    """σ ``()``: at the mean of x, and the geometric mean over the groups."""

    name, predictor, optional = "log_sigma", SCALE, False
    coefficients = ("sigma",)

    def free_rows(self, spec: Spec) -> slice:
        return slice(0 if spec.family.sets_scale else 1)

    def to_user_units(self, params: "Params", units: Units) -> dict[str, Tensor]:
        """As log σ, which is affine in θ. ``in_user_units`` takes its exponential."""
        groups = params.block("group_spread").sum((1, 2)) / params.spec.k
        return {"sigma": params.log_sigma + groups + float(np.log(units.time_scale))}

    def terms(self, estimate: "Coefficients", covariates: Covariates) -> list[Term]:
        return [Term(SCALE, estimate.sigma.log())]

    def summary_rows(self, fit: Fitted) -> list[Row]:
        return []


class Spread(Block):
    """``(p,)``: the slopes of log σ in x. A constant σ would mistake them for groups."""

    name, predictor, optional = "spread", SCALE, False

    def columns(self, covariates: Covariates) -> Tensor:
        return (covariates.x - covariates.spread_centre).clamp(
            -covariates.spread_reach, covariates.spread_reach
        )

    def labels(self, names: Names) -> list[str]:
        return names["x"]

    def in_model(self, spec: Spec) -> bool:
        return bool(spec.spread)

    def used(self, spec: Spec, width: int) -> tuple[int, ...]:
        return spec.spread

    def cost(self, spec: Spec, p: int) -> float:
        return choice_cost(p) * sum(column < p for column in spec.spread)

    def neutral(self, rho: Tensor, p: int) -> dict[str, Tensor]:
        return {"spread": rho.new_zeros(p)}


class GroupSpread(Block):
    """``(K,)``: each group's log σ, less the groups' mean. It is fitted against group 0's."""

    name, predictor, by_group, optional = "group_spread", SCALE, True, False

    def in_model(self, spec: Spec) -> bool:
        return spec.own_spread

    def free_rows(self, spec: Spec) -> slice:
        return slice(1, self.n_rows(spec))

    def precision(self, spec: Spec, rows: int, columns: tuple[int, ...]) -> NDArray:
        return about_the_mean(spec.k, rows, np.full(1, SPREAD_PRECISION))

    def neutral(self, rho: Tensor, p: int) -> dict[str, Tensor]:
        return {"group_spread": torch.zeros_like(rho[:, 0])}

    def to_user_units(self, params: "Params", units: Units) -> dict[str, Tensor]:
        own = params.block("group_spread")[:, :, 0]
        return {"group_spread": own - own.mean(1, keepdim=True)}

    def terms(self, estimate: "Coefficients", covariates: Covariates) -> list[Term]:
        return [Term(SCALE, estimate.group_spread)]

    def summary_rows(self, fit: Fitted) -> list[Row]:
        rows = rows_of("spread", group_names(fit), fit.estimate.group_spread, fit.se.group_spread)
        return rows if fit.own_spread else []


class Shape(Block):
    """φ ``(J,)``: the error law's own parameters, a row for each. They go to the law, not to a predictor."""

    name, predictor, optional = "shape", SHAPE, False

    def in_model(self, spec: Spec) -> bool:
        return spec.family.n_shape > 0

    def n_rows(self, spec: Spec) -> int:
        return spec.family.n_shape

    def precision(self, spec: Spec, rows: int, columns: tuple[int, ...]) -> NDArray:
        return np.pad(spec.family.shape_precision(), (0, rows - spec.family.n_shape))

    def neutral(self, rho: Tensor, p: int) -> dict[str, Tensor]:
        return {"shape": rho.new_zeros(0)}

    def to_user_units(self, params: "Params", units: Units) -> dict[str, Tensor]:
        return {"shape": params.shape}

    def terms(self, estimate: "Coefficients", covariates: Covariates) -> list[Term]:
        return []

    def summary_rows(self, fit: Fitted) -> list[Row]:
        return []
