"""The error laws' derivatives, compiled. The formulas stand with the families in ``mixture``.

For the standardised residual r, ℓ is log f(r) where ``exact`` and log S(r) elsewhere. Each law fills
``log`` ``(n,)`` with ℓ, ``gradient`` ``(2 + J, n)`` with its first derivatives, and the upper triangle of
``hessian`` ``(2 + J, 2 + J, n)`` with its second. Index 0 is r, and 2 + j is the shape parameter φ_j.
Index 1 is left for log σ, which the caller adds by the chain rule.
"""

import math

import numpy as np
from numpy.typing import NDArray

from risa_torch.ops import codes
from risa_torch.ops.compiling import helper


@helper
def law_derivatives(
    law: int,
    constants: NDArray,
    shape: NDArray,
    r: NDArray,
    exact: NDArray,
    log: NDArray,
    gradient: NDArray,
    hessian: NDArray,
) -> None:
    """``law`` and ``constants`` are a family's ``compiled`` form, and ``shape`` is φ."""
    if law == codes.NORMAL:
        _normal(r, exact, log, gradient[0], hessian[0, 0])
    elif law == codes.EXTREME_VALUE:
        _extreme_value(r, exact, log, gradient[0], hessian[0, 0])
    elif law == codes.GUMBEL:
        _gumbel(r, exact, log, gradient[0], hessian[0, 0])
    elif law == codes.T_MIXTURE:
        _t_mixture(constants, r, exact, log, gradient[0], hessian[0, 0])
    elif law == codes.BURR:
        _burr(shape, r, exact, log, gradient, hessian)
    elif law == codes.SPLINE:
        _spline(constants, shape, r, exact, log, gradient, hessian)


@helper
def _bounded_exp(g: float) -> float:
    return math.exp(g) if g < 25.0 else math.exp(25.0) * (g - 24.0)


@helper
def _normal(r: NDArray, exact: NDArray, log: NDArray, first: NDArray, second: NDArray) -> None:
    for i in range(len(r)):
        t = r[i]
        log_density = -0.5 * t * t - 0.5 * math.log(2 * math.pi)
        if exact[i]:
            log[i], first[i], second[i] = log_density, -t, -1.0
            continue
        if t > 25.0:  # Mills' ratio by its series, before erfc underflows
            v = 1.0 / (t * t)
            hazard = t / (1.0 - v * (1.0 - 3.0 * v * (1.0 - 5.0 * v * (1.0 - 7.0 * v))))
            log[i] = log_density - math.log(hazard)
        else:
            tail = 0.5 * math.erfc(abs(t) / math.sqrt(2.0))
            hazard = math.exp(log_density) / (tail if t > 0.0 else 1.0 - tail)
            log[i] = math.log(tail) if t > 0.0 else math.log1p(-tail)
        first[i], second[i] = -hazard, hazard * (t - hazard)


@helper
def _extreme_value(r: NDArray, exact: NDArray, log: NDArray, first: NDArray, second: NDArray) -> None:
    for i in range(len(r)):
        hazard = _bounded_exp(r[i])
        log[i], first[i], second[i] = exact[i] * r[i] - hazard, exact[i] - hazard, -hazard


@helper
def _gumbel(r: NDArray, exact: NDArray, log: NDArray, first: NDArray, second: NDArray) -> None:
    for i in range(len(r)):
        u = _bounded_exp(-r[i]) + 1e-300
        if exact[i]:
            log[i], first[i], second[i] = -r[i] - u, u - 1.0, -u
            continue
        failed, survival = math.exp(-u), -math.expm1(-u)
        hazard = u * failed / survival
        log[i] = math.log(survival) if u < 1.0 else math.log1p(-failed)
        first[i], second[i] = -hazard, hazard * (1.0 - u - hazard)


