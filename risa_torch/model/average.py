"""A treatment's average effect, overall and within subgroups, doubly robust where the design allows."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from risa_torch.causal import cautions
from risa_torch.causal.arms import Comparison
from risa_torch.causal.contrasts import Contrasts, covariance
from risa_torch.causal.scores import Models
from risa_torch.errors import InputError
from risa_torch.model.by_model import effects_by_stratum, mean_change
from risa_torch.model.effects import Scale
from risa_torch.model.estimates import Arm, Curve, Effect, as_table, with_limits
from risa_torch.model.incidence import mean_incidence_change
from risa_torch.model.subgroups import Subgroups
from risa_torch.selection.result import Result
from risa_torch.selection.settings import Settings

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


@dataclass(frozen=True)
class Interaction:
    """Wald's test that the effect on one scale is the same at all the levels of a covariate."""

    scale: str
    covariate: str
    statistic: float
    df: int
    p: float


@dataclass(frozen=True)
class AverageEffect:
    """The result of ``average_effect``.

    The effect is from the treatment's lower value to its higher. For a number with more than two values, such
    as a dose, it is the effect of one unit about the mean. The scales are ``"survival"`` at the horizon,
    ``"rmst"``, the mean time up to it, and under competing events ``"incidence"``. An effect is undetermined,
    with an infinite standard error, in a group where an arm has no event by the horizon or lies within one
    cluster.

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
        levels: Each subgroup's ``n_subjects`` and ``n_events``.
        tests: The rows of ``interactions``, as a list.
        warnings: A sentence for each warning's code.
    """

    effect_of: str
    horizon: float
    model_free: bool
    effects: list[Effect]
    fitted: list[Effect]
    arms: list[Arm]
    levels: list[Level]
    tests: list[Interaction]
    warnings: dict[str, str]
    incidence_arms: list[Arm] = field(default_factory=list)

    @property
    def table(self) -> "pd.DataFrame":
        """A DataFrame of ``estimate``, ``se``, ``lower``, ``upper`` (95%) and ``p``, by scale and group.

        The groups are ``"all"`` and each level of ``by``. With several covariates they read like
        ``"sex = F"``. The effect for all does not depend on ``by``.
        """
        return as_table(self.effects)

    @property
    def interactions(self) -> "pd.DataFrame":
        """A DataFrame of Wald tests that a covariate's levels have the same effect, by scale and covariate.

        Its columns are ``statistic``, ``df`` and ``p``. They are not adjusted for the number of covariates.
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


class Estimates(NamedTuple):
    """On one scale, for G groups. One that cannot be determined is NaN."""

    values: Tensor  # (G,)
    covariance: Tensor  # (G, G)


def average_effect(
    comparison: Comparison,
    horizon: float,
    by: list[Subgroups],
    propensity: Tensor | None,
    randomised: bool,
    fit: Result,
    settings: Settings,
) -> AverageEffect:
    """The effect for all never depends on ``by``, whose covariates only the subgroups adjust for."""
    scales, data = [Scale(name, horizon) for name in ABSOLUTE_SCALES], comparison.data
    further = [] if data.competing is None else [Scale(INCIDENCE, horizon)]
    fitted = []
    if comparison.stands_alone:
        fitted = [mean_change(comparison, fit, scale) for scale in scales]
        fitted += [mean_incidence_change(comparison, fit, scale) for scale in further]
    arms: dict[bool, list[Arm]] = {False: [], True: []}  # by whether their curves are of 1 − incidence
    if obstacle := comparison.obstacle(horizon):
        if not fitted:
            raise InputError(
                f"No average effect can be given: {obstacle}, and the model's would have to change the other "
                f"columns of z that go with {comparison.name}. Fit with the treatment alone in z."
            )
        overall, fitted, said = fitted, [], cautions.model_based(obstacle)
        by_level = [
            _by_model(comparison, one, scales, settings) + [_unknown(one, data.time) for _ in further]
            for one in by
        ]
    else:

        def learn(incidence: bool, *more: Tensor) -> Models:
            covariates, generator = torch.cat([comparison.covariates, *more], 1), settings.generator()
            return Models.of(
                comparison, covariates, horizon, propensity, randomised, generator, incidence=incidence
            )

        if comparison.late_start(horizon):  # the model's effect counts from time 0
            fitted = []
        overall, by_level, said = [], [[] for _ in by], {}
        for some in filter(None, (scales, further)):  # The incidence has scores of its own.
            incidence = some is further
            for_all, arms[incidence] = _overall(models := learn(incidence), comparison, some)
            overall += for_all
            models = learn(incidence, *(one.member.T.double() for one in by)) if by else models
            for one, found in zip(by, by_level, strict=True):
                found += _by_scores(models, one.member[:, models.order], some)
            masks = {
                one.in_words(level): rows[models.order]
                for one in by
                for level, rows in zip(one.levels, one.member, strict=True)
            }
            said = cautions.about_the_scores(models, comparison, masks) | said

    plain = len(by) == 1 and ALL not in by[0].levels
    levels = [
        Level(
            level if plain else one.in_words(level),
            one.covariate,
            one.in_words(level),
            int(rows.sum()),
            int(data.event[rows].sum()),
        )
        for one in by
        for level, rows in zip(one.levels, one.member, strict=True)
    ]
    effects, tests = [], []
    for j, scale in enumerate(scales + further):
        effects.append(overall[j])
        for one, found in zip(by, by_level, strict=True):
            groups = [level.group for level in levels if level.covariate == one.covariate]
            effects += with_limits(scale, groups, found[j].values, found[j].covariance.diagonal().sqrt())
            tests.append(_interaction(scale, one.covariate, found[j]))
    return AverageEffect(
        comparison.name, horizon, not obstacle, effects, fitted, arms[False], levels, tests, said, arms[True]
    )


def _overall(models: Models, comparison: Comparison, scales: list[Scale]) -> tuple[list[Effect], list[Arm]]:
    data, contrasts = models.data, Contrasts.of(models)
    shares, effects = data.row_weight / data.row_weight.sum(), []
    for scale in scales:
        estimate, residuals = contrasts.on(scale.name, shares)
        se = covariance((shares * residuals)[None], data.cluster)[0].sqrt()
        effects += with_limits(scale, [ALL], estimate[None], se)
    return effects, arms_of(ALL, torch.ones_like(data.event), shares, comparison.values, contrasts)


def arms_of(
    group: str, member: Tensor, shares: Tensor, values: tuple[float, float], contrasts: Contrasts
) -> list[Arm]:
    """A group's two arms: the counts among each ``member``, and the curves under the subjects' ``shares``."""
    models, arms = contrasts.models, []
    for arm, value in enumerate(values):
        rows = member & (models.treated == bool(arm))
        curve = Curve.of_scores(models.table.edges, contrasts.scores[arm], shares)
        arms.append(Arm(group, value, int(rows.sum()), int(models.data.event[rows].sum()), curve))
    return arms


def _by_scores(models: Models, member: Tensor, scales: list[Scale]) -> list[Estimates]:
    """Each level has scores of its own, which fit its own allocation and follow-up."""
    data = models.data
    values = data.time.new_zeros(len(scales), len(member))
    influences = data.time.new_zeros(len(scales), *member.shape)
    for g, rows in enumerate(member):
        contrasts, shares = Contrasts.of(models, rows), data.row_weight[rows] / data.row_weight[rows].sum()
        for j, scale in enumerate(scales):
            values[j, g], residuals = contrasts.on(scale.name, shares)
            influences[j, g, rows] = shares * residuals
    return [
        Estimates(own, covariance(parts, data.cluster)) for own, parts in zip(values, influences, strict=True)
    ]


def _by_model(
    comparison: Comparison, by: Subgroups, scales: list[Scale], settings: Settings
) -> list[Estimates]:
    found = effects_by_stratum(comparison, by.member.T.double(), settings)
    if found is None:
        raise InputError(
            f"A level of {by.covariate} has too few events to estimate its effect. Merge some levels."
        )
    return [Estimates(*found.on(scale)) for scale in scales]


def _unknown(by: Subgroups, like: Tensor) -> Estimates:
    """The model of the strata has no competing event."""
    values = like.new_full((len(by.levels),), torch.nan)
    return Estimates(values, values.diag())


def _interaction(scale: Scale, covariate: str, found: Estimates) -> Interaction:
    """Levels whose effect cannot be determined are left out."""
    variances = found.covariance.diagonal()
    known = (found.values.isfinite() & variances.isfinite() & (variances > 0)).nonzero()[:, 0]
    if len(known) < 2:
        return Interaction(scale.name, covariate, torch.nan, 0, torch.nan)
    gaps, spread = found.values[known].diff(), found.covariance[known][:, known].diff(dim=0).diff(dim=1)
    statistic = gaps @ torch.linalg.pinv(spread, hermitian=True) @ gaps
    p = torch.special.gammaincc(statistic.new_tensor(len(gaps) / 2), statistic / 2)
    return Interaction(scale.name, covariate, float(statistic), len(gaps), float(p))
