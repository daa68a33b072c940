"""A treatment's average effect, overall and within subgroups, doubly robust where the design allows."""

import itertools
import math
from collections.abc import Hashable
from dataclasses import astuple, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from risa_torch.effects import cautions
from risa_torch.effects.arms import Comparison
from risa_torch.effects.contrasts import Contrasts
from risa_torch.effects.eventless import ratio_bounds
from risa_torch.effects.multiplicity import LevelEffects, holm, shrunk
from risa_torch.effects.overlap import Allocation, Overlap
from risa_torch.effects.scores import WorkingModels
from risa_torch.effects.subgroups import Subgroups
from risa_torch.errors import InputError
from risa_torch.model.competing import mean_incidence_change
from risa_torch.model.effects_by_model import effects_by_subgroup, freedom_of, mean_change
from risa_torch.model.estimates import Arm, Curve, Effect, Estimates, as_table
from risa_torch.model.fits import AnyFit
from risa_torch.model.predicted_effects import Scale
from risa_torch.model.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

ALL = "all"
ABSOLUTE_SCALES = ("survival", "rmst")
INCIDENCE = "incidence"  # the further scale under competing events


@dataclass(frozen=True)
class Level:
    """One subgroup."""

    group: Hashable  # its label in the table
    covariate: str
    words: str
    n_subjects: int
    n_events: int
    subjects_by_arm: list[int]  # the reference arm's first
    events_by_arm: list[int]


@dataclass(frozen=True)
class ShrunkEffect(Effect):
    """With the estimate that allows for chance among the subgroups. For all subjects it is the same."""

    shrunk: float
    shrunk_lower: float
    shrunk_upper: float


@dataclass(frozen=True)
class Interaction:
    """Wald's test that the effect on one scale is the same at all the levels of a covariate."""

    scale: str
    covariate: str
    statistic: float
    df: int
    p: float
    p_adjusted: float = math.nan


@dataclass(frozen=True)
class AverageEffect:
    """The result of ``average_effect``.

    The effect is from the treatment's lower value to its higher. For a number with more than two values, such
    as a dose, it is the effect of one unit about the mean. The scales are ``"survival"`` at the horizon,
    ``"rmst"``, the mean time up to it, and under competing events ``"incidence"``. An effect is undetermined,
    with an infinite standard error, in a group that has no event by the horizon or where an arm lies within
    one cluster, and wherever the arms do not overlap.

    Attributes:
        effect_of: The name of the treatment's column.
        horizon: The time at which the arms are compared.
        model_free: True if the estimates are doubly robust, and False if they come from a parametric model.
        effects: The rows of ``table``, as a list.
        fitted: The fitted model's own effects for all subjects, for comparison. It is empty if ``z`` has
            interactions with the treatment, or under the warning ``late_start``.
        arms: Each arm's ``n_subjects`` and ``n_events``, and the survival ``curve`` that all the subjects
            would have under it. It is empty unless the estimates are doubly robust.
        incidence_arms: The same for 1 − the cumulative incidence.
        levels: Each subgroup's ``n_subjects`` and ``n_events``, and ``subjects_by_arm`` and
            ``events_by_arm``, with the reference arm first.
        tests: The rows of ``interactions``, as a list.
        warnings: A sentence for each warning's code.
        separated_by: The covariates in which the arms do not overlap, if there are any.
        unadjusted: In that case, the same comparison without covariates, as another ``AverageEffect``.
        ratio_bounds: If an arm has no event at all, the time ratio has no estimate. These are then its
            one-sided 95% limits, of which one is 0 or infinite. Otherwise this is None.
    """

    effect_of: str
    horizon: float
    model_free: bool
    effects: list[ShrunkEffect]
    fitted: list[Effect]
    arms: list[Arm]
    levels: list[Level]
    tests: list[Interaction]
    warnings: dict[str, str]
    incidence_arms: list[Arm] = field(default_factory=list)
    separated_by: list[str] = field(default_factory=list)
    unadjusted: "AverageEffect | None" = None
    ratio_bounds: tuple[float, float] | None = None

    @property
    def table(self) -> "pd.DataFrame":
        """A DataFrame of ``estimate``, ``se``, ``lower``, ``upper`` (95%) and ``p``, by scale and group.

        The groups are ``"all"`` and each level of ``by``. With several covariates they read like
        ``"sex = F"``. The effect for all does not depend on ``by``.

        ``shrunk``, ``shrunk_lower`` and ``shrunk_upper`` draw each level towards the effect for all, by as
        much as chance explains their difference. They depend on the other covariates of ``by``.
        """
        return as_table(self.effects)

    @property
    def interactions(self) -> "pd.DataFrame":
        """A DataFrame of Wald tests that a covariate's levels have the same effect, by scale and covariate.

        Its columns are ``statistic``, ``df``, ``p`` and ``p_adjusted``, which is Holm's adjustment for the
        number of covariates on that scale.
        """
        import pandas as pd

        columns = list(Interaction.__annotations__)
        return pd.DataFrame(map(vars, self.tests), columns=columns).set_index(columns[:2])

    @property
    def disagrees(self) -> bool:
        """Whether the fitted model's effect is outside the 95% limits, and off by more than a tenth."""
        overall = {row.scale: row for row in self.effects if row.group == ALL}
        return any(
            (model.estimate < own.lower or model.estimate > own.upper)
            and abs(model.estimate - own.estimate) > 0.1 * abs(own.estimate)
            for model in self.fitted
            for own in [overall[model.scale]]
        )


