"""Where a doubly robust effect rests on few subjects, or on its model of the outcome alone."""

from collections.abc import Mapping

import torch
from torch import Tensor

from risa_torch.causal.arms import FEW_AT_RISK, Comparison
from risa_torch.causal.scores import Models

_UNLIKELY = 0.1  # a chance below this share of the usual one; with equal arms, a propensity below 0.05
_MANY = 0.05  # of the subjects
_FEW = 5  # events in an arm, or its subjects at the horizon in a subgroup
_FEW_CLUSTERS = 15  # in an arm


def model_based(obstacle: str) -> dict[str, str]:
    return {
        "model_based": f"No doubly robust estimate can be made, because {obstacle}. This result comes from "
        "a parametric model, and is only as good as that model."
    }


def about_the_scores(
    models: Models, comparison: Comparison, subgroups: Mapping[str, Tensor]
) -> dict[str, str]:
    """``subgroups`` says in words whom else an effect is given for, with their rows."""
    said = _overlap(models, comparison.name) | _not_adjusted(comparison) | _small_arms(models)
    return said | _follow_up(models) | _start(models, comparison) | _subgroups(models, subgroups)


def _not_adjusted(comparison: Comparison) -> dict[str, str]:
    """A column that varies in one arm alone may be an interaction, as its name can show, or a confounder."""
    z, names = comparison.data.z, comparison.data.names["z"]
    varies = torch.stack([z[arm].amin(0) < z[arm].amax(0) for arm in comparison.arms]).any(0)
    flagged = zip(names, (comparison.tied_columns & varies).tolist(), strict=True)
    if not (left := [name for name, flag in flagged if flag and comparison.name not in name.split(":")]):
        return {}
    return {
        "not_adjusted": f"The effect of {comparison.name} is not adjusted for {' or '.join(left)}. A column "
        "of z that varies in one arm only is taken to be part of the treatment. If it is a confounder, keep "
        "only the subjects who have its value in the other arm."
    }


def _small_arms(models: Models) -> dict[str, str]:
    said = {}
    if (count := models.fewest_events()) < _FEW:
        said["few_events"] = (
            f"In one arm, the number of events by the horizon is only {count}, too few for a reliable "
            "interval. Choose a later horizon, or use more data."
        )
    if models.data.cluster is not None and (count := models.fewest_clusters()) < _FEW_CLUSTERS:
        said["few_clusters"] = (
            f"In one arm, the number of clusters is only {count}. The effect's interval is then too short, "
            "above all if whole clusters were treated. Do not take a small p-value at face value."
        )
    return said


def _is_unlikely(chance: Tensor, shares: Tensor) -> Tensor:
    return chance < _UNLIKELY * (shares @ chance)


def _overlap(models: Models, name: str) -> dict[str, str]:
    shares = models.data.row_weight / models.data.row_weight.sum()
    decided = _is_unlikely(models.propensity, shares) | _is_unlikely(1 - models.propensity, shares)
    share = float(shares @ decided.to(shares))
    if share <= _MANY:
        return {}
    return {
        "poor_overlap": f"The arms overlap poorly: for {share:.0%} of the subjects, the covariates all but "
        f"decide {name}. Their effect is extrapolated, so the estimate may be biased and its interval too "
        "short. Restrict the data to subjects who could have been in either arm."
    }


def _fewest_at_horizon(models: Models, rows: Tensor | slice) -> int:
    """The number who are under observation at the horizon, in the arm that has fewer."""
    data, horizon = models.data, models.table.edges[-1]
    seen = (data.time >= horizon) & (True if data.entry is None else data.entry < horizon)
    return min(int((seen & arm)[rows].sum()) for arm in (models.treated, ~models.treated))


def _follow_up(models: Models) -> dict[str, str]:
    horizon, remedy = float(models.table.edges[-1]), "Choose an earlier horizon."
    if (count := _fewest_at_horizon(models, slice(None))) < FEW_AT_RISK:
        return {
            "few_at_horizon": f"In one arm, the number still followed at time {horizon:g} is only {count}, "
            f"so the difference in survival there is unreliable. {remedy}"
        }
    if (share := max(_unseen_survivors(models, arm) for arm in (0, 1))) > _MANY:
        return {
            "few_at_horizon": f"About {share:.0%} of the subjects are expected to last until time "
            f"{horizon:g}, though hardly anyone like them is followed that long. Their survival is "
            f"extrapolated. {remedy}"
        }
    return {}


def _unseen_survivors(models: Models, arm: int) -> float:
    """The share who would be alive at the horizon under an arm, but are unlikely to be observed then."""
    shares = models.data.row_weight / models.data.row_weight.sum()
    alive = followed = torch.ones_like(shares)
    for failing, observed in models.chances(arm):
        alive, followed = alive * (1 - failing), observed
    return float(shares @ (alive * _is_unlikely(followed, shares)))


def _start(models: Models, comparison: Comparison) -> dict[str, str]:
    """Under delayed entry, the first few to enter decide the start of the curve, and so all of it."""
    table, said = models.table, {}
    if first := comparison.late_start(float(table.edges[-1])):
        said["late_start"] = (
            f"No one is under observation before time {first:g}, so the effect is among subjects who have no "
            "event until then."
        )
    for j in range(table.n_periods if table.entry else 0):
        counts = [table.failures(j, arm) for arm in (models.treated, ~models.treated)]
        if (
            any(one.happened.any() for one in counts)
            and min(one.trials.sum() for one in counts) < FEW_AT_RISK
        ):
            said["few_at_risk"] = (
                f"Before time {float(table.edges[j + 1]):g}, events happen while fewer than {FEW_AT_RISK} "
                "subjects of an arm are under observation. That makes all its later survival unreliable. "
                "Count time from a later origin, or if this is near the horizon, choose an earlier one."
            )
            break
    return said


def _subgroups(models: Models, subgroups: Mapping[str, Tensor]) -> dict[str, str]:
    small = [
        name
        for name, rows in subgroups.items()
        if min(_fewest_at_horizon(models, rows), models.fewest_events(rows)) < _FEW
    ]
    if not small:
        return {}
    return {
        "small_subgroups": f"Where {', or '.join(small)}, an arm has fewer than {_FEW} events, or fewer than "
        f"{_FEW} subjects who are followed to the horizon. Those intervals may be too short, and the test of "
        "a difference too ready to reject. Merge small levels, or choose another horizon."
    }
