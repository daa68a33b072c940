"""The E step for a block of subjects under the working t₄ law. ``mixture.em`` states the formulas."""

import math

from risa_torch.ops.codes import BELOW, BETWEEN, EXACT
from risa_torch.ops.elementary import exponentiate, softmax
from risa_torch.ops.linking import inner
from risa_torch.ops.primitives import Block, Bytes, Floats, at, where
from risa_torch.ops.vectors import add_rows, add_scaled, assign, fill, mark, multiply, scale

JOINT, SCORE, BY_SPREAD, CURVATURE, TERMS = range(5)
"""A group's lines in ``terms``, and their number."""

TOTAL, PRECISION, LOG_SIGMA, EXACTLY, SPARE = range(5)
"""The lines that ``expect`` fills in ``own``, and the first of its scratch."""

OWN_LINES = SPARE + 10
_EPSILON, _TINY = 2.0**-52, 2.0**-1022


@inner
def _t4(lines: Block, count: int) -> None:
    """From r in line 0: the density, the survival and ψ(r)/r in the next three."""
    for i in range(count):
        r = lines[0][i]
        root = 1.0 / math.sqrt(4.0 + r * r)
        square, s = root * root, 0.5 - 0.5 * r * root
        s = where(s > _EPSILON, s, _EPSILON)
        lines[1][i] = 12.0 * square * square * root
        lines[2][i] = s * s * (3.0 - 2.0 * s)
        lines[3][i] = 5.0 * square


@inner
def _points(exactly: Floats, count: int, terms: Block, work: Block) -> None:
    """One group's terms for exact and censored subjects, from r in line 0 of ``work``."""
    _t4(work, count)
    for i in range(count):
        r, density, survival, ratio = work[0][i], work[1][i], work[2][i], work[3][i]
        hazard, exact = density / survival, exactly[i] != 0.0
        terms[JOINT][i] = where(exact, density, survival)
        terms[SCORE][i] = where(exact, ratio * r, hazard)
        terms[CURVATURE][i] = where(exact | (ratio < hazard), ratio, hazard)
    multiply(terms[BY_SPREAD], terms[SCORE], work[0], count)


@inner
def _intervals(kinds: Bytes, count: int, terms: Block, low: Block, high: Block, signs: Floats) -> None:
    """Replace the terms of intervals, from the residuals in line 0 of ``low`` and of ``high``."""
    for i in range(count):  # by symmetry, in the tail where nothing cancels
        signs[i] = where((kinds[i] == BELOW) | (low[0][i] + high[0][i] < 0.0), -1.0, 1.0)
    scale(low[0], signs, count)
    scale(high[0], signs, count)
    _t4(low, count)
    _t4(high, count)
    for i in range(count):
        if kinds[i] < BETWEEN:
            continue
        sign, f_low, ratio = signs[i], where(kinds[i] == BELOW, 0.0, low[1][i]), low[3][i]
        chance = sign * (where(kinds[i] == BELOW, 0.0, low[2][i]) - high[2][i])
        chance = where(chance > 1e-32, chance, 1e-32)
        score = (f_low - high[1][i]) / chance
        at_low, at_high = sign * f_low * low[0][i] / chance, sign * high[1][i] * high[0][i] / chance
        bend = score * score - (at_low * ratio - at_high * high[3][i])
        bend = where(bend > abs(score), bend, abs(score))
        terms[JOINT][i] = chance
        terms[SCORE][i] = score
        terms[BY_SPREAD][i] = at_low - at_high
        terms[CURVATURE][i] = where(ratio < bend, ratio, bend)


@inner
def expect(
    design: Floats,  # these four from the block's first subject
    low: Floats,
    high: Floats,
    kinds: Bytes,
    n: int,
    count: int,
    rho: Floats,
    beta: Floats,
    spread: Floats,
    gate: Floats,
    groups: int,
    q: int,
    p: int,
    c: int,
    m: int,
    pi: Block,
    terms: Block,
    own: Block,
) -> None:
    """Fill ``pi``, every group's ``terms``, and ``own``."""
    precision, common, lower, upper = own[PRECISION], own[SPARE], at(own, SPARE + 2), at(own, SPARE + 6)
    intervals = mark(common, kinds, BETWEEN, BELOW, count) > 0.0
    mark(own[EXACTLY], kinds, EXACT, EXACT, count)
    fill(own[LOG_SIGMA], spread[0], count)
    if c > 1:
        add_rows(own[LOG_SIGMA], 1.0, at(spread, 1), at(design, (q + p + 1) * n), n, c - 1, count)
        assign(precision, -1.0, own[LOG_SIGMA], 0.0, count)
        exponentiate(precision, count)
    else:
        fill(precision, math.exp(-spread[0]), count)
    for k in range(groups):
        fill(pi[k], gate[k * m], count if m > 1 else 1)
        add_rows(pi[k], 1.0, at(gate, k * m + 1), at(design, (q + p + c + 1) * n), n, m - 1, count)
    softmax(pi, groups, count, m > 1, common)
    assign(common, 1.0, low, 0.0, count)
    add_rows(common, -1.0, beta, at(design, q * n), n, p, count)
    fill(own[TOTAL], _TINY, count)
    for k in range(groups):
        group, r = at(terms, TERMS * k), lower[0]
        assign(r, 1.0, common, 0.0, count)
        add_rows(r, -1.0, at(rho, k * q), design, n, q, count)
        scale(r, precision, count)
        _points(own[EXACTLY], count, group, lower)
        if intervals:
            assign(upper[0], 1.0, high, 0.0, count)
            add_scaled(upper[0], -1.0, low, count)
            scale(upper[0], precision, count)
            add_scaled(upper[0], 1.0, r, count)
            _intervals(kinds, count, group, lower, upper, own[SPARE + 1])
        scale(group[JOINT], pi[k], count)
        add_scaled(own[TOTAL], 1.0, group[JOINT], count)