def average_effect(
    study: Allocation, horizon: float, by: list[Subgroups], fit: AnyFit, settings: Settings
) -> AverageEffect:
    """Each covariate of ``by`` has models of its own, so no effect depends on which others are asked for."""
    comparison, overlap = study.comparison, Overlap.of(study)
    names = [*ABSOLUTE_SCALES, *([] if comparison.data.competing is None else [INCIDENCE])]
    scales, said = [Scale(name, horizon) for name in names], cautions.about_the_overlap(overlap, comparison)
    if not overlap.kept.any():
        overall = [Estimates.unknown(1).rows(scale)[0] for scale in scales]
        by_level = [[Estimates.unknown(len(one.levels))] * len(scales) for one in by]
        return replace(
            _gathered(comparison, scales, by, overall, by_level, 0),
            warnings=said,
            separated_by=overlap.deciding,
            unadjusted=None if comparison.obstacle(horizon) else _by_scores(study.unadjusted(), scales, by),
        )
    if not overlap.kept.all():
        study, by = study.among(overlap.kept), [one.among(overlap.kept) for one in by]
        comparison = study.comparison
    if obstacle := comparison.obstacle(horizon):
        found = _by_model(comparison, scales, by, obstacle, fit, settings)
        return replace(found, model_free=False, warnings=said | cautions.model_based(obstacle))
    found, bounds = _by_scores(study, scales, by), ratio_bounds(comparison, fit.estimate.beta)
    # The model's effect counts from time 0.
    is_comparable = comparison.stands_alone and not bounds and "late_start" not in found.warnings
    is_comparable &= not fit.inputs.changing_columns
    fitted = _fitted(comparison, scales, fit) if is_comparable else []
    return replace(found, fitted=fitted, warnings=said | found.warnings, ratio_bounds=bounds)


def levels_of(by: list[Subgroups], comparison: Comparison) -> list[Level]:
    plain, levels, arms = len(by) == 1 and ALL not in by[0].levels, [], torch.stack(comparison.arms)
    for one in by:
        for level, rows in zip(one.levels, one.member, strict=True):
            words = one.in_words(level)
            subjects, events = ((arms & own).sum(1).tolist() for own in (rows, rows & comparison.data.event))
            total = sum(subjects)
            if (subject := comparison.data.subject) is not None:  # who may be in both arms in turn
                total, *subjects = (len(subject[own].unique_consecutive()) for own in (rows, *arms & rows))
            counts = total, sum(events), subjects, events
            levels.append(Level(level if plain else words, one.covariate, words, *counts))
    return levels


def _gathered(
    comparison: Comparison,
    scales: list[Scale],
    by: list[Subgroups],
    overall: list[Effect],
    by_level: list[list[Estimates]],
    freedom: float,
) -> AverageEffect:
    """From each scale's effect for all, with its degrees of freedom, and those by covariate and scale."""
    levels, effects, tests = levels_of(by, comparison), [], []
    sizes = [comparison.data.row_weight @ one.member.T.to(comparison.data.time) for one in by]
    for j, (scale, whole) in enumerate(zip(scales, overall, strict=True)):
        found, most = [own[j] for own in by_level], scale.horizon if scale.name == "rmst" else 1
        effects.append(
            ShrunkEffect(
                **vars(whole), shrunk=whole.estimate, shrunk_lower=whole.lower, shrunk_upper=whole.upper
            )
        )
        for one, own, drawn in zip(by, found, shrunk([*map(_level_effects, found, sizes)]), strict=True):
            rows = own.rows(scale, [row.group for row in levels if row.covariate == one.covariate])
            pairs = zip(rows, drawn.clip(-most, most).tolist(), strict=True)
            effects += [ShrunkEffect(*astuple(row), *figures) for row, figures in pairs]
        tests += interactions(scale.name, by, found, freedom)
    return AverageEffect(comparison.name, scales[0].horizon, True, effects, [], [], levels, tests, {})


def _level_effects(found: Estimates, sizes: Tensor) -> LevelEffects:
    """On the host, with errors that are enlarged as Student's t enlarges the limits."""
    from scipy import special

    values, covariance, freedom, weights = (
        torch.as_tensor(part, device="cpu").double().numpy() for part in (*found[:3], sizes)
    )
    factors = special.stdtrit(freedom.clip(max=1e9), 0.975) / special.ndtri(0.975)
    return LevelEffects(values, (covariance * factors).T * factors, weights)


