"""The effects on log time. They are fitted on z and x made orthonormal, so they share one map back."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from risa_torch.mixture.blocks.base import (
    Block,
    Covariates,
    Fitted,
    Row,
    Units,
    about_the_mean,
    group_names,
    rows_of,
)
from risa_torch.mixture.definition import Term
from risa_torch.mixture.spec import Spec
from risa_torch.ops.codes import LOCATION

if TYPE_CHECKING:
    from risa_torch.mixture.coefficients import Coefficients
    from risa_torch.mixture.params import Params

EFFECT_PRECISION = 1e-3  # of a group's standardised ρ about the groups' mean: holds a wholly censored group


class GroupEffects(Block):
    """ρ ``(K, q)``: each group's effects of z − origin. The ``origin`` ``(q,)`` is left out if it is 0."""

    name, predictor, by_group, optional = "rho", LOCATION, True, False
    coefficients = ("rho", "origin")

    def precision(self, spec: Spec, rows: int, columns: tuple[int, ...]) -> NDArray:
        return about_the_mean(spec.k, rows, np.full(len(columns), EFFECT_PRECISION))

    def to_user_units(self, params: "Params", units: Units) -> dict[str, Tensor]:
        rho = units.effects(params)[:, :, : units.sizes[0]]
        varies = rho.new_tensor(params.spec.varying.columns) > 0
        found = {"rho": torch.where(varies, rho, rho[:, :1])}  # a shared effect is equal to the last digit
        return found | ({"origin": units.origin.expand(len(rho), -1)} if units.origin.any() else {})

    def terms(self, estimate: "Coefficients", covariates: Covariates) -> list[Term]:
        return [Term(LOCATION, estimate.rho, covariates.z - estimate.z_origin)]

    def summary_rows(self, fit: Fitted) -> list[Row]:
        groups = zip(group_names(fit), fit.estimate.rho, fit.se.rho, strict=True)
        return [row for group, *numbers in groups for row in rows_of(group, fit.names["z"], *numbers)]


class CommonEffects(Block):
    """The intercept ``()``, β ``(p,)`` for x, and ``confounders`` ``(a,)`` for any terms that confound."""

    name, predictor, optional = "beta", LOCATION, False
    coefficients = ("intercept", "beta", "confounders")

    def to_user_units(self, params: "Params", units: Units) -> dict[str, Tensor]:
        q, p, _, a = units.sizes
        common = units.effects(params)[:, 0, q : q + units.has_intercept + p + a]
        intercept, beta, confounders = common.split([int(units.has_intercept), p, a], 1)
        return {"intercept": intercept.sum(1), "beta": beta} | ({"confounders": confounders} if a else {})

    def terms(self, estimate: "Coefficients", covariates: Covariates) -> list[Term]:
        terms = [Term(LOCATION, estimate.beta[None], covariates.x), Term(LOCATION, estimate.intercept)]
        if "confounders" in estimate.tensors:
            terms.append(Term(LOCATION, estimate.confounders[None], covariates.terms))
        return terms

    def summary_rows(self, fit: Fitted) -> list[Row]:
        intercept = [Row("common", "Intercept", fit.estimate.intercept, fit.se.intercept)] * fit.has_intercept
        return intercept + rows_of("common", fit.names["x"], fit.estimate.beta, fit.se.beta)
