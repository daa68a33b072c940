"""Compiled twins of the error families' ``jet``. The formulas stand with the families in ``mixture``.

Each fills, for a block of residuals r: ``log``; the 2 + J lines of ``slope`` with −∂ℓ/∂r in line 0 and
∂ℓ/∂φ from line 2; and the upper triangle of ``bend``, whose [u, v] is line u · (2 + J) + v, with −∂²ℓ/∂r²
at [0, 0], ∂²ℓ/∂r∂φ from [0, 2] and −∂²ℓ/∂φ∂φ from [2, 2]. ``e`` is 1 for a density and 0 for a survival.
``size`` is J, and ``work`` has ``work_lines(J)`` lines.

A new law needs a name in ``codes.LAWS``, an ``@inner`` function here, and a branch in ``jet``.
"""

import math

from risa_torch.ops.elementary import exponentiate, log1p, take_log
from risa_torch.ops.linking import inner
from risa_torch.ops.primitives import Block, Floats, at, where
from risa_torch.ops.vectors import add_product, add_scaled, assign, fill, multiply, scale

_LOG_ROOT_TAU = math.log(2 * math.pi) / 2
_ROOT_HALF = math.sqrt(0.5)


def work_lines(size: int) -> int:
    return 8 + 2 * size


@inner
def _normal(r: Floats, e: Floats, count: int, log: Floats, score: Floats, curvature: Floats) -> None:
    for i in range(count):
        t = r[i]
        log[i] = -0.5 * t * t - _LOG_ROOT_TAU
        if e[i] != 0.0:
            score[i], curvature[i] = t, 1.0
            continue
        if t > 25.0:  # Mills' ratio by its series, before erfc underflows
            v = 1.0 / (t * t)
            score[i] = t / (1.0 - v * (1.0 - 3.0 * v * (1.0 - 5.0 * v * (1.0 - 7.0 * v))))
            log[i] -= math.log(score[i])
        else:
            tail = 0.5 * math.erfc(abs(t) * _ROOT_HALF)
            score[i] = math.exp(log[i]) / where(t > 0.0, tail, 1.0 - tail)
            log[i] = math.log(tail) if t > 0.0 else math.log1p(-tail)
        curvature[i] = score[i] * (score[i] - t)


@inner
def _bounded_exp(out: Floats, g: Floats, count: int) -> None:
    for i in range(count):
        out[i] = where(g[i] < 25.0, g[i], 25.0)
    exponentiate(out, count)
    for i in range(count):
        out[i] *= where(g[i] < 25.0, 1.0, g[i] - 24.0)


@inner
def _extreme_value(r: Floats, e: Floats, count: int, log: Floats, score: Floats, hazard: Floats) -> None:
    _bounded_exp(hazard, r, count)
    multiply(log, e, r, count)
    add_scaled(log, -1.0, hazard, count)
    assign(score, 1.0, hazard, 0.0, count)
    add_scaled(score, -1.0, e, count)


@inner
def _gumbel(r: Floats, e: Floats, count: int, log: Floats, score: Floats, curvature: Floats) -> None:
    assign(log, -1.0, r, 0.0, count)
    _bounded_exp(curvature, log, count)
    for i in range(count):
        u = curvature[i] + 1e-300
        log[i], score[i] = log[i] - u, 1.0 - u
        if e[i] == 0.0:
            failed, left = math.exp(-u), -math.expm1(-u)
            log[i], score[i] = math.log(left) if u < 1.0 else math.log1p(-failed), u * failed / left
            curvature[i] = score[i] * (score[i] - 1.0 + u)


