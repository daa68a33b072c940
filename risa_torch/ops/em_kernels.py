"""The compiled twin of ``mixture.em``, which states the formulas: all of a start's EM steps in one call."""

import math

import numpy as np

from risa_torch.ops.codes import BELOW, EXACT
from risa_torch.ops.elementary import take_log
from risa_torch.ops.em_terms import (
    BY_SPREAD,
    CURVATURE,
    EXACTLY,
    JOINT,
    LOG_SIGMA,
    OWN_LINES,
    PRECISION,
    SCORE,
    SPARE,
    TERMS,
    TOTAL,
    expect,
)
from risa_torch.ops.linking import entry, inner
from risa_torch.ops.primitives import ROWS, Block, Bytes, Floats, Ints, at, new_block, where
from risa_torch.ops.vectors import (
    add_cross,
    add_dots,
    add_gram,
    add_product,
    add_scaled,
    assign,
    dot,
    fill,
    mark,
    multiply,
    scale,
)

_WIDE = 24  # columns of x
_EVENTS, _SLOPE, _PRECISIONS, _CURVATURES, _SHARES = range(5)
"""A step's sums in ``tally``. From ``_SHARES``, each group has its excess of members and its prior number."""
_ALL_SCORES, _ALL_CURVATURES, _LEFT = range(SPARE, SPARE + 3)


def scratch(room: int, q: int, p: int) -> tuple[np.ndarray, ...]:
    """The last arguments of ``em_steps``, for one thread."""
    size = room * q + p
    lines = room * (1 + TERMS) + OWN_LINES + room * q
    return new_block(lines), np.empty(_SHARES + 2 * room + (size + 1) * size), np.empty(p * p)


@inner
def _weigh(
    weights: Floats, kinds: Bytes, count: int, groups: int, pi: Block, terms: Block, own: Block, tally: Floats
) -> None:
    """Weigh the scores and curvatures by the posterior, sum them over the groups, and add to ``tally``."""
    total, precision, positive = own[TOTAL], own[PRECISION], own[_LEFT]
    mark(positive, kinds, EXACT, BELOW, count)
    tally[_EVENTS] += dot(positive, weights, count)
    tally[_SLOPE] -= dot(own[EXACTLY], weights, count)
    for i in range(count):
        weight = weights[i]
        total[i] = weight / total[i]
        positive[i] = where(weight > 0.0, weight, 0.0)
    fill(own[_ALL_SCORES], 0.0, count)
    fill(own[_ALL_CURVATURES], 0.0, count)
    for k in range(groups):
        group = at(terms, TERMS * k)
        mass = group[JOINT]
        tally[_SHARES + 2 * k] += dot(mass, total, count) - dot(pi[k], weights, count)
        tally[_SHARES + 2 * k + 1] += dot(pi[k], positive, count)
        scale(mass, total, count)
        tally[_SLOPE] += dot(mass, group[BY_SPREAD], count)
        for i in range(count):
            share = mass[i] * precision[i]
            group[CURVATURE][i] *= where(share > 0.0, share, 0.0) * precision[i]
            group[SCORE][i] *= share
        add_scaled(own[_ALL_SCORES], 1.0, group[SCORE], count)
        add_scaled(own[_ALL_CURVATURES], 1.0, group[CURVATURE], count)


@inner
def _add_system(
    design: Floats, n: int, count: int, groups: int, q: int, p: int, terms: Block, own: Block, system: Floats
) -> None:
    """Add all but β's information to the lower triangle, in β and then each ρ_k, and to the right side."""
    size, left = groups * q + p, at(own, _LEFT)
    for k in range(groups):
        first = p + k * q
        add_dots(at(system, size * size + first), terms[TERMS * k + SCORE], design, n, q, count)
        for j in range(q):
            multiply(left[k * q + j], terms[TERMS * k + CURVATURE], at(design, j * n), count)
            add_dots(at(system, (first + j) * size + first), left[k * q + j], design, n, j + 1, count)
    assign(left[groups * q], 1.0, own[_ALL_SCORES], 0.0, count)  # the right side follows the last ρ
    add_cross(at(system, p * size), size, left, groups * q + 1, at(design, q * n), n, p, count)


@inner
def _add_results(
    weights: Floats, counted: Floats, kinds: Bytes, count: int, groups: int, room: int,
    terms: Block, own: Block, sums: Floats,
) -> None:  # fmt: skip
    """Add the log-likelihood, and each group's events and members."""
    total, members, events = own[TOTAL], own[SPARE], own[SPARE + 1]
    for i in range(count):
        members[i] = counted[i] / total[i]
    mark(events, kinds, EXACT, BELOW, count)
    scale(events, members, count)
    for k in range(groups):
        sums[1 + k] += dot(terms[TERMS * k + JOINT], events, count)
        sums[1 + room + k] += dot(terms[TERMS * k + JOINT], members, count)
    take_log(total, count)
    add_product(total, -1.0, own[EXACTLY], own[LOG_SIGMA], count)
    sums[0] += dot(total, weights, count)


