"""A treatment's hazard ratio by Cox regression, overall and within subgroups, with the usual tests."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.effects.arms import Comparison
from risa_torch.effects.subgroups import Subgroups
from risa_torch.errors import InputError
from risa_torch.model.average import ALL, Interaction, Level, interactions, levels_of
from risa_torch.model.estimates import Estimates
from risa_torch.search.cox import Cox, RiskSets, Score, in_risk_order, log_rank

if TYPE_CHECKING:
    import pandas as pd

_EVENTS_PER_COLUMN = 5
_FEW_CLUSTERS = 50  # with fewer, the usual robust limits are too short


@dataclass(frozen=True)
class Ratio:
    """In one group, with 95% limits."""

    group: Hashable
    estimate: float
    lower: float
    upper: float
    p: float


@dataclass(frozen=True)
class ScoreTest:
    """On one degree of freedom."""

    statistic: float
    p: float


@dataclass(frozen=True)
class HazardRatio:
    """The result of ``hazard_ratio``.

    The ratio is of the treatment's higher value to its lower, or for one unit of a dose. One that the data
    cannot determine, as when an arm has no event, is NaN with limits of 0 and infinity.

    Attributes:
        effect_of: The name of the treatment's column.
        ratios: The rows of ``table``, as a list. The first is for all subjects.
        log_rank: The ``statistic`` and ``p`` of the log-rank test, within any strata and not adjusted for
            ``x``. For a dose it is the test for trend.
        proportional_hazards: The ``statistic`` and ``p`` of the test that the ratio does not change with the
            rank of time. If it does, the estimate is an average that depends on the length of follow-up.
        levels: Each subgroup's ``n_subjects`` and ``n_events``.
        tests: The rows of ``interactions``, as a list.
        further_adjusted: The ratio for all subjects, adjusted for the model's ``adjusted_for_`` too; or None
            if that is empty.
    """

    effect_of: str
    ratios: list[Ratio]
    log_rank: ScoreTest
    proportional_hazards: ScoreTest
    levels: list[Level]
    tests: list[Interaction]
    further_adjusted: Ratio | None

    @property
    def table(self) -> "pd.DataFrame":
        """A DataFrame of ``estimate``, ``lower``, ``upper`` (95%) and ``p``, by group.

        The groups are ``"all"`` and each level of ``by``, which has a regression of its own. With under
        five events for each column, it shares the covariates' slopes with the whole.
        """
        import pandas as pd

        return pd.DataFrame(map(vars, self.ratios)).set_index("group")

    @property
    def interactions(self) -> "pd.DataFrame":
        """A DataFrame of Wald tests that a covariate's levels agree, with ``AverageEffect``'s columns."""
        import pandas as pd

        columns = ["covariate", "statistic", "df", "p", "p_adjusted"]
        return pd.DataFrame(map(vars, self.tests), columns=columns).set_index("covariate")


def hazard_ratio(comparison: Comparison, by: list[Subgroups]) -> HazardRatio:
    data = comparison.data.with_given_x()
    if data.lower is not None and (data.lower < data.time).any():
        raise InputError(
            "Cox regression needs the order of the events, and some are known only to intervals. Use the "
            "model's own ratios, or average_effect."
        )
    if not data.event.any():
        raise InputError(f"Neither arm of {comparison.name} has an event, so there is no hazard ratio.")
    treatment = data.z[:, comparison.column] if comparison.treated is None else comparison.treated
    data = data.rows(order := in_risk_order(data.time, data.strata))
    columns = torch.cat([treatment[None, order].to(data.z), data.z.T[~comparison.tied_columns], data.x.T])
    sets, robust = _risk_sets(data, slice(None)), data.cluster is not None or data.case_weights is not None
    whole = Cox.of(sets, columns)
    overall = _estimates(data, [(whole, slice(None))])
    ratios, levels, by_level = _ratios(overall, [ALL]), levels_of(by, comparison), []
    for one in by:
        rows = (member[order].nonzero()[:, 0] for member in one.member)
        found = _estimates(data, [(_among(data, own, columns, whole), own) for own in rows])
        ratios += _ratios(found, [level.group for level in levels if level.covariate == one.covariate])
        by_level.append(found)
    tests = interactions("hazard", by, by_level, float(torch.as_tensor(overall.freedom, device="cpu")))
    trend = whole.trend(data.cluster, robust=robust) if whole.is_determined else Score(0, 0)
    rank = log_rank(sets, columns[0], data.cluster, robust=robust)
    further = None
    if data.terms is not None:
        with_terms = Cox.of(sets, torch.cat([columns, data.terms.T.to(columns)]))
        [further] = _ratios(_estimates(data, [(with_terms, slice(None))]), [ALL])
    return HazardRatio(comparison.name, ratios, _test(rank), _test(trend), levels, tests, further)


def _among(data: SurvivalData, rows: Tensor, columns: Tensor, whole: Cox) -> Cox | None:
    """With too few events for slopes of its own, a subgroup takes those of the ``whole``."""
    if not (events := int(data.event[rows].sum())):
        return None
    if events >= _EVENTS_PER_COLUMN * len(columns):
        return Cox.of(_risk_sets(data, rows), columns[:, rows])
    return Cox.of(_risk_sets(data, rows), columns[:1, rows], whole.at.slopes[1:] @ whole.at.columns[1:, rows])


def _risk_sets(data: SurvivalData, rows: Tensor | slice) -> RiskSets:
    """Times that were given as 0 come first."""
    stop = data.time[rows] if data.at_zero is None else (data.time * ~data.at_zero)[rows]
    start = None if data.entry is None else data.entry[rows].where(data.entry[rows] > 0, -1)
    strata = None if data.strata is None else data.strata[rows]
    return RiskSets.of(start, stop, data.event[rows], data.row_weight[rows], strata)


def _estimates(data: SurvivalData, fits: list[tuple[Cox | None, Tensor | slice]]) -> Estimates:
    """The log ratios of regressions on different rows. Under weights or clusters the variances are robust."""
    cluster = data.cluster
    values, variances = data.time.new_full((2, len(fits)), torch.nan)
    freedom = torch.full_like(values, torch.inf)
    sums = values.new_zeros(len(fits), 0 if cluster is None else int(cluster.max()) + 1)
    for j, (fit, rows) in enumerate(fits):
        if fit is None or not fit.is_determined:
            continue
        if cluster is None:
            variances[j] = fit.variance if data.case_weights is None else fit.influences().square().sum()
        else:
            own, treatment = cluster[rows], fit.at.columns[0]
            arms = treatment > treatment.min(), treatment < treatment.max()
            if (count := len(own.unique())) < 3 or any(own[arm].min() == own[arm].max() for arm in arms):
                continue
            sums[j].index_add_(0, own, fit.influences())
            if count < _FEW_CLUSTERS:  # as in a t test on the clusters' means
                sums[j], freedom[j] = sums[j] * math.sqrt(count / (count - 2)), count - 2
        values[j] = fit.log_ratio
    return Estimates(values, variances.diag() if cluster is None else sums @ sums.T, freedom.clamp(max=1e9))


def _ratios(found: Estimates, groups: list[Hashable]) -> list[Ratio]:
    from scipy import special

    values, freedom = found.values.cpu(), torch.as_tensor(found.freedom, device="cpu").numpy()
    se = found.covariance.diagonal().sqrt().cpu()
    reach = values.new_tensor(special.stdtrit(freedom, 0.975)) * se
    limits = (values - reach).exp().nan_to_num(0), (values + reach).exp().nan_to_num(math.inf, math.inf)
    p = values.new_tensor(2 * special.stdtr(freedom, -(values / se).abs().numpy()))
    rows = torch.stack([values.exp(), *limits, p], 1).tolist()
    return [Ratio(group, *row) for group, row in zip(groups, rows, strict=True)]


def _test(score: Score) -> ScoreTest:
    from scipy import special

    statistic = score.value**2 / score.variance if score.variance > 0 else math.nan
    return ScoreTest(statistic, float(special.chdtrc(1, statistic)))
