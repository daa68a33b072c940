"""Effects within groups that were assigned without sight of their members' outcomes."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from risa_torch.errors import InputError
from risa_torch.inference.curves import Curve, KaplanMeier
from risa_torch.inputs.data import SurvivalData
from risa_torch.model.effects import SCALES, Scale, linearised, standard_error
from risa_torch.model.summary import Z95
from risa_torch.search.sampling import cluster_sums
from risa_torch.selection.exposure import by_strata, fit_strata
from risa_torch.selection.result import Result, predictive
from risa_torch.selection.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

GROUPS = ("lower", "higher")  # the effect on time that a group was expected to have
_POINTS = 40  # of a curve that comes from the model


@dataclass(frozen=True)
class Effect:
    """The effect in one of the ``GROUPS``, or their ``"difference"``, with 95% limits."""

    scale: str
    group: str
    estimate: float
    se: float
    lower: float
    upper: float
    p: float


@dataclass(frozen=True)
class Arm:
    """The subjects of one group with one value of the exposure."""

    group: str
    z: float
    n_subjects: int
    n_events: int
    curve: Curve  # Kaplan–Meier's, or the model's where events are known only to an interval


@dataclass(frozen=True)
class Validation:
    """Effects of a column of z: from its lower value to its higher, or else of one unit about its mean."""

    effect_of: str
    horizon: float
    assigned: Tensor  # (n,): the index in ``GROUPS``, or −1 for a subject who only trained
    effects: list[Effect]
    arms: list[Arm]  # empty unless the column has two values
    model_free: bool  # whether survival and the restricted mean come from the arms' curves

    @property
    def p_value(self) -> float:
        """Two-sided, for equal time ratios in the two groups."""
        return next(row.p for row in self.effects if (row.scale, row.group) == ("log_time", "difference"))

    @property
    def table(self) -> "pd.DataFrame":
        """The ``effects``, by scale and group."""
        import pandas as pd

        return pd.DataFrame([vars(row) for row in self.effects]).set_index(["scale", "group"])


def validated(
    source: SurvivalData,
    column: int,
    groups: Tensor,
    horizon: float | None,
    randomised: bool,
    settings: Settings,
) -> Validation:
    """Estimate the effects in one model of the subjects who have a group, adjusted for x."""
    part, group, name = source.rows(groups >= 0), groups[groups >= 0], source.names["z"][column]
    strata, z = torch.stack([1 - group, group], 1).double(), part.z[:, column]
    if (data := by_strata(part, column, strata)) is None:
        raise InputError(
            f"An assigned group has too few events to estimate the effect of {name!r}. Validation needs "
            "events at two or more of its values in both groups: use more data."
        )
    fit, values = fit_strata(data, settings), z.unique().tolist()
    # A column that is 0 wherever this one is not marks a further arm, whose subjects are no controls.
    further = (part.z[:, (part.z[z != 0] == 0).all(0)] != 0).any(1)
    further &= bool((~further & (z == 0)).any())
    pair = values if len(values) == 2 else []
    cells = {(g, value): (group == g) & (z == value) & ~further for g in (0, 1) for value in pair}
    if not cells:
        mean = float(z @ data.row_weight / data.row_weight.sum())
        values = [mean - 0.5, mean + 0.5]
    horizon = _horizon(horizon, [data.time[rows] for rows in cells.values() or (group == 0, group == 1)])
    exact = data.lower is None or bool((data.lower >= data.time).all())
    curves = {cell: KaplanMeier(data.rows(rows)) for cell, rows in cells.items() if exact}

    model_free, effects = randomised and bool(curves), []
    for scale in (Scale.of(kind, horizon) for kind in SCALES):
        if model_free and scale.name != "log_time":
            estimate, se = _from_curves(data, cells, curves, scale)
        else:
            estimate, se = _from_model(data, fit, strata, values, scale)
        lower, upper = estimate - Z95 * se, estimate + Z95 * se
        p = torch.special.erfc((estimate / se).nan_to_num(0).abs() / math.sqrt(2))
        rows = zip(
            (*GROUPS, "difference"), torch.stack([estimate, se, lower, upper, p], 1).tolist(), strict=True
        )
        effects += [Effect(scale.name, label, *figures) for label, figures in rows]
    arms = [
        Arm(
            GROUPS[g],
            value,
            int(rows.sum()),
            int(data.event[rows].sum()),
            curves[g, value].curve if exact else _fitted_curve(data.rows(rows), fit),
        )
        for (g, value), rows in cells.items()
    ]
    return Validation(name, horizon, groups, effects, arms, model_free)


def _horizon(given: float | None, times: list[Tensor]) -> float:
    """By default, about the last time at which a tenth of every arm is still followed."""
    last = min(float(part.max()) for part in times)
    if given is None:
        tenth = min(float(part.sort().values[int(0.9 * len(part))]) for part in times)
        return min(float(f"{tenth:.2g}"), last)
    if given > last:
        raise InputError(
            f"horizon is {given:g}, but one group's follow-up ends at {last:g}. Pass at most that."
        )
    return given


def _with_difference(both: Tensor) -> Tensor:
    return torch.cat([both, both[1:] - both[:1]])


def _from_model(
    data: SurvivalData, fit: Result, strata: Tensor, values: list[float], scale: Scale
) -> tuple[Tensor, Tensor]:
    """The model's change, averaged over each group's members."""
    change, slopes = linearised(fit, scale, values[1] * strata, values[0] * strata, data.x, data.w[:, :0])
    shares = strata.T * data.row_weight
    shares = _with_difference(shares / shares.sum(1, keepdim=True))
    return shares @ change, standard_error(fit, shares @ slopes)


def _from_curves(
    data: SurvivalData,
    cells: dict[tuple[int, float], Tensor],
    curves: dict[tuple[int, float], KaplanMeier],
    scale: Scale,
) -> tuple[Tensor, Tensor]:
    """The difference between each group's two arms, with the infinitesimal jackknife's error."""
    estimate, influence = data.time.new_zeros(2), data.time.new_zeros(2, len(data.time))
    for sign, (cell, rows) in zip((-1, 1, -1, 1), cells.items(), strict=True):
        value, own = curves[cell].at(scale.horizon, scale.name)
        estimate[cell[0]] += sign * value
        influence[cell[0], rows] = sign * own
    return _with_difference(estimate), cluster_sums(_with_difference(influence), data.cluster).norm(dim=1)


def _fitted_curve(data: SurvivalData, fit: Result) -> Curve:
    time = torch.linspace(0, 1, _POINTS, dtype=data.time.dtype, device=data.time.device) * data.time.max()
    found, shares = predictive(fit, data.z, data.x, data.w[:, :0]), data.row_weight / data.row_weight.sum()
    return Curve(time, torch.stack([found.log_survival_to(at[None]).exp() @ shares for at in time]))
