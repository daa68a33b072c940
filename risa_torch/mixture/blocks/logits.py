"""Who is in which group, and who is cured."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from risa_torch.data.standardize import centre_and_scale
from risa_torch.data.survival import Names, with_constant
from risa_torch.mixture.blocks.base import (
    SLOPE_PRECISION,
    Block,
    Covariates,
    Fitted,
    MarkerScore,
    Row,
    Standardised,
    Units,
    about_the_mean,
    choice_cost,
    group_names,
    rows_of,
)
from risa_torch.mixture.definition import Term
from risa_torch.mixture.spec import Spec
from risa_torch.ops.codes import CURE, LOCATION, MEMBERSHIP

if TYPE_CHECKING:
    from risa_torch.mixture.coefficients import Coefficients
    from risa_torch.mixture.params import Params

PSEUDO_COUNT = 1.0  # imaginary members of each group, so that no proportion reaches 0


def _slope_precisions(columns: tuple[int, ...], intercept: float) -> NDArray:
    return np.where(np.array(columns) > 0, SLOPE_PRECISION, intercept)


def membership_columns(w: Tensor, marker: MarkerScore | None) -> Tensor:
    """The columns, beside a constant, in which the membership logits are linear."""
    return w if marker is None else torch.cat([w, marker.remainder(w)[:, None]], 1)


def membership_logits(estimate: "Coefficients") -> Tensor:
    """Each group's coefficients of a constant and the ``membership_columns``."""
    return torch.cat([estimate.gamma, estimate.bend[:, None]], 1) if len(estimate.bend) else estimate.gamma


class Membership(Block):
    """γ ``(K, 1 + m)``: the membership logits against group 0.

    A marker s(w) brings three more tensors, which are otherwise empty:

    - ``bend`` ``(K,)``: the logits' slopes in what a straight line in w leaves of s;
    - ``shift`` ``(m + 1,)``: the common effects on log time of the centred w, and of s;
    - ``tilt`` ``(q,)``: the change in every group's effects for each unit of s. Only files of version 2
      have one; a new fit has a graded effect instead.
    """

    name, predictor, by_group, optional = "gate", MEMBERSHIP, True, False
    coefficients = ("gamma", "shift", "bend", "tilt")

    def precision(self, spec: Spec, rows: int, columns: tuple[int, ...]) -> NDArray:
        return about_the_mean(spec.k, rows, _slope_precisions(columns, intercept=0.0))

    def neutral(self, rho: Tensor, p: int) -> dict[str, Tensor]:
        return {name: rho.new_zeros(0) for name in ("shift", "bend", "tilt")}

    def to_user_units(self, params: "Params", units: Units) -> dict[str, Tensor]:
        q, p, m, a = units.sizes
        logits = params.gate @ units.membership.T
        shift = units.effects(params)[:, 0, q + units.has_intercept + p + a :]
        return {
            "gamma": logits[:, :, : 1 + m],
            "bend": logits[:, :, 1 + m :].flatten(1),
            "shift": shift,
        }

    def terms(self, estimate: "Coefficients", covariates: Covariates) -> list[Term]:
        w, marker = covariates.w, covariates.marker
        terms = [Term(MEMBERSHIP, membership_logits(estimate), with_constant(membership_columns(w, marker)))]
        if marker is not None:
            score = marker(w)[:, None]
            terms.append(Term(LOCATION, estimate.shift[None], torch.cat([w - marker.means, score], 1)))
            if len(estimate.tilt):
                terms.append(Term(LOCATION, estimate.tilt[None], covariates.z * score))
        return terms

    def summary_rows(self, fit: Fitted) -> list[Row]:
        groups, names = group_names(fit), fit.names["w"]
        rows = rows_of("proportion", groups, fit.proportions, fit.proportions_se) if len(groups) > 1 else []
        for k in range(1, len(groups) if names else 0):
            rows += rows_of(f"membership {k}", ["Intercept", *names], fit.estimate.gamma[k], fit.se.gamma[k])
        if fit.gate_columns:
            shifts = rows_of("adjustment", [*names, "marker"], fit.estimate.shift, fit.se.shift)
            rows += [row for row in shifts if row.se > 0]
        return rows


class Cure(Block):
    """κ ``(1 + q + p,)``: the logit of the share that never has the event, in 1, z and x. Empty for none."""

    name, predictor, optional = "cure", CURE, False

    def columns(self, covariates: Covariates) -> Tensor:
        return with_constant(torch.cat([covariates.z, covariates.x], 1))

    def labels(self, names: Names) -> list[str]:
        return ["Intercept", *names["z"], *names["x"]]

    def standardisation(self, columns: Tensor) -> Standardised:
        centre, scale = centre_and_scale(columns[:, 1:])
        one = torch.ones_like(columns[0, :1])
        return Standardised(torch.cat([0 * one, centre]), torch.cat([one, scale]))

    def in_model(self, spec: Spec) -> bool:
        return bool(spec.cure)

    def used(self, spec: Spec, width: int) -> tuple[int, ...]:
        return spec.cure

    def precision(self, spec: Spec, rows: int, columns: tuple[int, ...]) -> NDArray:
        return np.diag(_slope_precisions(columns, intercept=1e-5))  # enough to keep a share of 0 finite

    def cost(self, spec: Spec, p: int) -> float:
        return choice_cost(p) * sum(term > len(spec.varying.columns) for term in spec.cure)

    def neutral(self, rho: Tensor, p: int) -> dict[str, Tensor]:
        return {"cure": rho.new_zeros(0)}

    def to_user_units(self, params: "Params", units: Units) -> dict[str, Tensor]:
        logit = super().to_user_units(params, units)["cure"]
        logit[:, 0] -= logit @ units.designs["cure"].centre
        return {"cure": logit}

    def terms(self, estimate: "Coefficients", covariates: Covariates) -> list[Term]:
        return super().terms(estimate, covariates) if len(estimate.cure) else []

    def summary_rows(self, fit: Fitted) -> list[Row]:
        labels = self.labels(fit.names)
        return [Row("cure", labels[j], fit.estimate.cure[j], fit.se.cure[j]) for j in fit.cure_columns]
