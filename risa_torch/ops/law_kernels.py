"""Compiled twins of the error families' ``jet``. The formulas stand with the families in ``mixture``.

Each fills, for a block of residuals r: ``log``; ``slope`` ``(2 + J, rows)`` with −∂ℓ/∂r in row 0 and
∂ℓ/∂φ from row 2; and the upper triangle of ``bend``, with −∂²ℓ/∂r² at [0, 0], ∂²ℓ/∂r∂φ in the rest of
row 0 and −∂²ℓ/∂φ∂φ from [2, 2]. ``e`` is 1 for a density and 0 for a survival.
"""

import math

from numpy.typing import NDArray

from risa_torch.ops.compiling import inner

_LOG_ROOT_TAU = math.log(2 * math.pi) / 2
_ROOT_HALF = math.sqrt(0.5)


@inner
def normal(r: NDArray, e: NDArray, count: int, log: NDArray, slope: NDArray, bend: NDArray) -> None:
    for i in range(count):
        t = r[i]
        value, score, curvature = -0.5 * t * t - _LOG_ROOT_TAU, t, 1.0
        if e[i] == 0:
            if t > 25:  # Mills' ratio by its series, before erfc underflows
                v = 1 / (t * t)
                score = t / (1 - v * (1 - 3 * v * (1 - 5 * v * (1 - 7 * v))))
                value -= math.log(score)
            else:
                tail = 0.5 * math.erfc(abs(t) * _ROOT_HALF)
                score = math.exp(value) / (tail if t > 0 else 1 - tail)
                value = math.log(tail) if t > 0 else math.log1p(-tail)
            curvature = score * (score - t)
        log[i], slope[0, i], bend[0, 0, i] = value, score, curvature


@inner
def bounded_exp(g: float) -> float:
    return math.exp(g) if g < 25 else math.exp(25.0) * (g - 24)


@inner
def extreme_value(r: NDArray, e: NDArray, count: int, log: NDArray, slope: NDArray, bend: NDArray) -> None:
    for i in range(count):
        hazard = bounded_exp(r[i])
        log[i], slope[0, i], bend[0, 0, i] = e[i] * r[i] - hazard, hazard - e[i], hazard


