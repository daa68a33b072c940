"""The compiled twin of ``mixture.em``, which states the formulas: all of a start's EM steps in one call."""

import math

from numpy.typing import NDArray

from risa_torch.ops.codes import BELOW, BETWEEN, CENSORED, EXACT
from risa_torch.ops.compiling import compiled, inner
from risa_torch.ops.mixture_kernels import softmax
from risa_torch.ops.vectors import add_gram, add_product, add_scaled, dot, fill, multiply

_WIDE = 24  # columns of x


@inner
def _t4(r: float) -> tuple[float, float, float]:
    """The density, the survival and ψ(r)/r."""
    root = 1 / math.sqrt(4 + r * r)
    square, s = root * root, 0.5 - 0.5 * r * root
    s = s if s > 2.220446049250313e-16 else 2.220446049250313e-16
    return 12 * square * square * root, s * s * (3 - 2 * s), 5 * square


@inner
def _group(r: NDArray, kind: NDArray, count: int, joint: NDArray, score: NDArray, weight: NDArray) -> None:
    """One group's terms for exact and censored rows."""
    for i in range(count):
        density, survival, ratio = _t4(r[i])
        hazard, exact = density / survival, kind[i] == EXACT
        joint[i], score[i] = density if exact else survival, ratio * r[i] if exact else hazard
        weight[i] = ratio if exact or ratio < hazard else hazard


@inner
def _interval(low: float, high: float, below: bool) -> tuple[float, float, float, float]:
    """An interval's probability, its scores in the location and in log σ, and its weight."""
    sign = -1.0 if below or low + high < 0 else 1.0  # by symmetry, in the tail where nothing cancels
    f_low, s_low, ratio = _t4(sign * low)
    f_high, s_high, high_ratio = _t4(sign * high)
    if below:
        f_low = s_low = 0.0
    chance = sign * (s_low - s_high)
    chance = chance if chance > 1e-32 else 1e-32
    score = (f_low - f_high) / chance
    bend = score * score - (f_low * ratio * low - f_high * high_ratio * high) / chance
    bend = bend if bend > abs(score) else abs(score)
    return chance, score, (f_low * low - f_high * high) / chance, ratio if ratio < bend else bend


@inner
def _solve(system: NDArray, size: int) -> bool:
    """Solve in place by Cholesky, from the lower triangle and the right side in the last row."""
    right = system[len(system) - 1]
    for a in range(size):
        for b in range(a + 1):
            value = system[a, b] - dot(system[a], system[b], b)
            system[a, b] = value / system[b, b] if b < a else math.sqrt(value)
        right[a] = (right[a] - dot(system[a], right, a)) / system[a, a]
    for a in range(size - 1, -1, -1):
        right[a] /= system[a, a]
        add_scaled(right, -right[a], system[a], a)
    return dot(right, right, size) < math.inf


