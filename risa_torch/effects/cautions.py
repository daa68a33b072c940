"""What a user should know of an average effect: whom it describes, and what it takes from a model."""

import math

import torch

from risa_torch.effects.arms import MANY, STRATA, Comparison
from risa_torch.effects.hazards import MOST_ROWS
from risa_torch.effects.overlap import Overlap
from risa_torch.effects.scores import WorkingModels

_UNLIKELY = 0.1  # a chance of being followed below this share of the usual one


def model_based(obstacle: str) -> dict[str, str]:
    return {
        "model_based": f"No doubly robust estimate can be made, because {obstacle}. This result comes from "
        "a parametric model, and is only as good as that model."
    }


def about_the_overlap(overlap: Overlap, comparison: Comparison) -> dict[str, str]:
    names = " and ".join(overlap.deciding)
    if not overlap.kept.any() and comparison.treated is None:
        return {
            "no_overlap": f"{comparison.name} is all but a function of {names}, so the data cannot tell the "
            f"two effects apart, and no adjusted effect is given. If it was set by {names}, leave that out "
            "of the covariates."
        }
    if not overlap.kept.any():
        return {
            "no_overlap": f"The arms do not overlap in {names}, so the data cannot tell the two effects "
            f"apart, and no adjusted effect is given. If the arms are defined by {names}, leave that out of "
            "the covariates."
        }
    if overlap.kept.all():
        return {}
    return {
        "poor_overlap": f"The effect is among the {int(overlap.kept.sum()):,} of {len(overlap.kept):,} "
        f"subjects who could have been in either arm. For the others the arm is all but decided by {names}"
        f"{', as in a stratum with one arm' * (STRATA in overlap.deciding)}."
    }


def about_the_scores(models: WorkingModels, comparison: Comparison) -> dict[str, str]:
    said, horizon = _not_adjusted(comparison), float(models.table.edges[-1])
    if (share := max(_unseen_survivors(models, arm) for arm in (0, 1))) > MANY:
        said["few_at_horizon"] = (
            f"About {share:.0%} of the subjects are expected to last until time {horizon:g}, though hardly "
            "anyone like them is followed that long. Their late survival is taken from the others', given "
            "the covariates. An earlier horizon does not need that assumption."
        )
    if first := comparison.late_start(horizon):
        said["late_start"] = (
            f"Few or none are under observation before time {first:g}, so the effect is among subjects who "
            "have no event until then."
        )
    return said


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


def _unseen_survivors(models: WorkingModels, arm: int) -> float:
    """The share who would be alive at the horizon under an arm, but are unlikely to be observed then."""
    some = slice(MOST_ROWS)  # of the subjects, who are in random order
    shares = models.data.row_weight[some] / models.data.row_weight[some].sum()
    alive = math.prod(1 - models.failing.at(j, arm, some) for j in range(models.table.n_periods))
    *_, followed = models.followed(arm, some)
    return float(shares @ (alive * (followed < _UNLIKELY * (shares @ followed))))
