"""The EM steps of ``mixture.em``, which states the formulas, compiled. One call takes all the steps."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from risa_torch.ops.codes import BELOW, BETWEEN, CENSORED, EXACT
from risa_torch.ops.compiling import helper, kernel
from risa_torch.ops.likelihood_kernels import Rows, weighted_gram

JOINT, BY_LOCATION, BY_SCALE, CURVATURE = range(4)
"""The first axis of ``terms`` ``(4, K, n)``. The derivatives are in units of σ."""


class Starts(NamedTuple):
    """b starts with room for K groups. The kernel updates the first four, and fills the last three."""

    rho: NDArray  # (b, K, q)
    beta: NDArray  # (b, p)
    log_sigma: NDArray  # (b,)
    shares: NDArray  # (b, K): 0 for the groups that a start lacks, which come last
    log_likelihood: NDArray  # (b,)
    events: NDArray  # (b, K)
    members: NDArray  # (b, K)


@helper
def _t4(r: float) -> tuple[float, float, float]:
    """The density, the survival and ψ(r)/r of Student's t(4), which need no exp or log."""
    root = 1.0 / math.sqrt(4.0 + r * r)
    s = 0.5 - 0.5 * r * root
    s = s if s > 1e-16 else 1e-16
    return 12.0 * root**5, s * s * (3.0 - 2.0 * s), 5.0 * root * root


@helper
def _exact_or_censored(r: NDArray, kind: NDArray, k: int, terms: NDArray) -> None:
    for i in range(len(r)):
        density, survival, weight = _t4(r[i])
        hazard, exact = density / survival, kind[i] == EXACT
        slope = weight * r[i] if exact else hazard
        terms[JOINT, k, i] = density if exact else survival
        terms[BY_LOCATION, k, i], terms[BY_SCALE, k, i] = slope, slope * r[i] - exact
        terms[CURVATURE, k, i] = weight if exact or weight < hazard else hazard


@helper
def _intervals(r: NDArray, width: NDArray, kind: NDArray, k: int, terms: NDArray) -> None:
    for i in range(len(r)):
        if kind[i] < BETWEEN:
            continue
        low, high = r[i], r[i] + width[i]
        low_density, low_survival, weight = _t4(low)
        high_density, high_survival, high_weight = _t4(high)
        if kind[i] == BELOW:
            low_density, low_survival = 0.0, 1.0
        probability = max(low_survival - high_survival, 1e-16 * low_survival)
        slope = (low_density - high_density) / probability
        curvature = slope**2 - (weight * low * low_density - high_weight * high * high_density) / probability
        terms[JOINT, k, i], terms[BY_LOCATION, k, i] = probability, slope
        terms[BY_SCALE, k, i] = (low * low_density - high * high_density) / probability
        terms[CURVATURE, k, i] = min(weight, max(abs(slope), curvature))


@helper
def _e_step(rows: Rows, outcome: int, starts: Starts, b: int, terms: NDArray, total: NDArray) -> None:
    """Fill ``terms``, and ``total`` with each subject's likelihood (times σ for an exact event)."""
    design, low, high, kind = rows.design, rows.low[outcome], rows.high[outcome], rows.kind[outcome]
    q, n, precision = starts.rho.shape[2], len(low), math.exp(-starts.log_sigma[b])
    common, width, r, intervals = np.empty(n), np.empty(n), np.empty(n), 0
    for i in range(n):
        common[i], width[i], total[i] = low[i] * precision, (high[i] - low[i]) * precision, 1e-300
        intervals += kind[i] >= BETWEEN
    for j in range(starts.beta.shape[1]):
        _add_multiple(common, -precision * starts.beta[b, j], design[q + j])
    for k in range(terms.shape[1]):
        for i in range(n):
            r[i] = common[i]
        for j in range(q):
            _add_multiple(r, -precision * starts.rho[b, k, j], design[j])
        _exact_or_censored(r, kind, k, terms)
        if intervals:
            _intervals(r, width, kind, k, terms)
        share = starts.shares[b, k]
        for i in range(n):
            terms[JOINT, k, i] *= share
            total[i] += terms[JOINT, k, i]


@helper
def _add_multiple(out: NDArray, factor: float, values: NDArray) -> None:
    for i in range(len(out)):
        out[i] += factor * values[i]


@helper
def _weighted_product(weight: NDArray, design: NDArray, a: int, b: int) -> float:
    total = 0.0
    for i in range(len(weight)):
        total += weight[i] * design[a, i] * design[b, i]
    return total


@helper
def _solve(system: NDArray) -> bool:
    """Solve by Cholesky, from the lower triangle. The last row is the right side, and then the solution."""
    size = len(system) - 1
    for a in range(size + 1):
        for b in range(min(a + 1, size)):
            total = system[a, b]
            for c in range(b):
                total -= system[a, c] * system[b, c]
            system[a, b] = math.sqrt(total) if a == b and total > 0.0 else total / system[b, b]
            if a == b and not total > 0.0:
                return False
    for a in range(size - 1, -1, -1):
        system[size, a] /= system[a, a]
        for c in range(a):
            system[size, c] -= system[size, a] * system[a, c]
    return True