@compiled
def em_steps(
    design: NDArray,  # (D, n): z, x, v, w
    low: NDArray,  # (1 or b, n)
    high: NDArray,
    kind: NDArray,
    weight: NDArray,  # (n,)
    counted: NDArray,  # (n,)
    rho: NDArray,  # (b, K, q); these four are updated in place
    beta: NDArray,  # (b, p)
    spread: NDArray,  # (b, c)
    gate: NDArray,  # (b, K, m)
    sizes: NDArray,  # (b,): each problem's K
    steps: int,
    pseudo_count: float,
    least_log_sigma: float,
    first: int,
    stride: int,
    sums: NDArray,  # (b, 1 + 2K): the objective, the events and the members
    by_group: NDArray,  # scratch from here on
    work: NDArray,
    system: NDArray,
    gram: NDArray,
    shares: NDArray,
) -> None:
    """Take ``steps`` steps for the problems ``first``, ``first + stride``, …"""
    n, rows, (_, room, q), p, c, m = (
        design.shape[1],
        work.shape[1],
        rho.shape,
        beta.shape[1],
        spread.shape[1],
        gate.shape[2],
    )
    joint, score, by_spread, curvature, pi = by_group[0], by_group[1], by_group[2], by_group[3], by_group[4]
    common, r, precision, log_sigma, total, left, both = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
        work[6],
    )
    right = system[len(system) - 1]
    for b in range(first, len(sizes), stride):
        groups, outcome = sizes[b], b if len(low) > 1 else 0
        size = groups * q + p  # β comes first in the system, then each ρ_k
        gram_sum = 1.0
        for step in range(steps + 1):
            for a in range(len(system)):
                fill(system[a], 0.0, size)
            for a in range(2):
                fill(shares[a], 0.0, groups)
            # On wide data the information of β is most of the work, and from step to step it only rescales.
            fresh = p <= _WIDE or step % 9 == 0
            fill(gram, 0.0, p * p if fresh else 0)
            events = slope = mean_precision = curvature_sum = 0.0
            for start in range(0, n, rows):
                count = rows if start + rows < n else n - start
                kinds, y, weights, intervals = kind[outcome, start:], low[outcome, start:], weight[start:], 0
                for i in range(count):
                    common[i], log_sigma[i], total[i] = y[i], spread[b, 0], 2.2250738585072014e-308
                for i in range(count):
                    intervals += kinds[i] >= BETWEEN
                    events += weights[i] if kinds[i] != CENSORED else 0.0
                    slope -= weights[i] if kinds[i] == EXACT else 0.0
                for j in range(p):
                    add_scaled(common, -beta[b, j], design[q + j, start:], count)
                for j in range(1, c):
                    add_scaled(log_sigma, spread[b, j], design[q + p + j, start:], count)
                fill(precision, math.exp(-spread[b, 0]), count)
                for i in range(count if c > 1 else 0):
                    precision[i] = math.exp(-log_sigma[i])
                for k in range(groups):
                    fill(joint[k], gate[b, k, 0], count if m > 1 else 1)
                    for j in range(1, m):
                        add_scaled(joint[k], gate[b, k, j], design[q + p + c + j, start:], count)
                softmax(joint, groups, count, m > 1, pi)

                for k in range(groups):
                    multiply(r, common, precision, count)
                    for j in range(q):
                        add_product(r, -rho[b, k, j], design[j, start:], precision, count)
                    _group(r, kinds, count, joint[k], score[k], curvature[k])
                    multiply(by_spread[k], score[k], r, count)
                    for i in range(count if intervals else 0):
                        if kinds[i] >= BETWEEN:
                            upper = r[i] + (high[outcome, start + i] - y[i]) * precision[i]
                            found = _interval(r[i], upper, kinds[i] == BELOW)
                            joint[k, i], score[k, i], by_spread[k, i], curvature[k, i] = found
                    multiply(joint[k], joint[k], pi[k], count)
                    add_scaled(total, 1.0, joint[k], count)

                if step == steps:
                    for i in range(count):
                        sums[b, 0] += weights[i] * (
                            math.log(total[i]) - (log_sigma[i] if kinds[i] == EXACT else 0.0)
                        )
                        left[i] = counted[start + i] / total[i]
                        both[i] = left[i] if kinds[i] != CENSORED else 0.0
                    for k in range(groups):
                        sums[b, 1 + k] += dot(joint[k], both, count)
                        sums[b, 1 + room + k] += dot(joint[k], left, count)
                        for i in range(count if m > 1 else 1):
                            sums[b, 0] += pseudo_count * math.log(pi[k, i]) * (1 if m > 1 else count) / n
                    continue

                for i in range(count):
                    total[i], mean_precision = weights[i] / total[i], mean_precision + precision[i] / n
                for i in range(count):
                    log_sigma[i] = weights[i] if weights[i] > 0 else 0.0
                positive, all_scores, all_curvatures = log_sigma, common, r
                fill(all_scores, 0.0, count)
                fill(all_curvatures, 0.0, count)
                for k in range(groups):
                    shares[0, k] += dot(joint[k], total, count) - dot(pi[k], weights, count)
                    shares[1, k] += dot(pi[k], positive, count)
                    mass, scores, curvatures = joint[k], score[k], curvature[k]
                    multiply(mass, mass, total, count)
                    slope += dot(mass, by_spread[k], count)
                    for i in range(count):
                        scores[i] *= mass[i] * precision[i]
                        curvatures[i] *= (mass[i] if mass[i] > 0 else 0.0) * precision[i] * precision[i]
                    add_scaled(all_scores, 1.0, scores, count)
                    add_scaled(all_curvatures, 1.0, curvatures, count)
                for a in range(size):
                    k, j = (0, q + a) if a < p else divmod(a - p, q)
                    right[a] += dot(all_scores if a < p else score[k], design[j, start:], count)
                    multiply(left, all_curvatures if a < p else curvature[k], design[j, start:], count)
                    for other in range(0 if a < p else p):
                        system[a, other] += dot(left, design[q + other, start:], count)
                    for other in range(0 if a < p else j + 1):
                        system[a, p + k * q + other] += dot(left, design[other, start:], count)
                curvature_sum += dot(all_curvatures, design[q + p, start:], count)
                if fresh:
                    add_gram(gram, p, all_curvatures, design[q : q + p], start, count, work[7:])
            if step == steps:
                break

            gram_sum = curvature_sum if fresh else gram_sum
            for a in range(p):
                add_scaled(system[a], curvature_sum / gram_sum, gram[a * p :], a + 1)
            for a in range(size):
                system[a, a] += 0.05 * mean_precision * mean_precision
            if _solve(system, size):
                add_scaled(beta[b], 1.0, right, p)
                for k in range(groups):
                    add_scaled(rho[b, k], 1.0, right[p + k * q :], q)
            change = 1.4 * slope / (events if events > 1 else 1.0)
            level = spread[b, 0] + math.log1p(-0.75 if change < -0.75 else 3.0 if change > 3 else change) / 2
            spread[b, 0] = least_log_sigma if level < least_log_sigma else level
            for k in range(groups):
                members = shares[0, k] + shares[1, k]
                gate[b, k, 0] += math.log(
                    ((members if members > 0 else 0.0) + pseudo_count) / (shares[1, k] + 1e-9)
                )
