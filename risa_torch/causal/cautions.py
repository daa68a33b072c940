"""Where a doubly robust effect rests on few subjects, or on its model of the outcome alone."""

from collections.abc import Mapping

import torch
from torch import Tensor

from risa_torch.causal.arms import FEW_AT_RISK
from risa_torch.causal.scores import Models

_UNLIKELY = 0.1  # a chance below this share of the usual one; with equal arms, a propensity below 0.05
_MANY = 0.05  # of the subjects


def model_based(obstacle: str) -> dict[str, str]:
    return {
        "model_based": f"No doubly robust estimate can be made, because {obstacle}. This result comes from "
        "a parametric model, and is only as good as that model."
    }


def about_the_scores(models: Models, name: str, subgroups: Mapping[str, Tensor]) -> dict[str, str]:
    """``subgroups`` says in words whom else an effect is given for, with their rows."""
    return _overlap(models, name) | _follow_up(models) | _subgroups(models, subgroups)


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
    return _thin_start(models)


def _unseen_survivors(models: Models, arm: int) -> float:
    """The share who would be alive at the horizon under an arm, but are unlikely to be observed then."""
    shares = models.data.row_weight / models.data.row_weight.sum()
    alive = followed = torch.ones_like(shares)
    for failing, observed in models.chances(arm):
        alive, followed = alive * (1 - failing), observed
    return float(shares @ (alive * _is_unlikely(followed, shares)))


def _thin_start(models: Models) -> dict[str, str]:
    """Under delayed entry, an event among the first few to enter moves the whole curve."""
    table = models.table
    for j in range(table.n_periods if table.entry else 0):
        for arm in (models.treated, ~models.treated):
            failed, at_risk = (float(part.sum()) for part in table.failures(j, arm))
            if failed and at_risk < FEW_AT_RISK:
                return {
                    "few_at_risk": f"Before time {float(table.edges[j + 1]):g}, an arm has an event while "
                    f"fewer than {FEW_AT_RISK} of its subjects are under observation. That event has a large "
                    "and unreliable effect on all later survival. Count time from a later origin."
                }
    return {}


def _subgroups(models: Models, subgroups: Mapping[str, Tensor]) -> dict[str, str]:
    small = [name for name, rows in subgroups.items() if _fewest_at_horizon(models, rows) < FEW_AT_RISK / 2]
    if not small:
        return {}
    return {
        "small_subgroups": f"Where {', or '.join(small)}, fewer than {FEW_AT_RISK // 2} subjects of an arm "
        "are followed to the horizon. Those intervals may be too short, and the test of a difference too "
        "ready to reject. Merge small levels, or choose an earlier horizon."
    }
