"""The reasons why a fit may not be reported, and the check for those that lie in the fit itself."""

import math
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
import torch

from risa_torch.mixture.params import Params
from risa_torch.mixture.shaped import Flexible
from risa_torch.mixture.spec import Spec
from risa_torch.search.criterion import Counts
from risa_torch.search.plan import Plan

SPREAD_RATIO = 20.0  # the most by which the groups' σ may differ


class Objection(Enum):
    SMALL_GROUP = "a group has too few events, and may be a few outliers"
    NO_PLATEAU = "too few of the cured were followed until the others had failed"
    GROUP_LIKE_CURE = "a group fails so rarely that it cannot be told from the cured share"
    COLLAPSED_SPREAD = "a group's σ has closed in on tied times"
    SECOND_PEAK = "the flexible law has a second peak, which cannot be told from a subgroup intercept"
    CLOSE_INTERCEPTS = "two subgroup intercepts are too close to be told from the shape of the errors"
    # ``Ranking.objection`` adds these, which depend on the other fits.
    RIVAL = "a model with one effect for all does as well"
    IMITATES_CURE = (
        "a cured share does nearly as well as this long tail, changing effect or group that rarely fails"
    )
    CLOSE_TO_GROUPS = "groups do nearly as well as this changing effect, and none of them is harmed"
    CLOSE_TO_CHANGE = "a changing effect does nearly as well as these groups with opposite effects"
    SPREAD_ALONE = "with a common σ there are no such groups, and a difference in spread alone is no finding"


class Sizes(NamedTuple):
    """The expected sizes of a fit's components."""

    events: Sequence[float]  # each group's informative events
    members: Sequence[float]  # its informative subjects
    # All the cured, and those who were followed until 90% and 97% of the uncured like them had failed.
    plateau: Sequence[float] = (0.0, 0.0, 0.0)


def least_events(events: float, q: int) -> float:
    """How many of these events a group needs to show q effects."""
    return max(q + 3, min(0.03 * events, 20))


def objection(fit: Params, sizes: Sizes, counts: Counts, plan: Plan) -> Objection | None:
    """The first fault of one fit, or None."""
    spec, family = fit.spec, fit.spec.family
    if spec.cure and not plan.cure.required:
        is_followed = sizes.plateau[1] >= least_events(counts.informative_events, counts.q)
        if not (is_followed and (spec.cure_depends_on_z or levels_off(sizes, plan))):
            return Objection.NO_PLATEAU
    if plan.single_peak and spec.k == 1 and isinstance(family, Flexible) and not _has_one_peak(fit, family):
        return Objection.SECOND_PEAK
    if plan.single_peak and not plan.n_groups and counts.m == 1 and _has_close_intercepts(fit):
        return Objection.CLOSE_INTERCEPTS
    if spec.own_spread and np.ptp(fit.block("group_spread").numpy()) > math.log(SPREAD_RATIO):
        return Objection.COLLAPSED_SPREAD
    if not has_large_groups(spec, sizes, counts):
        return Objection.SMALL_GROUP
    return Objection.GROUP_LIKE_CURE if spec.cure and has_lasting_group(spec, sizes) else None


def levels_off(sizes: Sizes, plan: Plan) -> bool:
    """Whether the curve does, and a tenth of the cured were followed until hardly anyone was left to fail.

    Otherwise events go on to the end of follow-up, and a hazard that falls with time explains them as well.
    """
    cured, _, followed = sizes.plateau
    return plan.levels_off and followed >= 0.1 * cured


def has_lasting_group(spec: Spec, sizes: Sizes) -> bool:
    """Whether some group fails less than half as often as the others."""
    groups = list(zip(sizes.events[: spec.k], sizes.members[: spec.k], strict=True))
    failed, size = map(sum, zip(*groups, strict=True))
    return spec.k > 1 and any(
        2 * events * (size - members) < (failed - events) * members for events, members in groups
    )


def has_large_groups(spec: Spec, sizes: Sizes, counts: Counts) -> bool:
    """A group needs events for its parameters. One that mostly outlasts the follow-up shows by its size."""
    needed = least_events(counts.informative_events, counts.q)
    if spec.own_spread:
        return min(sizes.events[: spec.k]) >= max(needed, 10 * (counts.q + 1))
    many = max(20, 0.1 * counts.informative)
    return spec.k == 1 or all(sizes.events[k] >= needed or sizes.members[k] >= many for k in range(spec.k))


def _has_close_intercepts(fit: Params) -> bool:
    """Normal groups under two standard deviations apart, or 1.5 interquartile ranges, make a single peak."""
    spec = fit.spec
    if spec.k == 1 or spec.effects_differ or spec.own_spread:
        return False
    gap = np.diff(np.sort(fit.rho[0, : spec.k, 0].numpy())).min()
    return bool(gap < 1.5 * fit.law.median_and_range[1] * math.exp(fit.log_sigma))


def _has_one_peak(fit: Params, family: Flexible) -> bool:
    """Whether the density's middle 99% never rises again by more than a twentieth once it has fallen."""
    r = torch.from_numpy(np.linspace(family.knots[0], family.knots[-1], 200))
    density, survival = fit.law.log_density(r).numpy(), fit.law.log_survival(r).exp().numpy()
    density = density[(survival > 0.005) & (survival < 0.995)]
    envelope = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    return bool((envelope - density < 0.05).all())
