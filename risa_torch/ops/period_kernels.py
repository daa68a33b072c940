"""Two periods with different time ratios, compiled. ``mixture.periods`` states the formulas."""

import math

import numpy as np
from numpy.typing import NDArray

from risa_torch.ops.compiling import helper

_LATE_SHARE, _IS_LATE, _LOG_JACOBIAN = range(3)


@helper
def rescaled(
    bound: NDArray, offset: NDArray, unit: float, change_point: float, late_effect: NDArray, found: NDArray
) -> NDArray:
    """The bounds without the late effect. ``found`` ``(3, n)`` is filled for ``add_late_effect``."""
    moved = np.empty(len(bound))
    for i in range(len(bound)):
        beyond, share, shift = offset[i] + unit * bound[i] - change_point, 0.0, 0.0
        if beyond > 0.0:
            early = math.exp(-beyond)
            late = (1.0 - early) * math.exp(-late_effect[i])
            share, shift = late / (early + late), math.log(early + late)
        moved[i] = bound[i] + shift / unit
        found[_LATE_SHARE, i], found[_IS_LATE, i] = share, beyond > 0.0
        found[_LOG_JACOBIAN, i] = -late_effect[i] * (beyond > 0.0) - shift
    return moved


@helper
def add_late_effect(
    found: NDArray, unit: float, exact: NDArray, log: NDArray, gradient: NDArray, hessian: NDArray
) -> None:
    """Fill the last row of one bound's derivatives, by the chain rule from the location's in the first."""
    share, last = found[_LATE_SHARE], len(gradient) - 1
    for j in range(last):
        for i in range(len(log)):
            hessian[j, last, i] = hessian[0, j, i] * share[i] / unit
    for i in range(len(log)):
        by_location = gradient[0, i] / unit
        bend = share[i] * (1.0 - share[i]) * (by_location + exact[i])
        hessian[last, last, i] = hessian[0, last, i] * share[i] / unit - bend
        gradient[last, i] = by_location * share[i] + exact[i] * (share[i] - found[_IS_LATE, i])
        log[i] += exact[i] * found[_LOG_JACOBIAN, i]
