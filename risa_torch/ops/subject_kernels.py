"""Each subject's likelihood, posterior, score and information under one model, compiled.

The steps follow ``mixture.definition`` and ``mixture.derivatives``, which state the formulas. Subjects are
on the last axis, and each innermost loop runs over them, so that the compiler can vectorise it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from risa_torch.ops.codes import (
    ALL_GROUPS,
    BELOW,
    BETWEEN,
    CENSORED,
    CURE,
    EXACT,
    LOCATION,
    MEMBERSHIP,
    SCALE,
)
from risa_torch.ops.compiling import helper


@helper
def _is_constant(values: NDArray) -> bool:
    """Whether all subjects have the same values ``(K, n)``. In most models they share σ and the logits."""
    changes = 0
    for k in range(len(values)):
        first = values[k, 0]
        for i in range(values.shape[1]):
            changes += values[k, i] != first
    return changes == 0


@helper
def _repeat_first(values: NDArray, start: int) -> None:
    """Give the subjects from ``start`` on the first subject's values."""
    for k in range(len(values)):
        first, rest = values[k, 0], values[k, start:]
        for i in range(len(rest)):
            rest[i] = first


@helper
def component_priors(linear: NDArray, has_cure: bool) -> NDArray:
    """``(K + 1, n)``: each group's probability among the uncured, and then the probability of cure."""
    logits, (_, groups, n) = linear[MEMBERSHIP], linear.shape
    prior, count = np.zeros((groups + 1, n)), 1 if _is_constant(logits) else n
    for i in range(count):
        peak, total = logits[0, i], 0.0
        for k in range(groups):
            peak = logits[k, i] if logits[k, i] > peak else peak
        for k in range(groups):
            prior[k, i] = math.exp(logits[k, i] - peak)
            total += prior[k, i]
        for k in range(groups):
            prior[k, i] /= total
    _repeat_first(prior, count)
    for i in range(n if has_cure else 0):
        logit = linear[CURE, 0, i]
        prior[groups, i] = 1.0 / (1.0 + math.exp(-30.0 if logit > 30.0 else -logit))  # 1 − c must not be 0
    return prior


@helper
def standardised_bounds(
    low: NDArray, high: NDArray, kind: NDArray, linear: NDArray, intervals: bool
) -> tuple[NDArray, NDArray, NDArray]:
    """r = (bound − location)/σ; 1/σ ``(K, n)``; and 1 for an exact time, ``(n,)``.

    r has a row for each group at the lower bound, and as many at the upper one if there are intervals.
    """
    location, log_sigma, (_, groups, n) = linear[LOCATION], linear[SCALE], linear.shape
    exact = np.empty(n)
    for i in range(n):
        exact[i] = kind[i] == EXACT
    r, precision = np.empty((2 * groups if intervals else groups, n)), np.empty((groups, n))
    count = 1 if _is_constant(log_sigma) else n
    for k in range(groups):
        for i in range(count):
            precision[k, i] = math.exp(-log_sigma[k, i])
    _repeat_first(precision, count)
    for row in range(len(r)):
        k, bound = row % groups, low if row < groups else high
        for i in range(n):
            r[row, i] = (bound[i] - location[k, i]) * precision[k, i]
    return r, precision, exact


@helper
def to_location_and_scale(
    r: NDArray,
    precision: NDArray,
    log_sigma: NDArray,
    exact: NDArray,
    log: NDArray,
    gradient: NDArray,
    hessian: NDArray,
) -> None:
    """The chain rule, in place, from one row's derivatives in r to those in the location and log σ."""
    by_r, by_r_r, mixed = gradient[0], hessian[0, 0], hessian[0, 1]
    for i in range(len(r)):
        mixed[i] = by_r_r[i] * r[i] + by_r[i]
    for i in range(len(r)):
        hessian[1, 1, i], gradient[1, i] = mixed[i] * r[i], -by_r[i] * r[i] - exact[i]
    for i in range(len(r)):
        by_r[i] *= -precision[i]
        mixed[i] *= precision[i]
        by_r_r[i] *= precision[i] * precision[i]
    for i in range(len(r)):
        log[i] -= exact[i] * log_sigma[i]
    for j in range(2, len(gradient)):
        for i in range(len(r)):
            hessian[1, j, i] = -hessian[0, j, i] * r[i]
            hessian[0, j, i] *= -precision[i]


@helper
def join_bounds(kind: NDArray, k: int, top: int, log: NDArray, gradient: NDArray, hessian: NDArray) -> None:
    """Make the intervals' terms in row k from those at the lower bound, and row ``top``'s at the upper.

    S(low) − S(high) is a mixture of two survivals with the weights a and b.
    """
    size, n = gradient.shape[1], len(kind)
    a, b = np.empty(n), np.zeros(n)
    for i in range(n):
        a[i] = 1.0
        if kind[i] >= BETWEEN:
            above = 0.0 if kind[i] == BELOW else log[k, i]
            gap = log[top, i] - above
            share = -math.expm1(gap) if gap < -1e-277 else 1e-277
            a[i], b[i] = 0.0 if kind[i] == BELOW else 1.0 / share, 1.0 - 1.0 / share
            log[k, i] = above + math.log(share)
    for u in range(size):
        for v in range(u, size):
            for i in range(n):
                low_u, low_v = gradient[k, u, i], gradient[k, v, i]
                high_u, high_v = gradient[top, u, i], gradient[top, v, i]
                own = a[i] * hessian[k, u, v, i] + b[i] * hessian[top, u, v, i]
                squares = a[i] * low_u * low_v + b[i] * high_u * high_v
                joined = (a[i] * low_u + b[i] * high_u) * (a[i] * low_v + b[i] * high_v)
                hessian[k, u, v, i] = own + squares - joined if kind[i] >= BETWEEN else own
        for i in range(n):
            gradient[k, u, i] = a[i] * gradient[k, u, i] + b[i] * gradient[top, u, i]