@inner
def _add_t(r: Floats, count: int, term: Floats, sums: Block) -> None:
    """Add one t law's f, −f′, −f″ and smaller tail to the first 4 lines of ``sums``; 4 more are scratch."""
    share, inverse, df = term[0], 1.0 / term[1], term[2]
    x, power, half, factor = sums[4], sums[5], sums[6], sums[7]
    for i in range(count):
        t = abs(r[i]) * inverse
        power[i] = 1.0 / math.sqrt(df + t * t)
        x[i] = t * power[i]
        half[i] = 0.5 * df / (1.0 + x[i])
    fill(factor, term[5], count)
    for c in range(1, int(term[4])):
        coefficient = term[5 + c]
        for i in range(count):
            factor[i] = factor[i] * x[i] + coefficient
    # f ∝ root^(df + 1) and the tail is (root² · half)^(df/2) · factor: whole powers, so no logs.
    multiply(x, power, power, count)
    scale(half, x, count)
    if int(df) & 1:
        assign(power, 1.0, x, 0.0, count)
        for i in range(count):
            factor[i] *= math.sqrt(half[i])
    for _ in range(int(df) >> 1):
        scale(power, x, count)
        scale(factor, half, count)
    height, steepness, excess = share * inverse * term[3], (df + 1) * inverse * inverse, (df + 3) / (df + 1)
    for i in range(count):
        f, weight = height * power[i], steepness * x[i]
        score = weight * r[i]
        sums[0][i] += f
        sums[1][i] += f * score
        sums[2][i] += f * (weight - score * score * excess)
    add_scaled(sums[3], share, factor, count)


@inner
def _t_mixture(
    r: Floats, e: Floats, count: int, log: Floats, score: Floats, bend: Floats, constants: Floats, work: Block
) -> None:
    """``constants``: the number of terms, then each one's share, width, df, constant and polynomial."""
    for j in range(4):
        fill(work[j], 0.0, count)
    term = at(constants, 1)
    for _ in range(int(constants[0])):
        _add_t(r, count, term, work)
        term = at(term, 5 + int(term[4]))
    density, first, second, tail = work[0], work[1], work[2], work[3]
    for i in range(count):
        exact, right = e[i] != 0.0, r[i] > 0.0
        chance = where(exact, density[i], where(right, tail[i], 1.0 - tail[i]))
        inverse = 1.0 / chance
        own = where(exact, first[i], density[i]) * inverse
        second[i] = own * own + where(exact, second[i], -first[i]) * inverse
        first[i] = own
        # A survival near 1 has lost the tail's digits, but there its log is minus the tail's series.
        lost = ~exact & ~right & (tail[i] < 1e-3)
        s = where(lost, tail[i], 0.0)
        density[i] = where(lost, 1.0, chance)
        tail[i] = s * (1.0 + s * (1 / 2 + s * (1 / 3 + s * (1 / 4 + s * (1 / 5)))))
    take_log(density, count)
    assign(log, 1.0, density, 0.0, count)
    add_scaled(log, -1.0, tail, count)
    assign(score, 1.0, first, 0.0, count)
    assign(bend, 1.0, second, 0.0, count)


@inner
def _burr(
    r: Floats,
    e: Floats,
    count: int,
    log: Floats,
    slope: Block,
    bend: Block,
    phi: float,
    size: int,
    work: Block,
) -> None:
    """With no shape, and φ = 0, it is the logistic law."""
    rate, p, soft, power = math.exp(-phi), work[0], work[1], work[2]
    for i in range(count):
        p[i] = -abs(r[i] + phi)
    exponentiate(p, count)
    log1p(soft, p, count)
    for i in range(count):
        t = r[i] + phi
        soft[i] += where(t > 0.0, t, 0.0)
        p[i] = where(t > 0.0, 1.0, p[i]) / (1.0 + p[i])
        power[i] = e[i] + rate
        work[3][i] = power[i] * p[i] * (1.0 - p[i])
    multiply(log, e, r, count)
    add_product(log, -1.0, power, soft, count)
    assign(slope[0], -1.0, e, 0.0, count)
    add_product(slope[0], 1.0, power, p, count)
    assign(bend[0], 1.0, work[3], 0.0, count)
    if size:
        assign(slope[2], rate, soft, 0.0, count)
        add_product(slope[2], -1.0, power, p, count)
        for i in range(count):
            bend[2][i] = rate * p[i] - bend[0][i]
            bend[8][i] = bend[0][i] + rate * (soft[i] - 2.0 * p[i])