@helper
def _add_student_t(component: NDArray, r: NDArray, sums: NDArray) -> None:
    """Add one t law's f, f′, f″ and smaller tail to the four rows of ``sums``.

    ``component`` is its share, width, degrees of freedom, density's constant, and tail's polynomial. With
    root = (df + t²)^(−1/2), the density and the tail are whole powers of it, so no logarithm is needed.
    """
    share, inverse, df, constant = component[0], 1.0 / component[1], component[2], component[3]
    n = len(r)
    root, x, s, density, tail = np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.zeros(n)
    for i in range(n):
        t = abs(r[i]) * inverse
        root[i] = 1.0 / math.sqrt(df + t * t)
        x[i] = t * root[i]
    for i in range(n):
        s[i] = 0.5 * df * root[i] * root[i] / (1.0 + x[i])
        density[i] = share * inverse * constant * root[i]
    for j in range(4, len(component)):
        coefficient = share * component[j]
        for i in range(n):
            tail[i] = tail[i] * x[i] + coefficient
    for _ in range(int(df) // 2):
        for i in range(n):
            density[i] *= root[i] * root[i]
            tail[i] *= s[i]
    if int(df) % 2:
        for i in range(n):
            density[i] *= root[i]
            tail[i] *= math.sqrt(s[i])
    steepness, excess = (df + 1.0) * inverse * inverse, (df + 3.0) / (df + 1.0)
    for i in range(n):
        weight = steepness * root[i] * root[i]
        score = weight * r[i]
        sums[1, i] -= density[i] * score
        sums[2, i] += density[i] * (score * score * excess - weight)
    for i in range(n):
        sums[0, i] += density[i]
        sums[3, i] += tail[i]


@helper
def _t_mixture(
    constants: NDArray, r: NDArray, exact: NDArray, log: NDArray, first: NDArray, second: NDArray
) -> None:
    """``constants`` is the number of components, and then each one's length and numbers."""
    sums, start = np.zeros((4, len(r))), 1
    for _ in range(int(constants[0])):
        stop = start + 1 + int(constants[start])
        _add_student_t(constants[start + 1 : stop], r, sums)
        start = stop
    for i in range(len(r)):
        density, slope, curvature, tail = sums[0, i], sums[1, i], sums[2, i], sums[3, i]
        inverse = 1.0 / (density if exact[i] else tail if r[i] > 0.0 else 1.0 - tail)
        ratio = (slope if exact[i] else -density) * inverse
        first[i], second[i] = ratio, (curvature if exact[i] else -slope) * inverse - ratio * ratio
    for i in range(len(r)):
        if exact[i] or r[i] > 0.0:
            log[i] = math.log(sums[0, i] if exact[i] else sums[3, i])
        else:
            log[i] = math.log1p(-sums[3, i])


@helper
def _burr(
    shape: NDArray, r: NDArray, exact: NDArray, log: NDArray, gradient: NDArray, hessian: NDArray
) -> None:
    """With no shape parameter it is the logistic law."""
    phi = shape[0] if len(shape) else 0.0
    rate = math.exp(-phi)
    for i in range(len(r)):
        t = r[i] + phi
        small = math.exp(-abs(t))
        softplus = math.log1p(small) + (t if t > 0.0 else 0.0)
        p, power = (1.0 if t > 0.0 else small) / (1.0 + small), exact[i] + rate
        second = -power * p * (1.0 - p)
        log[i] = exact[i] * r[i] - power * softplus
        gradient[0, i], hessian[0, 0, i] = exact[i] - power * p, second
        if len(shape):
            gradient[2, i] = rate * softplus - power * p
            hessian[0, 2, i] = second + rate * p
            hessian[2, 2, i] = second + rate * (2.0 * p - softplus)


@helper
def spline_terms(constants: NDArray, shape: NDArray, r: NDArray) -> NDArray:
    """exp(φ_j) B_j(r) and its first three derivatives in r, ``(4, J + 1, n)``. Row J is their sum, g.

    ``constants`` is the level, the J + 1 knots, and the flattened cubics ``(J + 2, J, 4)``.
    """
    size, n = len(shape), len(r)
    knots, cubics = constants[1 : size + 2], constants[size + 2 :]
    terms, slopes = np.empty((4, size + 1, n)), np.empty(size)
    for j in range(size):
        slopes[j] = math.exp(shape[j])
    for i in range(n):
        piece = 0
        for j in range(size + 1):
            piece += r[i] > knots[j]
        u = r[i] - knots[piece - 1 if piece else 0]
        g0, g1, g2, g3 = constants[0], 0.0, 0.0, 0.0
        for j in range(size):
            at = 4 * (piece * size + j)
            c0, c1, c2, c3 = cubics[at], cubics[at + 1], cubics[at + 2], cubics[at + 3]
            b0 = slopes[j] * (c0 + u * (c1 + u * (c2 + u * c3)))
            b1 = slopes[j] * (c1 + u * (2.0 * c2 + 3.0 * u * c3))
            b2 = slopes[j] * (2.0 * c2 + 6.0 * u * c3)
            terms[0, j, i], terms[1, j, i], terms[2, j, i] = b0, b1, b2
            g0, g1, g2, g3 = g0 + b0, g1 + b1, g2 + b2, g3 + 6.0 * slopes[j] * c3
        terms[0, size, i], terms[1, size, i], terms[2, size, i], terms[3, size, i] = g0, g1, g2, g3
    return terms


@helper
def _spline(
    constants: NDArray,
    shape: NDArray,
    r: NDArray,
    exact: NDArray,
    log: NDArray,
    gradient: NDArray,
    hessian: NDArray,
) -> None:
    size, n = len(shape), len(r)
    terms, hazard, inverse = spline_terms(constants, shape, r), np.empty(n), np.empty(n)
    for i in range(n):
        g, g1, g2, g3 = terms[0, size, i], terms[1, size, i], terms[2, size, i], terms[3, size, i]
        hazard[i], inverse[i] = _bounded_exp(g), exact[i] / g1  # the cumulative hazard, and 1/g′ or 0
        log[i] = (g + math.log(g1) if exact[i] else 0.0) - hazard[i]
        excess, ratio = exact[i] - hazard[i], g2 * inverse[i]
        gradient[0, i] = excess * g1 + ratio
        hessian[0, 0, i] = excess * g2 - hazard[i] * g1 * g1 + g3 * inverse[i] - ratio * ratio
    for j in range(size):
        for m in range(j + 1):
            for i in range(n):
                by_level = hazard[i] * terms[0, m, i] * terms[0, j, i]
                hessian[2 + m, 2 + j, i] = -by_level - inverse[i] ** 2 * terms[1, m, i] * terms[1, j, i]
        for i in range(n):
            gradient[2 + j, i] = (exact[i] - hazard[i]) * terms[0, j, i] + inverse[i] * terms[1, j, i]
            hessian[2 + j, 2 + j, i] += gradient[2 + j, i]
        for i in range(n):
            b0, b1, b2 = terms[0, j, i], terms[1, j, i], terms[2, j, i]
            by_level = (exact[i] - hazard[i]) * b1 - hazard[i] * terms[1, size, i] * b0
            hessian[0, 2 + j, i] = by_level + inverse[i] * (b2 - b1 * terms[2, size, i] * inverse[i])
