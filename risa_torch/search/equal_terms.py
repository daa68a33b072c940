"""Groups against an effect that changes with time, compared on equal terms.

Real data have features at fixed times, such as deaths soon after surgery, that no law of the errors can
fit. A change point in one arm would fit them there, and pass for a changing effect. So the explanations are
compared again with a change at that point for all subjects, which each may take or leave.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import torch

from risa_torch.search.plan import Plan
from risa_torch.search.sample import Fit

_SIGNIFICANT = 1.96  # in standard errors


@dataclass(frozen=True)
class EqualTerms:
    """Each explanation's lowest criterion, with or without a change for all."""

    periods: float
    groups: float  # that differ in an effect
    other: float
    favour_periods: bool

    @classmethod
    def of(cls, fits: Iterable[Fit], handicap: Callable[[Fit], float]) -> "EqualTerms":
        """``fits`` come best first. Against periods, the best groups' criterion gains their ``handicap``."""
        best: dict[str, Fit] = {}
        for fit in fits:
            best.setdefault(
                "periods" if fit.spec.late else "groups" if fit.spec.effects_differ else "other", fit
            )
        periods, groups, other = (
            best[kind].criterion if kind in best else math.inf for kind in ("periods", "groups", "other")
        )
        to_beat = groups + handicap(best["groups"]) if "groups" in best else math.inf
        return cls(periods, groups, other, periods < min(to_beat, other))


def has_opposite_effects(fit: Fit, plan: Plan) -> bool:
    """Whether a column of z lengthens time in one group and shortens it in another.

    Both must be significant, in a column whose effect could change with time instead.
    """
    if fit.information is None:
        return False
    params, free = fit.params, fit.params.free[0]
    # The effects are affine in θ, so their values at 0 and at the unit vectors give their derivatives.
    points = torch.cat([params.theta, torch.from_numpy(np.eye(len(free) + 1, len(free), -1))])
    locations = params[[0] * len(points)].at(points).locations
    effects = plan.views.effects(locations, params.spec.varying).numpy()[:, :, plan.changes.spread]
    slopes = (effects[2:] - effects[1])[free]
    variance = np.einsum("akj,ab,bkj->kj", slopes, np.linalg.pinv(fit.information, hermitian=True), slopes)
    signs = np.sign(effects[0]) * (np.square(effects[0]) > _SIGNIFICANT**2 * np.abs(variance))
    return bool((np.ptp(signs, axis=0) == 2).any())