def _by_scores(given: Allocation, scales: list[Scale], by: list[Subgroups]) -> AverageEffect:
    """The incidence has scores of its own. So has each level, which fit its allocation and follow-up."""
    study, horizon, overall = given.under_way(), scales[0].horizon, []
    parts: dict[str, Any] = {}
    members = [one.member[:, torch.isin(given.comparison.rows, study.comparison.rows)] for one in by]
    by_level: list[list[Estimates]] = [[] for _ in by]
    for incidence, group in itertools.groupby(scales, lambda scale: scale.name == INCIDENCE):
        some, contrasts = list(group), Contrasts.of(models := study.models(horizon, incidence=incidence))
        for scale in some:
            overall += Estimates.of([contrast := contrasts.on(scale.name)]).rows(scale)
        everyone, means = torch.ones_like(models.treated), [scores.mean for scores in contrasts.scores]
        arms = arms_of(ALL, everyone, means, study.comparison.values, models)
        if incidence:
            parts["incidence_arms"] = arms
        else:
            parts |= {"arms": arms, "warnings": cautions.about_the_scores(models, study.comparison)}
        for member, own in zip(members, by_level, strict=True):
            models = study.models(horizon, incidence=incidence, levels=member)
            levels = [Contrasts.of(models, rows.nonzero()[:, 0]) for rows in member[:, models.order]]
            own += [Estimates.of([level.on(scale.name) for level in levels]) for scale in some]
    return replace(
        _gathered(given.comparison, scales, by, overall, by_level, float(contrast.freedom)), **parts
    )


def arms_of(
    group: str, member: Tensor, means: list[Tensor], values: tuple[float, float], models: WorkingModels
) -> list[Arm]:
    """A group's two arms: the counts among each ``member``, and the ``means`` of the scores."""
    arms = []
    for arm, value in enumerate(values):
        rows = member & (models.treated == bool(arm))
        curve = Curve.of_scores(models.table.edges, means[arm])
        arms.append(Arm(group, value, int(rows.sum()), int(models.data.event[rows].sum()), curve))
    return arms


def _fitted(comparison: Comparison, scales: list[Scale], fit: AnyFit) -> list[Effect]:
    return [
        (mean_incidence_change if scale.name == INCIDENCE else mean_change)(comparison, fit, scale)
        for scale in scales
    ]


def _by_model(
    comparison: Comparison,
    scales: list[Scale],
    by: list[Subgroups],
    obstacle: str,
    fit: AnyFit,
    settings: Settings,
) -> AverageEffect:
    if not comparison.stands_alone:
        raise InputError(
            f"No average effect can be given: {obstacle}, and the model's would have to change the other "
            f"columns of z that go with {comparison.name}. Fit with the treatment alone in z."
        )
    if fit.inputs.changing_columns:
        raise InputError(
            f"No average effect can be given: {obstacle}, and the model's would need the later values of the "
            "covariates that change. Use hazard_ratio, or compare two arms at a horizon that both reach."
        )
    if "misfit" in fit.diagnostics.warnings:
        raise InputError(
            f"No average effect can be given: {obstacle}, and the model does not fit the data. Compare two "
            "arms at a horizon that both reach, or see the fit's warning for a better model."
        )
    by_level = []
    for one in by:
        if (found := effects_by_subgroup(comparison, one.member.T.double(), settings)) is None:
            raise InputError(
                f"A level of {one.covariate} has too few events to estimate its effect. Merge some levels."
            )
        unknown = Estimates.unknown(len(one.levels))  # The model of the levels has no competing event.
        by_level.append([unknown if scale.name == INCIDENCE else found.on(scale) for scale in scales])
    return _gathered(comparison, scales, by, _fitted(comparison, scales, fit), by_level, freedom_of(fit))


def interactions(
    scale: str, by: list[Subgroups], found: list[Estimates], freedom: float
) -> list[Interaction]:
    """The test of each covariate, from the estimates at its levels."""
    tests = [_interaction(scale, one.covariate, own, freedom) for one, own in zip(by, found, strict=True)]
    return [replace(test, p_adjusted=p) for test, p in zip(tests, holm([t.p for t in tests]), strict=True)]


def _interaction(scale: str, covariate: str, found: Estimates, freedom: float) -> Interaction:
    """Wald's statistic, referred to Hotelling's T². Levels whose effect cannot be determined are left out."""
    from scipy import special

    variances = found.covariance.diagonal()
    known = (found.values.isfinite() & variances.isfinite() & (variances > 0)).nonzero()[:, 0]
    if not 0 < (count := len(known) - 1) <= freedom:
        return Interaction(scale, covariate, torch.nan, 0, torch.nan)
    gaps, spread = found.values[known].diff(), found.covariance[known][:, known].diff(dim=0).diff(dim=1)
    statistic, left = float(gaps @ torch.linalg.pinv(spread, hermitian=True) @ gaps), freedom - count + 1
    p = special.fdtrc(count, left, statistic * left / (count * freedom))
    return Interaction(scale, covariate, statistic, count, float(p))