@helper
def _move_locations(
    design: NDArray, terms: NDArray, gram: NDArray, fresh: bool, starts: Starts, b: int
) -> None:
    """One scoring step in β and then each ρ_k. ``gram`` is β's information for each unit of curvature."""
    (_, groups, n), q, p = terms.shape, starts.rho.shape[2], starts.beta.shape[1]
    size, ones = p + groups * q, len(design) - 1
    system, slope, curvature = np.zeros((size + 1, size)), np.zeros(n), np.zeros(n)
    for k in range(groups):
        own_slope, own_curvature, first = terms[BY_LOCATION, k], terms[CURVATURE, k], p + k * q
        _add_multiple(slope, 1.0, own_slope)
        _add_multiple(curvature, 1.0, own_curvature)
        for j in range(q):
            system[size, first + j] = _weighted_product(own_slope, design, j, ones)
            for m in range(j + 1):
                system[first + j, first + m] = _weighted_product(own_curvature, design, j, m)
            for m in range(p):
                system[first + j, m] = _weighted_product(own_curvature, design, j, q + m)
    total = _weighted_product(curvature, design, ones, ones)
    new = weighted_gram(curvature, design[q : q + p * fresh])
    for j in range(p):
        system[size, j] = _weighted_product(slope, design, q + j, ones)
        for m in range(j + 1):
            if fresh:
                gram[j, m] = new[j, m] / total
            system[j, m] = total * gram[j, m]
    for a in range(size):
        system[a, a] += 0.05
    if _solve(system):
        sigma = math.exp(starts.log_sigma[b])
        _add_multiple(starts.beta[b], sigma, system[size, :p])
        for k in range(groups):
            _add_multiple(starts.rho[b, k], sigma, system[size, p + k * q : p + (k + 1) * q])


@helper
def _weigh(weight: NDArray, total: NDArray, terms: NDArray) -> tuple[NDArray, float]:
    """Weigh the terms by the posterior. Returns each group's expected size, and the score of log σ."""
    sizes, by_scale = np.zeros(terms.shape[1]), 0.0
    for i in range(len(weight)):
        total[i] = weight[i] / total[i]
    for k in range(len(sizes)):
        size = 0.0
        for i in range(len(weight)):
            mass = terms[JOINT, k, i] * total[i]
            size += mass
            by_scale += mass * terms[BY_SCALE, k, i]
            terms[BY_LOCATION, k, i] *= mass
            terms[CURVATURE, k, i] *= mass if mass > 0.0 else 0.0
        sizes[k] = size
    return sizes, by_scale


@helper
def _record(rows: Rows, outcome: int, terms: NDArray, total: NDArray, starts: Starts, b: int) -> None:
    kind, log_sigma, log_likelihood = rows.kind[outcome], starts.log_sigma[b], 0.0
    for i in range(len(total)):
        log_likelihood += rows.weight[i] * (math.log(total[i]) - (kind[i] == EXACT) * log_sigma)
    starts.log_likelihood[b] = log_likelihood
    for k in range(terms.shape[1]):
        events, members = 0.0, 0.0
        for i in range(len(total)):
            member = rows.counted[i] * terms[JOINT, k, i] / total[i]
            events, members = events + member * (kind[i] != CENSORED), members + member
        starts.events[b, k], starts.members[b, k] = events, members


@kernel
def em_steps(
    rows: Rows,  # whose design is z, x and a constant
    starts: Starts,
    steps: int,
    refresh: int,  # β's information is computed anew every so many steps
    pseudo_count: float,
    least_log_sigma: float,
    first: int,  # this call does the starts first, first + stride, …
    stride: int,
) -> None:
    n, p = len(rows.weight), starts.beta.shape[1]
    total, gram = np.empty(n), np.empty((p, p))
    for b in range(first, len(starts.rho), stride):
        outcome, groups, events, unseen = b if len(rows.low) > 1 else 0, 0, 0.0, 0.0
        for k in range(starts.shares.shape[1]):
            groups += starts.shares[b, k] != 0.0
        for i in range(n):
            events += rows.weight[i] * (rows.kind[outcome, i] != CENSORED)
            unseen -= rows.weight[i] * (rows.weight[i] < 0.0)
        terms = np.empty((4, groups, n))
        for step in range(steps):
            _e_step(rows, outcome, starts, b, terms, total)
            sizes, by_scale = _weigh(rows.weight, total, terms)
            _move_locations(rows.design, terms, gram, step % refresh == 0, starts, b)
            change = min(max(1.4 * by_scale / max(events, 1.0), -0.75), 3.0)
            starts.log_sigma[b] = max(starts.log_sigma[b] + 0.5 * math.log1p(change), least_log_sigma)
            whole = 0.0
            for k in range(groups):
                sizes[k] = max(sizes[k] + unseen * starts.shares[b, k], 0.0) + pseudo_count
                whole += sizes[k]
            for k in range(groups):
                starts.shares[b, k] = sizes[k] / whole
        _e_step(rows, outcome, starts, b, terms, total)
        _record(rows, outcome, terms, total, starts, b)
