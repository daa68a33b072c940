"""Whether some subjects are harmed while others gain, which is rarer than a changing effect."""

import numpy as np
import torch
from numpy.typing import NDArray

from risa_torch.search.plan import Plan
from risa_torch.search.sample import Fit

_SIGNIFICANT = 1.96  # in standard errors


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
    return are_opposite(effects[0], (effects[2:] - effects[1])[free], fit.information)


def are_opposite(effects: NDArray, slopes: NDArray, information: NDArray) -> bool:
    """From the groups' effects ``(K, q)``, and their derivatives ``(F, K, q)`` in the free parameters."""
    variance = np.einsum("akj,ab,bkj->kj", slopes, np.linalg.pinv(information, hermitian=True), slopes)
    signs = np.sign(effects) * (np.square(effects) > _SIGNIFICANT**2 * np.abs(variance))
    return bool((np.ptp(signs, axis=0) == 2).any())
