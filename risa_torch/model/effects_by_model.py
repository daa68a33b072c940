"""Average effects by a parametric model: the fitted one, or a new one with an effect in each subgroup."""

from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.data.covariance import transform
from risa_torch.data.survival import SurvivalData
from risa_torch.effects.arms import Comparison
from risa_torch.model.estimates import Curve, Effect, Estimates
from risa_torch.model.exposure import by_subgroup, fit_subgroups
from risa_torch.model.fits import AnyFit, predictive
from risa_torch.model.predicted_effects import Scale, linearised, standard_error
from risa_torch.model.settings import Settings

_ROWS = 20_000  # a mean over more would be no more precise than the coefficients are
_FOR_SLOPES = 4096  # of those, for a mean that needs integrals and derivatives
_POINTS = 40  # of a curve


def some_rows(data: SurvivalData, most: int = _ROWS) -> Tensor:
    """Evenly spaced ones, enough to average over."""
    n = len(data.time)
    return torch.arange(0, n, 1 + n // most, device=data.time.device)


def contrasted(comparison: Comparison, rows: Tensor, fit: AnyFit) -> list[Tensor]:
    """z at the higher value and at the lower, then x and w, as the fit holds its numbers."""
    data, (low, high) = comparison.data, comparison.values
    z, is_own = data.z[rows], torch.arange(data.z.shape[1], device=rows.device) == comparison.column
    parts = z.masked_fill(is_own, high), z.masked_fill(is_own, low), data.x[rows], data.w[rows]
    return [part.to(fit.estimate.rho) for part in parts]


def changes(comparison: Comparison, rows: Tensor, fit: AnyFit, scale: Scale) -> Tensor:
    """The effect that the model predicts for each of these subjects."""
    high, low, x, w = contrasted(comparison, rows, fit)
    return scale.change(predictive(fit, high, x, w), predictive(fit, low, x, w)).to(comparison.data.time)


def freedom_of(fit: AnyFit) -> float:
    """The fewest degrees of freedom among the effects of z; many, unless events or clusters are few."""
    if fit.student is None:
        return 1e9
    return min(float(fit.se.with_flat(fit.student.degrees_of_freedom).rho.min()), 1e9)


def mean_change(comparison: Comparison, fit: AnyFit, scale: Scale) -> Effect:
    """Over all the subjects, with limits that take their covariates as fixed."""
    rows = some_rows(comparison.data)
    if step := len(rows) // _FOR_SLOPES:  # Evenly spaced in the order of their effects, fewer stand for all.
        order = changes(comparison, rows, fit, Scale("survival", scale.horizon)).argsort()
        rows = rows[order[step // 2 :: step + 1]]
    change, slopes = linearised(fit, scale, *contrasted(comparison, rows, fit))
    weight = comparison.data.row_weight[rows].to(slopes)
    shares = (weight / weight.sum())[None]
    estimate, se = shares @ change, standard_error(fit, shares @ slopes)
    return Estimates(estimate, se.square().diag(), freedom_of(fit)).rows(scale)[0]


@dataclass(frozen=True)
class BySubgroup:
    """A model with no cure and no change with time, adjusted for x, and a time ratio for each subgroup."""

    data: SurvivalData  # whose z is the treatment in each subgroup
    fit: AnyFit
    subgroups: Tensor  # (n, S)
    values: tuple[float, float]

    def on(self, scale: Scale) -> Estimates:
        """The change averaged over each subgroup's members."""
        low, high = (value * self.subgroups for value in self.values)
        change, slopes = linearised(self.fit, scale, high, low, self.data.x, self.data.w[:, :0])
        shares = self.subgroups.T * self.data.row_weight
        shares = shares / shares.sum(1, keepdim=True)
        assert self.fit.joint_covariance is not None
        return Estimates(
            shares @ change, transform(shares @ slopes, self.fit.joint_covariance), freedom_of(self.fit)
        )

    def curve(self, subgroup: int, value: float, horizon: float) -> Curve:
        """A subgroup's mean survival under one value of the treatment."""
        data = self.data
        time = horizon * torch.linspace(0, 1, _POINTS, dtype=data.time.dtype, device=data.time.device)
        found, weight = (
            predictive(self.fit, value * self.subgroups, data.x, data.w[:, :0]),
            self.subgroups[:, subgroup] * data.row_weight,
        )
        return Curve(
            time, torch.stack([found.log_survival_to(at[None]).exp() @ weight for at in time]) / weight.sum()
        )


def effects_by_subgroup(comparison: Comparison, subgroups: Tensor, settings: Settings) -> BySubgroup | None:
    """None if a subgroup has too few events."""
    data = by_subgroup(comparison.data, comparison.column, subgroups)
    return (
        None
        if data is None
        else BySubgroup(data, fit_subgroups(data, settings), subgroups, comparison.values)
    )