@inner
def t_mixture(
    r: NDArray,
    e: NDArray,
    count: int,
    log: NDArray,
    slope: NDArray,
    bend: NDArray,
    constants: NDArray,
    work: NDArray,
) -> None:
    """``constants``: the number of terms, then each one's share, width, df, constant and polynomial."""
    density, first, second, tail, x, power, half, factor = (
        work[0],
        slope[0],
        bend[0, 0],
        log,
        work[1],
        work[2],
        work[3],
        work[4],
    )
    for i in range(count):
        density[i] = first[i] = second[i] = tail[i] = 0.0
    at = 1
    for _ in range(int(constants[0])):
        share, inverse, df, degree = (
            constants[at],
            1 / constants[at + 1],
            constants[at + 2],
            int(constants[at + 4]),
        )
        for i in range(count):
            t = r[i] * inverse
            root = 1 / math.sqrt(df + t * t)
            x[i], power[i], factor[i] = abs(t) * root, root, 0.0
            half[i] = df / 2 / (1 + abs(t) * root)
        for c in range(degree):
            coefficient = constants[at + 5 + c]
            for i in range(count):
                factor[i] = factor[i] * x[i] + coefficient
        # f ∝ root^(df + 1) and the tail is (root² · half)^(df/2) · factor: whole powers, so no logs.
        odd = int(df) % 2
        for i in range(count):
            x[i] = power[i] * power[i]
            factor[i] *= math.sqrt(half[i]) * power[i] if odd else 1.0
            power[i] = x[i] if odd else power[i]
        for _ in range(int(df) // 2):
            for i in range(count):
                power[i] *= x[i]
                factor[i] *= x[i] * half[i]
        height = share * inverse * constants[at + 3]
        for i in range(count):
            f, weight = height * power[i], (df + 1) * x[i] * inverse * inverse
            score = weight * r[i]
            density[i] += f
            first[i] += f * score
            second[i] += f * (weight - score * score * (df + 3) / (df + 1))
            tail[i] += share * factor[i]
        at += 5 + degree
    for i in range(count):
        score, survival = first[i] / density[i], tail[i] if r[i] > 0 else 1 - tail[i]
        hazard = density[i] / survival
        second[i] = second[i] / density[i] + score * score if e[i] else hazard * (hazard - score)
        first[i], x[i] = score if e[i] else hazard, density[i] if e[i] else survival
    for i in range(count):
        log[i] = math.log1p(-tail[i]) if x[i] > 0.99 else math.log(x[i])


@inner
def burr(
    r: NDArray, e: NDArray, count: int, log: NDArray, slope: NDArray, bend: NDArray, shape: NDArray
) -> None:
    """With no ``shape`` it is the logistic law."""
    phi = shape[0] if len(shape) else 0.0
    rate = math.exp(-phi)
    for i in range(count):
        t, power = r[i] + phi, e[i] + rate
        small = math.exp(-abs(t))
        soft, p = (t if t > 0 else 0.0) + math.log1p(small), (1.0 if t > 0 else small) / (1 + small)
        curvature = power * p * (1 - p)
        log[i], slope[0, i], bend[0, 0, i] = e[i] * r[i] - power * soft, power * p - e[i], curvature
        if len(shape):
            slope[2, i], bend[0, 2, i] = rate * soft - power * p, rate * p - curvature
            bend[2, 2, i] = curvature + rate * (soft - 2 * p)


@inner
def spline(
    r: NDArray,
    e: NDArray,
    count: int,
    log: NDArray,
    slope: NDArray,
    bend: NDArray,
    shape: NDArray,
    constants: NDArray,
    work: NDArray,
) -> None:
    """``constants``: the level, J + 1 knots, and the cubics ``(J + 2, J, 4)``."""
    size = len(shape)
    knots, cubics, slopes, hazards = constants[1:], constants[size + 2 :], work[0], work[1]
    terms, parts = work[2:], work[2 + size :]
    for j in range(size):
        slopes[j] = math.exp(shape[j])
    for i in range(count):
        piece = 0
        for j in range(size + 1):
            piece += r[i] > knots[j]
        u = r[i] - knots[piece - 1 if piece else 0]
        g, g1, g2, g3 = constants[0], 0.0, 0.0, 0.0
        for j in range(size):
            c, a = cubics[4 * (piece * size + j) :], slopes[j]
            b0 = a * (c[0] + u * (c[1] + u * (c[2] + u * c[3])))
            b1, b2 = a * (c[1] + u * (2 * c[2] + 3 * u * c[3])), a * (2 * c[2] + 6 * u * c[3])
            terms[j, i], parts[j, i], bend[0, 2 + j, i] = b0, b1, b2
            g, g1, g2, g3 = g + b0, g1 + b1, g2 + b2, g3 + 6 * a * c[3]
        hazard, own = bounded_exp(g), e[i] / g1
        ratio, excess = g2 / g1, e[i] - hazard
        hazards[i], log[i] = hazard, (g + math.log(g1) if e[i] else 0.0) - hazard
        slope[0, i] = -excess * g1 - own * g2
        bend[0, 0, i] = hazard * g1 * g1 - excess * g2 - own * (g3 - g2 * ratio)
        for j in range(size):
            b0, b1 = terms[j, i], parts[j, i]
            slope[2 + j, i], parts[j, i] = excess * b0 + own * b1, own * b1
            bend[0, 2 + j, i] = excess * b1 - hazard * g1 * b0 + own * (bend[0, 2 + j, i] - b1 * ratio)
    for j in range(size):
        for m in range(j, size):
            out, same = bend[2 + j, 2 + m], 1.0 if j == m else 0.0
            for i in range(count):
                out[i] = (
                    hazards[i] * terms[j, i] * terms[m, i]
                    + parts[j, i] * parts[m, i]
                    - same * slope[2 + j, i]
                )