@inner
def _solve(system: Floats, size: int) -> bool:
    """Solve in place by Cholesky, from the lower triangle and the right side in the last row."""
    right = at(system, size * size)
    for a in range(size):
        line = at(system, a * size)
        for b in range(a):
            line[b] = (line[b] - dot(line, at(system, b * size), b)) / system[b * size + b]
        line[a] = math.sqrt(line[a] - dot(line, line, a))
        right[a] = (right[a] - dot(line, right, a)) / line[a]
    for a in range(size - 1, -1, -1):
        right[a] /= system[a * size + a]
        add_scaled(right, -right[a], at(system, a * size), a)
    return dot(right, right, size) < math.inf


@inner
def _move_locations(
    system: Floats,
    gram: Floats,
    factor: float,
    ridge: float,
    groups: int,
    q: int,
    p: int,
    rho: Floats,
    beta: Floats,
) -> None:
    size = groups * q + p
    for a in range(size):
        add_scaled(at(system, a * size), factor, at(gram, a * p), a + 1 if a < p else 0)
        system[a * size + a] += ridge
    if _solve(system, size):
        add_scaled(beta, 1.0, at(system, size * size), p)
        add_scaled(rho, 1.0, at(system, size * size + p), groups * q)


@inner
def _move_spread_and_gates(
    tally: Floats,
    least_log_sigma: float,
    pseudo_count: float,
    groups: int,
    m: int,
    spread: Floats,
    gate: Floats,
) -> None:
    change = 1.4 * tally[_SLOPE] / where(tally[_EVENTS] > 1.0, tally[_EVENTS], 1.0)
    level = spread[0] + 0.5 * math.log1p(where(change < -0.75, -0.75, where(change > 3.0, 3.0, change)))
    spread[0] = where(level < least_log_sigma, least_log_sigma, level)
    for k in range(groups):
        prior = tally[_SHARES + 2 * k + 1]
        members = tally[_SHARES + 2 * k] + prior
        gate[k * m] += math.log((where(members > 0.0, members, 0.0) + pseudo_count) / (prior + 1e-9))


@entry
def em_steps(
    design: Floats,  # (D, n): z, x, v, w
    low: Floats,  # (1 or b, n)
    high: Floats,
    kind: Bytes,
    weight: Floats,  # (n,)
    counted: Floats,  # (n,)
    n: int,
    outcome_stride: int,  # n, or 0 if the problems share their outcome
    rhos: Floats,  # (b, K, q); these four are updated in place
    betas: Floats,  # (b, p)
    spreads: Floats,  # (b, c)
    gates: Floats,  # (b, K, m)
    sizes: Ints,  # (b,): each problem's K
    batch: int,  # b
    room: int,  # K
    q: int,
    p: int,
    c: int,
    m: int,
    steps: int,
    pseudo_count: float,
    least_log_sigma: float,
    out: Floats,  # (b, 1 + 2K): the objective, the events and the members
    first: int,
    stride: int,
    pi: Block,  # from ``scratch``
    tally: Floats,
    gram: Floats,
) -> None:
    """Take ``steps`` steps for the problems ``first``, ``first + stride``, …"""
    terms, own, system = at(pi, room), at(pi, room * (1 + TERMS)), at(tally, _SHARES + 2 * room)
    for b in range(first, batch, stride):
        rho, beta, spread = at(rhos, b * room * q), at(betas, b * p), at(spreads, b * c)
        gate, sums, groups = at(gates, b * room * m), at(out, b * (1 + 2 * room)), sizes[b]
        gram_sum = 1.0
        for step in range(steps + 1):
            fill(tally, 0.0, _SHARES + 2 * room + (groups * q + p + 1) * (groups * q + p))
            # On wide data the information of β is most of the work, and from step to step it only rescales.
            fresh = (p <= _WIDE) | (step % 9 == 0)
            fill(gram, 0.0, p * p * fresh)
            for start in range(0, n, ROWS):
                count = ROWS if start + ROWS < n else n - start
                seen = b * outcome_stride + start
                kinds, rows, weights = at(kind, seen), at(design, start), at(weight, start)
                ones = at(rows, (q + p) * n)  # v's intercept
                expect(
                    rows, at(low, seen), at(high, seen), kinds, n, count,
                    rho, beta, spread, gate, groups, q, p, c, m, pi, terms, own,
                )  # fmt: skip
                if step == steps:
                    _add_results(weights, at(counted, start), kinds, count, groups, room, terms, own, sums)
                    for k in range(groups):
                        take_log(pi[k], count)
                        sums[0] += pseudo_count * dot(pi[k], ones, count) / n
                    continue
                _weigh(weights, kinds, count, groups, pi, terms, own, tally)
                _add_system(rows, n, count, groups, q, p, terms, own, system)
                tally[_PRECISIONS] += dot(own[PRECISION], ones, count)
                tally[_CURVATURES] += dot(own[_ALL_CURVATURES], ones, count)
                add_gram(gram, p, own[_ALL_CURVATURES], at(rows, q * n), n, p * fresh, count, at(own, _LEFT))
            if step < steps:
                gram_sum = where(fresh, tally[_CURVATURES], gram_sum)
                precision = tally[_PRECISIONS] / n
                ridge = 0.05 * precision * precision
                _move_locations(system, gram, tally[_CURVATURES] / gram_sum, ridge, groups, q, p, rho, beta)
                _move_spread_and_gates(tally, least_log_sigma, pseudo_count, groups, m, spread, gate)