@inner
def _spline_basis(
    r: Floats, count: int, shape: Floats, size: int, constants: Floats, second: Block, work: Block
) -> None:
    """g and three derivatives in 4 lines of ``work``; from line 8, each term of g and then of g′.

    The terms of g″ go to ``second``. ``constants``: the level, J + 1 knots, and the cubics ``(J + 2, J, 4)``.
    """
    knots, cubics, piece, origin = at(constants, 1), at(constants, size + 2), work[4], work[5]
    fill(work[0], constants[0], count)
    for j in range(1, 5):
        fill(work[j], 0.0, count)
    fill(origin, knots[0], count)
    for j in range(size + 1):
        knot = knots[j]
        for i in range(count):
            piece[i] += where(r[i] > knot, 4.0 * size, 0.0)
            origin[i] = where(r[i] > knot, knot, origin[i])
    for j in range(size):
        a, b0, b1, b2 = math.exp(shape[j]), work[8 + j], work[8 + size + j], second[j]
        for i in range(count):
            c, u = at(cubics, int(piece[i]) + 4 * j), r[i] - origin[i]
            c0, c1, c2, c3 = c[0], c[1], c[2], c[3]
            b0[i] = a * (c0 + u * (c1 + u * (c2 + u * c3)))
            b1[i] = a * (c1 + u * (2.0 * c2 + 3.0 * u * c3))
            b2[i] = a * (2.0 * c2 + 6.0 * u * c3)
            work[3][i] += 6.0 * a * c3
        add_scaled(work[0], 1.0, b0, count)
        add_scaled(work[1], 1.0, b1, count)
        add_scaled(work[2], 1.0, b2, count)


@inner
def _spline(e: Floats, count: int, log: Floats, slope: Block, bend: Block, size: int, work: Block) -> None:
    """From what ``_spline_basis`` has left in ``work`` and in ``bend``."""
    g, g1, g2, g3, hazard, own, excess, ratio = (
        work[0], work[1], work[2], work[3], work[4], work[5], work[6], work[7]
    )  # fmt: skip
    terms, parts = at(work, 8), at(work, 8 + size)
    _bounded_exp(hazard, g, count)
    assign(log, 1.0, g1, 0.0, count)
    take_log(log, count)
    for i in range(count):
        inverse = 1.0 / g1[i]
        own[i], ratio[i], excess[i] = e[i] * inverse, g2[i] * inverse, e[i] - hazard[i]
        log[i] = where(e[i] != 0.0, g[i] + log[i], 0.0) - hazard[i]
    for i in range(count):
        slope[0][i] = -excess[i] * g1[i] - own[i] * g2[i]
        bend[0][i] = hazard[i] * g1[i] * g1[i] - excess[i] * g2[i] - own[i] * (g3[i] - g2[i] * ratio[i])
    for j in range(size):
        b0, b1, cross = terms[j], parts[j], bend[2 + j]
        for i in range(count):
            cross[i] = excess[i] * b1[i] - hazard[i] * g1[i] * b0[i] + own[i] * (cross[i] - b1[i] * ratio[i])
        scale(b1, own, count)
        assign(slope[2 + j], 1.0, b1, 0.0, count)
        add_product(slope[2 + j], 1.0, excess, b0, count)
        multiply(g, hazard, b0, count)
        for m in range(j + 1):
            out = bend[(2 + m) * (2 + size) + 2 + j]
            multiply(out, g, terms[m], count)
            add_product(out, 1.0, b1, parts[m], count)
        add_scaled(bend[(2 + j) * (3 + size)], -1.0, slope[2 + j], count)


@inner
def jet(
    code: int,  # a position in ``codes.LAWS``
    constants: Floats,
    shape: Floats,
    size: int,
    r: Floats,
    e: Floats,
    count: int,
    log: Floats,
    slope: Block,
    bend: Block,
    work: Block,
) -> None:
    if code == 0:
        _normal(r, e, count, log, slope[0], bend[0])
    elif code == 1:
        _extreme_value(r, e, count, log, slope[0], bend[0])
    elif code == 2:
        _t_mixture(r, e, count, log, slope[0], bend[0], constants, work)
    elif code == 3:
        _burr(r, e, count, log, slope, bend, shape[0] if size else 0.0, size, work)
    elif code == 4:
        _spline_basis(r, count, shape, size, constants, at(bend, 2), work)
        _spline(e, count, log, slope, bend, size, work)
    elif code == 5:
        _gumbel(r, e, count, log, slope[0], bend[0])
    else:
        fill(log, math.nan, count)