@helper
def posterior_of(log: NDArray, prior: NDArray, kind: NDArray, has_cure: bool) -> tuple[NDArray, NDArray]:
    """The log-likelihood ``(n,)``, and the posterior ``(K + 1, n)`` of each group and of cure."""
    groups, n = len(prior) - 1, len(kind)
    posterior, peak = np.zeros((groups + 1, n)), np.empty(n)
    for i in range(n):
        posterior[0, i], peak[i] = 1.0, log[0, i]
    if groups == 1 and not has_cure:
        return peak, posterior
    for k in range(1, groups):
        for i in range(n):
            peak[i] = log[k, i] if log[k, i] > peak[i] else peak[i]
    if has_cure:
        for i in range(n):
            if kind[i] == CENSORED:
                posterior[groups, i], peak[i] = prior[groups, i], 0.0
    total = np.empty(n)
    for i in range(n):
        total[i] = posterior[groups, i]
    for k in range(groups):
        for i in range(n):
            gap = log[k, i] - peak[i]
            # Smaller shares would lead to subnormal numbers, on which a CPU is very slow.
            posterior[k, i] = math.exp(-100.0 if gap < -100.0 else gap) * prior[k, i] * (1 - prior[groups, i])
            total[i] += posterior[k, i]
    for k in range(groups + 1):
        for i in range(n):
            posterior[k, i] /= total[i]
    for i in range(n):
        peak[i] += math.log(total[i])
    return peak, posterior


@helper
def _complete_scores(
    predictor: NDArray, group: NDArray, used: NDArray, prior: NDArray, gradient: NDArray, k: int
) -> tuple[NDArray, NDArray]:
    """The scores ``(C, n)`` if the subjects were known to be in component k, and which are not all 0."""
    cured, n = len(prior) - 1, prior.shape[1]
    scores, involved = np.empty((len(used), n)), np.zeros(len(used), np.bool_)
    for c in range(len(used)):
        if not used[c]:
            continue
        if predictor[c] == CURE or (predictor[c] == MEMBERSHIP and k < cured):
            involved[c], row = True, cured if predictor[c] == CURE else group[c]
            for i in range(n):
                scores[c, i] = (k == row) - prior[row, i]
        elif k < cured and group[c] in (ALL_GROUPS, k):
            involved[c], row = True, predictor[c] - LOCATION
            for i in range(n):
                scores[c, i] = gradient[k, row, i]
    return scores, involved


@helper
def score_and_information(
    predictor: NDArray,
    group: NDArray,
    used: NDArray,
    prior: NDArray,
    posterior: NDArray,
    gradient: NDArray,
    hessian: NDArray,
    has_cure: bool,
) -> tuple[NDArray, NDArray]:
    """By Louis's identity, in the ``used`` channels: ``(C, n)``, and the lower triangle of ``(C, C, n)``."""
    channels, cured, n = len(used), len(prior) - 1, prior.shape[1]
    score, information = np.zeros((channels, n)), np.empty((channels, channels, n))
    is_mixture = cured > 1 or has_cure
    for c in range(channels):
        for d in range(c + 1):
            if used[c] and used[d]:
                _logit_information(predictor, group, c, d, prior, posterior[cured], information[c, d])
    for k in range(cured + has_cure):
        complete, involved = _complete_scores(predictor, group, used, prior, gradient, k)
        for c in range(channels):
            if not involved[c]:
                continue
            for i in range(n):
                score[c, i] += posterior[k, i] * complete[c, i]
            for d in range(c + 1):
                u, v = min(predictor[c], predictor[d]) - LOCATION, max(predictor[c], predictor[d]) - LOCATION
                if involved[d] and u >= 0:
                    for i in range(n):
                        square = complete[c, i] * complete[d, i] if is_mixture else 0.0
                        information[c, d, i] -= posterior[k, i] * (hessian[k, u, v, i] + square)
                elif involved[d]:
                    for i in range(n):
                        information[c, d, i] -= posterior[k, i] * complete[c, i] * complete[d, i]
    for c in range(channels):
        for d in range(c + 1):
            if used[c] and used[d] and is_mixture:
                for i in range(n):
                    information[c, d, i] += score[c, i] * score[d, i]
    return score, information


@helper
def _logit_information(
    predictor: NDArray, group: NDArray, c: int, d: int, prior: NDArray, cured: NDArray, out: NDArray
) -> None:
    """The information on channels c and d that comes from the components' prior probabilities."""
    if predictor[c] == CURE and predictor[d] == CURE:
        for i in range(len(out)):
            out[i] = prior[-1, i] * (1.0 - prior[-1, i])
    elif predictor[c] == MEMBERSHIP and predictor[d] == MEMBERSHIP:
        k, m = group[c], group[d]
        for i in range(len(out)):
            out[i] = (1.0 - cured[i]) * prior[k, i] * ((k == m) - prior[m, i])
    else:
        for i in range(len(out)):
            out[i] = 0.0
