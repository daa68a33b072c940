"""A transformed time, compiled. ``mixture.transformation`` and ``mixture.bound_terms`` state the formulas."""

import math

import numpy as np
from numpy.typing import NDArray

from risa_torch.ops.compiling import helper
from risa_torch.ops.law_kernels import law_derivatives, spline_terms


@helper
def normalised(constants: NDArray, shape: NDArray) -> NDArray:
    """``(2, J)``: the logs of h's slopes, and their shares of the mean slope."""
    size = len(shape) + 1
    found, first, total = np.zeros((2, size)), size + 2 + 4 * size * (size + 2), 0.0
    for j in range(size):
        found[0, j] = shape[j] if j < len(shape) else 0.0
        found[1, j] = math.exp(found[0, j]) * constants[first + j]
        total += found[1, j]
    for j in range(size):
        found[0, j], found[1, j] = found[0, j] - math.log(total), found[1, j] / total
    return found


@helper
def transformed(
    constants: NDArray, slopes: NDArray, bound: NDArray, offset: NDArray, unit: float, basis: NDArray
) -> NDArray:
    """h of the bounds, on their own scale.

    ``basis`` ``(2, J, n)`` is filled with its derivatives in φ and then h itself, over ``unit``; and with the
    derivatives of log h′ and then h′ itself.
    """
    size, n = slopes.shape[1], len(bound)
    last = 2 * size + 2 + 4 * size * (size + 2)
    moved, left, join, share = np.empty(n), np.ones(n), constants[last], constants[last + 1]
    for i in range(n):
        moved[i] = offset[i] + unit * bound[i]
    for i in range(n if share > 0.0 else 0):
        later = max(moved[i], join)
        left[i] = 1.0 - share * math.exp(join - later)
        moved[i] = later + math.log(left[i]) + (moved[i] - later) / left[i]
    terms = spline_terms(constants, slopes[0], moved)
    for j in range(size - 1):
        for i in range(n):
            basis[0, j, i] = (terms[0, j, i] - slopes[1, j] * (terms[0, size, i] - constants[0])) / unit
            basis[1, j, i] = terms[1, j, i] / terms[1, size, i] - slopes[1, j]
    for i in range(n):
        basis[0, size - 1, i], basis[1, size - 1, i] = terms[0, size, i] / unit, terms[1, size, i] / left[i]
        moved[i] = (terms[0, size, i] - offset[i]) / unit
    return moved


@helper
def _late_shift(
    basis: NDArray, at_point: NDArray, late_effect: NDArray, precision: NDArray, by_beyond: NDArray
) -> NDArray:
    """``(4, n)``: δ, 1 after the change point, q and p. ``by_beyond`` is filled with the slopes of s."""
    last, n = basis.shape[1] - 1, len(precision)
    found = np.zeros((4, n))
    for i in range(n):
        beyond, found[2, i] = (basis[0, last, i] - at_point[0, last, 0]) * precision[i], 1.0
        if beyond > 0.0:
            early, pace = math.exp(-beyond), math.exp(-late_effect[i])
            total = early + (1.0 - early) * pace
            found[0, i], found[1, i], found[2, i] = math.log(total), 1.0, pace / total
            found[3, i], by_beyond[1, i] = 1.0 - early / total, -beyond
    for j in range(last):
        for i in range(n):
            by_beyond[2 + j, i] = (basis[0, j, i] - at_point[0, j, 0]) * precision[i] * found[1, i]
    return found


@helper
def transformed_terms(
    law: int,
    shares: NDArray,
    basis: NDArray,
    at_point: NDArray,  # the basis at the change point, ``(2, J, 1)``; ``(2, J, 0)`` for none
    late_effect: NDArray,
    r: NDArray,
    precision: NDArray,
    log_sigma: NDArray,
    exact: NDArray,
    log: NDArray,
    gradient: NDArray,
    hessian: NDArray,
) -> None:
    """One group's terms at one bound: in the location, log σ, φ and any late effect."""
    (size, n), count, has_periods = gradient.shape, basis.shape[1] - 1, at_point.shape[2] > 0
    by_r, moved, first, second = np.zeros((size, n)), np.empty(n), np.empty(n), np.empty(n)
    for i in range(n):
        by_r[0, i], by_r[1, i], moved[i] = -precision[i], -r[i], r[i]
    for j in range(count):
        for i in range(n):
            by_r[2 + j, i] = basis[0, j, i] * precision[i]
    by_shift, by_beyond, late = np.zeros((size, n)), np.zeros((size, n * has_periods)), np.empty((4, 0))
    if has_periods:
        late = _late_shift(basis, at_point, late_effect, precision, by_beyond)
        for a in range(size):
            for i in range(n):
                by_shift[a, i] = (late[2, i] - 1.0) * by_beyond[a, i] - (a == size - 1) * late[3, i]
        for i in range(n):
            moved[i] += late[0, i]

    law_derivatives(law, shares[:0], shares[:0], moved, exact, log, gradient, hessian)
    for i in range(n):
        first[i], second[i] = gradient[0, i], hessian[0, 0, i]
        if exact[i]:
            log[i] += math.log(basis[1, count, i]) - log_sigma[i]
    for a in range(size):
        for i in range(n):
            gradient[a, i] = first[i] * by_r[a, i] + (first[i] - exact[i]) * by_shift[a, i]
            by_r[a, i] += by_shift[a, i]
    for a in range(size):
        for b in range(a, size):
            for i in range(n):
                hessian[a, b, i] = second[i] * by_r[a, i] * by_r[b, i]
        for i in range(n):
            hessian[min(a, 1), max(a, 1), i] -= gradient[a, i]
    for i in range(n):
        gradient[1, i] -= exact[i]
    if has_periods:
        _add_periods(late, by_beyond, late_effect, first, exact, log, gradient, hessian)
    for j in range(count):
        for i in range(n):
            gradient[2 + j, i] += exact[i] * basis[1, j, i]
            hessian[2 + j, 2 + j, i] += gradient[2 + j, i]
        for m in range(j + 1):
            for i in range(n):
                of_mean = shares[j] * gradient[2 + m, i] + shares[m] * gradient[2 + j, i]
                hessian[2 + m, 2 + j, i] -= of_mean + exact[i] * basis[1, j, i] * basis[1, m, i]


@helper
def _add_periods(
    late: NDArray,
    by_beyond: NDArray,
    late_effect: NDArray,
    first: NDArray,
    exact: NDArray,
    log: NDArray,
    gradient: NDArray,
    hessian: NDArray,
) -> None:
    """The Jacobian of the late effect, and the terms in the second derivatives of δ."""
    last, n, q, p = len(gradient) - 1, len(log), late[2], late[3]
    for a in range(1, last):
        for b in range(a, last):
            for i in range(n):
                bend = (first[i] - exact[i]) * q[i] * (1.0 - q[i])
                hessian[a, b, i] += bend * by_beyond[a, i] * by_beyond[b, i]
        for i in range(n):
            hessian[a, last, i] -= (first[i] - exact[i]) * q[i] * (1.0 - p[i]) * by_beyond[a, i]
    for i in range(n):
        hessian[1, last, i] -= (first[i] - exact[i]) * p[i]  # only the slopes of s scale with 1/σ
        hessian[last, last, i] += (first[i] - exact[i]) * p[i] * (1.0 - p[i])
        gradient[last, i] -= exact[i] * late[1, i]
        log[i] -= exact[i] * (late[0, i] + late[1, i] * late_effect[i])
