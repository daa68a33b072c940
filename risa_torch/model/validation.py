"""Effects within groups that were predicted without sight of their members' outcomes."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from risa_torch.data.covariance import transform
from risa_torch.effects import cautions
from risa_torch.effects.arms import Comparison
from risa_torch.effects.contrasts import Contrasts
from risa_torch.effects.overlap import Allocation, Overlap
from risa_torch.effects.pooling import Pooling
from risa_torch.effects.splits import QUARTERS, Splits
from risa_torch.errors import InputError
from risa_torch.fusion.admm import Tick
from risa_torch.model.average import ABSOLUTE_SCALES, arms_of
from risa_torch.model.effects_by_model import changes, effects_by_subgroup, some_rows
from risa_torch.model.estimates import Arm, Effect, Estimates, as_table
from risa_torch.model.exposure import assigned
from risa_torch.model.fits import AnyFit
from risa_torch.model.predicted_effects import SCALES, Scale
from risa_torch.model.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

GROUPS = ("lower", "higher")  # the time ratio that a group was predicted to have
_LEAST_EVENTS = 12
_LEAST_SHARE = 0.05  # of the subjects, in a quarter that is shown; a marker of few values leaves some empty


@dataclass(frozen=True)
class Calibration:
    """The subjects whose time ratio was predicted to lie in one quarter."""

    predicted: float  # the mean of their effects in the fitted model
    observed: Effect  # doubly robust; its group is the quarter, from 1 for the lowest


@dataclass(frozen=True)
class Validation:
    """The result of ``validate``.

    Attributes:
        effect_of, horizon, model_free, warnings: As in ``AverageEffect``.
        share_higher: ``(n,)``: the fraction of the splits that put a subject in the higher group. It is NaN
            for a subject with no group, as in a further arm or outside the arms' overlap.
        assigned: ``(n,)``: 1 if most splits did, 0 if not, and −1 for a subject with no group.
        effects: The rows of ``table``, as a list.
        arms: Each group's adjusted survival curves. It is empty unless the treatment has two values.
        calibration: For each quarter of the predicted time ratio, on the scales ``"survival"`` and
            ``"rmst"``: the fitted model's mean effect as ``predicted``, and the doubly robust one as
            ``observed``.
    """

    effect_of: str
    horizon: float
    assigned: Tensor
    share_higher: Tensor
    effects: list[Effect]
    arms: list[Arm]
    model_free: bool
    calibration: list[Calibration]
    warnings: dict[str, str]

    @property
    def p_value(self) -> float:
        """The two-sided p-value for equal time ratios in the two groups."""
        return next(row.p for row in self.effects if (row.scale, row.group) == ("log_time", "difference"))

    @property
    def table(self) -> "pd.DataFrame":
        """A DataFrame of the effects by scale and group, with the columns of ``AverageEffect.table``.

        The groups are ``"lower"``, ``"higher"`` and their ``"difference"``. The scale ``"log_time"`` holds
        log time ratios.
        """
        return as_table(self.effects)


def _too_few_events(comparison: Comparison) -> InputError:
    return InputError(
        f"There are too few events to estimate the effect of {comparison.name!r} in two groups. Validation "
        "needs events at two or more of its values in both: use more data."
    )


def validated(
    study: Allocation, horizon: float, default_horizon: float, folds: int, fit: AnyFit, settings: Settings
) -> tuple[Validation, Comparison]:
    """Pool many splits, whose markers are learnt on the scale of the time ratio, as the model's is.

    The time ratio covers the follow-up until the default horizon. So neither the groups nor the p-value
    depend on the horizon that was asked for, unless that calls for a model. Also returns whom it compared.
    """
    said = cautions.about_the_overlap(overlap := Overlap.of(study), study.comparison)
    if not overlap.kept.any():
        raise InputError(f"Nothing can be validated. {said['no_overlap']}")
    study = study if overlap.kept.all() else study.among(overlap.kept)
    comparison = study.comparison
    if comparison.data.event.sum() < _LEAST_EVENTS:
        raise _too_few_events(comparison)
    horizons = {"log_time": default_horizon} | dict.fromkeys(ABSOLUTE_SCALES, horizon)
    if obstacle := comparison.obstacle(horizon) or comparison.obstacle(horizons["log_time"]):
        found = _by_model(comparison, horizon, folds, settings, study.tick)
        return replace(found, warnings=said | cautions.model_based(obstacle)), comparison
    comparison = (study := study.under_way()).comparison
    models = {until: study.models(until) for until in dict.fromkeys(horizons.values())}
    contrasts = {until: Contrasts.of(found, curves=True) for until, found in models.items()}
    data, order, unit = models[horizon].data, models[horizon].order, models[horizon].unit
    gains = contrasts[horizons["log_time"]].on("log_time").residuals
    splits = Splits.of(gains, data.w, data.row_weight, unit, folds, settings.generator())
    pooling, effects = Pooling(splits, data), []
    groups = [pooling.group(member) for member in (~splits.higher, splits.higher)]
    for scale in SCALES:
        lower, higher = (pooling.effect(group, contrasts[horizons[scale]], scale) for group in groups)
        estimates = Estimates.of([pooling.whole(one) for one in (lower, higher, higher.less(lower))])
        effects += estimates.rows(Scale.of(scale, horizon), [*GROUPS, "difference"])
        study.tick(1)
    usual, arms = (groups[1].membership > 0.5).long(), []
    for g, (name, group) in enumerate(zip(GROUPS, groups, strict=True)):
        means = [scores.curves @ group.shares for scores in contrasts[max(models)].scores]
        arms += arms_of(name, usual == g, means, comparison.values, models[max(models)])
    is_comparable = comparison.stands_alone and not comparison.late_start(horizon)
    calibration = _calibration(comparison, fit, contrasts[horizon], pooling) if is_comparable else []
    said |= cautions.about_the_scores(models[horizon], comparison)
    usual, share = (values[order.argsort()] for values in (usual, groups[1].membership))
    return Validation(
        comparison.name, horizon, usual, share, effects, arms, True, calibration, said
    ), comparison


def for_given_rows(found: Validation, comparison: Comparison, place: Tensor, given: Comparison) -> Validation:
    """Restate a validation of merged rows, among which each given row has this ``place``."""

    def for_all(values: Tensor, absent: float) -> Tensor:
        return values.new_full(place.shape, absent).index_put((comparison.rows,), values)[place]

    groups, arms = for_all(found.assigned, -1), []
    for arm in found.arms:
        rows = (groups[given.rows] == GROUPS.index(arm.group)) & given.arms[given.values.index(arm.z)]
        arms.append(replace(arm, n_subjects=int(rows.sum()), n_events=int(given.data.event[rows].sum())))
    return replace(found, assigned=groups, share_higher=for_all(found.share_higher, torch.nan), arms=arms)


def _calibration(
    comparison: Comparison, fit: AnyFit, contrasts: Contrasts, pooling: Pooling
) -> list[Calibration]:
    models = contrasts.models
    quarters = {k + 1: pooling.group(pooling.splits.quarter == k) for k in range(QUARTERS)}
    quarters = {k: group for k, group in quarters.items() if group.membership.mean() >= _LEAST_SHARE}
    some, found = some_rows(models.data), []
    for scale in (Scale(name, float(models.table.edges[-1])) for name in ABSOLUTE_SCALES):
        predicted = changes(comparison, models.order[some], fit, scale)
        pooled = [pooling.whole(pooling.effect(group, contrasts, scale.name)) for group in quarters.values()]
        observed = Estimates.of(pooled).rows(scale, list(quarters))
        for group, effect in zip(quarters.values(), observed, strict=True):
            shares = group.shares[some]
            found.append(Calibration(float(shares @ predicted / shares.sum()), effect))
    return found


def _by_model(
    comparison: Comparison, horizon: float, folds: int, settings: Settings, tick: Tick
) -> Validation:
    """One split, and one model of the subjects who get a group in it."""
    groups = assigned(comparison.data, comparison.column, folds, settings, tick)
    part, group = comparison.among(groups >= 0), groups[groups >= 0]
    if (found := effects_by_subgroup(part, torch.stack([1 - group, group], 1).double(), settings)) is None:
        raise _too_few_events(comparison)
    combinations, effects = part.data.time.new_tensor([[1, 0], [0, 1], [-1, 1]]), []
    for scale in (Scale.of(name, horizon) for name in SCALES):
        estimate, covariance, freedom, _ = found.on(scale)
        estimates = Estimates(combinations @ estimate, transform(combinations, covariance), freedom)
        effects += estimates.rows(scale, [*GROUPS, "difference"])
    arms = [
        Arm(name, value, int(rows.sum()), int(part.data.event[rows].sum()), found.curve(g, value, horizon))
        for g, name in enumerate(GROUPS if part.treated is not None else ())
        for value, arm in zip(part.values, part.arms, strict=True)
        for rows in [arm & (group == g)]
    ]
    share = torch.where(groups < 0, torch.nan, groups.double())
    return Validation(comparison.name, horizon, groups, share, effects, arms, False, [], {})
