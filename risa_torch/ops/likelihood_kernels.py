"""The mixture's log-likelihood, gradient and information for a batch of models, compiled.

The kernel knows no block by name. Tables say what each parameter multiplies and what it adds to.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from risa_torch.ops.codes import ALL_GROUPS, BETWEEN, CENSORED, CURE, LATE_EFFECT, LOCATION, SCALE, SHAPE
from risa_torch.ops.compiling import helper, kernel
from risa_torch.ops.law_kernels import law_derivatives
from risa_torch.ops.period_kernels import add_late_effect, rescaled
from risa_torch.ops.subject_kernels import (
    component_priors,
    join_bounds,
    posterior_of,
    score_and_information,
    standardised_bounds,
    to_location_and_scale,
)
from risa_torch.ops.transformation_kernels import normalised, transformed, transformed_terms

CHUNK = 288  # subjects whose terms stay in the processor's cache together


class Rows(NamedTuple):
    """The data, in float64. The outcomes are ``(1, n)``, or ``(b, n)`` if each model has its own."""

    design: NDArray  # (D, n)
    low: NDArray
    high: NDArray
    kind: NDArray  # int8
    weight: NDArray  # (n,)
    counted: NDArray  # (n,): a row's weight in a group's size
    offset: NDArray  # (n,): log time is offset + unit · bound
    unit: float


class Models(NamedTuple):
    """b models in one layout of P parameters and C channels."""

    channel: NDArray  # (P,): the channel that a parameter adds to
    column: NDArray  # (P,): the row of the design that it multiplies
    predictor: NDArray  # (C,): what a channel adds to
    group: NDArray  # (C,): in which group
    free: NDArray  # (b, P) bool: the derivatives that are wanted
    groups: NDArray  # (b,): K
    has_cure: NDArray  # (b,) bool
    has_periods: NDArray  # (b,) bool
    is_transformed: NDArray  # (b,) bool
    change_point: NDArray  # (b,): as a log time
    law: NDArray  # (b,)
    n_shape: NDArray  # (b,)
    constants: NDArray  # (b, any): each law's


class Sums(NamedTuple):
    """Zeros for the kernel to add to, with a row for each task."""

    log_likelihood: NDArray  # (T,)
    gradient: NDArray  # (T, P)
    information: NDArray  # (T, P, P): its lower triangle
    events: NDArray  # (T, K)
    members: NDArray  # (T, K)
    plateau: NDArray  # (T, levels)


@helper
def _chunk_of(design: NDArray, start: int, stop: int) -> NDArray:
    chunk = np.empty((len(design), stop - start))
    for j in range(len(design)):
        source = design[j, start:stop]
        for i in range(len(source)):
            chunk[j, i] = source[i]
    return chunk


@helper
def _linear_predictors(design: NDArray, theta: NDArray, models: Models, b: int) -> tuple[NDArray, NDArray]:
    """The logits, the late effect, the location and log σ, ``(5, K, n)``; and the law's shape, ``(J,)``."""
    linear, shape = np.zeros((SHAPE, models.groups[b], design.shape[1])), np.zeros(models.n_shape[b])
    for a in range(len(theta)):
        predictor, group = models.predictor[models.channel[a]], models.group[models.channel[a]]
        value, column = theta[a], models.column[a]
        if SHAPE <= predictor < SHAPE + len(shape):
            shape[predictor - SHAPE] += value
        for k in range(models.groups[b] if predictor < SHAPE and value != 0.0 else 0):
            if group in (ALL_GROUPS, k):
                for i in range(design.shape[1]):
                    linear[predictor, k, i] += value * design[column, i]
    return linear, shape


@helper
def weighted_gram(weight: NDArray, rows: NDArray) -> NDArray:
    """The lower triangle of Σ_i weight_i rows_i rows_iᵀ, with up to three spare rows.

    On wide data this is most of a fit. It takes four rows at a time, so that each is read less often.
    """
    last, gram = len(rows) - 1, np.empty((len(rows) + 3, len(rows)))
    for a in range(0, len(rows), 4):
        r0, r1, r2, r3 = rows[a], rows[min(a + 1, last)], rows[min(a + 2, last)], rows[min(a + 3, last)]
        for b in range(min(a + 4, len(rows))):
            t0, t1, t2, t3 = 0.0, 0.0, 0.0, 0.0
            for i in range(len(weight)):
                value = weight[i] * rows[b, i]
                t0, t1, t2, t3 = (
                    t0 + value * r0[i],
                    t1 + value * r1[i],
                    t2 + value * r2[i],
                    t3 + value * r3[i],
                )
            gram[a, b], gram[a + 1, b], gram[a + 2, b], gram[a + 3, b] = t0, t1, t2, t3
    return gram


@helper
def _add_derivatives(
    design: NDArray,
    weight: NDArray,
    models: Models,
    free: NDArray,
    score: NDArray,
    information: NDArray,
    gradient: NDArray,
    hessian: NDArray,
) -> None:
    """The chain rule from the channels to the ``free`` parameters, summed over the subjects."""
    n, channel, column = len(weight), models.channel, models.column
    left, both, gram, first = np.empty(n), np.empty(n), np.empty((0, 0)), 0
    for a in range(len(free)):
        c = channel[a]
        if a == 0 or c != channel[a - 1]:  # a channel's parameters follow each other, as do their columns
            first, stop, wanted = a, a, False
            while stop < len(free) and channel[stop] == c:
                stop, wanted = stop + 1, wanted | free[stop]
            for i in range(n if wanted else 0):
                both[i] = weight[i] * information[c, c, i]
            gram = weighted_gram(both, design[column[a] : column[a] + (stop - a) * wanted])
        if not free[a]:
            continue
        total, last = 0.0, -1
        for i in range(n):
            left[i] = weight[i] * design[column[a], i]
            total += left[i] * score[c, i]
        gradient[a] += total
        for other in range(a + 1):
            if other >= first:
                hessian[a, other] += gram[a - first, other - first]
            elif free[other]:
                if channel[other] != last:
                    last = channel[other]
                    for i in range(n):
                        both[i] = left[i] * information[c, last, i]
                total, row = 0.0, column[other]
                for i in range(n):
                    total += both[i] * design[row, i]
                hessian[a, other] += total


@helper
def _add_sizes(
    weight: NDArray,
    counted: NDArray,
    kind: NDArray,
    log_likelihood: NDArray,
    prior: NDArray,
    posterior: NDArray,
    levels: NDArray,
    sums: Sums,
    task: int,
) -> None:
    """Add the log-likelihood, each group's events and members, and the cured who reached each level."""
    cured, total = len(prior) - 1, 0.0
    for i in range(len(weight)):
        total += weight[i] * log_likelihood[i]
    sums.log_likelihood[task] += total
    for j in range(len(levels)):
        total = 0.0
        for i in range(len(weight)):
            before, after = prior[cured, i], posterior[cured, i]
            reached = (levels[j] * after * (1.0 - before) > (1.0 - after) * before) & (weight[i] > 0.0)
            total += weight[i] * after * reached
        sums.plateau[task, j] += total
    for k in range(cured):
        events, members = 0.0, 0.0
        for i in range(len(weight)):
            members += counted[i] * posterior[k, i]
            events += counted[i] * posterior[k, i] * (kind[i] != CENSORED)
        sums.events[task, k] += events
        sums.members[task, k] += members


@helper
def _store_subjects(
    models: Models,
    used: NDArray,
    log_likelihood: NDArray,
    prior: NDArray,
    posterior: NDArray,
    score: NDArray,
    information: NDArray,
    out: NDArray,
) -> None:
    """Fill the rows of ``out`` as ``Rowwise`` lists them."""
    channels, cured, n = len(used), len(prior) - 1, len(log_likelihood)
    first = len(out) - 2 * channels
    for i in range(n):
        out[0, i], out[1, i] = log_likelihood[i], posterior[cured, i]
        for k in range(cured):
            out[2 + k, i] = posterior[k, i] + posterior[cured, i] * prior[k, i]
    common = 0  # the first channel that moves every group's location
    while models.predictor[common] != LOCATION or models.group[common] != ALL_GROUPS:
        common += 1
    for c in range(channels):
        for i in range(n if used[c] else 0):
            out[first + c, i] = score[c, i]
            out[first + channels + c, i] = information[max(c, common), min(c, common), i]


@helper
def _channels_in_use(models: Models, b: int, everything: bool) -> NDArray:
    """The channels of model b's free parameters, or else all that it has."""
    used = np.zeros(len(models.predictor), np.bool_)
    for a in range(len(models.channel)):
        used[models.channel[a]] |= models.free[b, a]
    for c in range(len(used) if everything else 0):
        exists = models.group[c] < models.groups[b] and models.predictor[c] < SHAPE + models.n_shape[b]
        exists &= models.has_periods[b] or models.predictor[c] != LATE_EFFECT
        used[c] = exists and (models.has_cure[b] or models.predictor[c] != CURE)
    return used


@helper
def _with_late_effect_last(predictor: NDArray, n_shape: int) -> NDArray:
    """The channels' predictors, numbered as the rows of a subject's derivatives are."""
    found = np.empty(len(predictor), np.int64)
    for c in range(len(predictor)):
        found[c] = SHAPE + n_shape if predictor[c] == LATE_EFFECT else predictor[c]
    return found


@helper
def _group_terms(
    models: Models,
    b: int,
    shape: NDArray,
    linear: NDArray,
    low: NDArray,
    high: NDArray,
    kind: NDArray,
    offset: NDArray,
    unit: float,
) -> tuple[NDArray, NDArray, NDArray]:
    """Each group's log probability, with its derivatives in the location, log σ, φ and any late effect."""
    has_periods, is_transformed, n, intervals = models.has_periods[b], models.is_transformed[b], len(kind), 0
    constants, late_effect, point = (
        models.constants[b],
        linear[LATE_EFFECT, 0],
        models.change_point[b : b + 1],
    )
    for i in range(n):
        intervals += kind[i] >= BETWEEN
    # What ``transformed`` or ``rescaled`` finds at each bound.
    slopes, basis = np.empty((2, 0)), np.empty((2, 2, len(shape) + 1, n * is_transformed))
    at_point, periods = np.empty((2, len(shape) + 1, 1 * has_periods)), np.empty((2, 3, n * has_periods))
    if is_transformed:
        slopes = normalised(constants, shape)
        low = transformed(constants, slopes, low, offset, unit, basis[0])
        high = transformed(constants, slopes, high, offset, unit, basis[1]) if intervals else low
        if has_periods:
            transformed(constants, slopes, np.zeros(1), point, unit, at_point)
    elif has_periods:
        low = rescaled(low, offset, unit, point[0], late_effect, periods[0])
        high = rescaled(high, offset, unit, point[0], late_effect, periods[1]) if intervals else low

    r, precision, exact = standardised_bounds(low, high, kind, linear, intervals > 0)
    count, size, groups = len(r), 2 + len(shape) + has_periods, models.groups[b]
    log, gradient, hessian = (
        np.empty((count, n)),
        np.empty((count, size, n)),
        np.empty((count, size, size, n)),
    )
    for row in range(count):
        k, side, law = row % groups, row // groups, models.law[b]
        terms = (r[row], precision[k], linear[SCALE, k], exact, log[row], gradient[row], hessian[row])
        if is_transformed:
            transformed_terms(law, slopes[1], basis[side], at_point, late_effect, *terms)
        else:
            law_derivatives(law, constants, shape, r[row], *terms[3:])
            to_location_and_scale(*terms)
            if has_periods:
                add_late_effect(periods[side], unit, *terms[3:])
        if side:
            join_bounds(kind, k, row, log, gradient, hessian)
    return log, gradient, hessian


@kernel
def evaluate(
    rows: Rows,
    models: Models,
    theta: NDArray,  # (b, P)
    tasks: NDArray,  # (T, 3): a model, and the start and stop of its rows
    first: int,  # this call does the tasks first, first + stride, …
    stride: int,
    levels: NDArray,  # of the uncured's survival, at which the cured still under observation are counted
    sums: Sums,
    subjects: NDArray,  # (b, 2 + K + 2C, n) for each subject's terms instead of their sums, or else empty
) -> None:
    by_subject = len(subjects) > 0
    for task in range(first, len(tasks), stride):
        b = tasks[task, 0]
        outcome, has_cure = b if len(rows.low) > 1 else 0, models.has_cure[b]
        used = _channels_in_use(models, b, by_subject)
        predictor = _with_late_effect_last(models.predictor, models.n_shape[b])
        for start in range(tasks[task, 1], tasks[task, 2], CHUNK):
            stop = min(start + CHUNK, tasks[task, 2])
            design, weight = _chunk_of(rows.design, start, stop), rows.weight[start:stop]
            low, high = rows.low[outcome, start:stop], rows.high[outcome, start:stop]
            kind = rows.kind[outcome, start:stop]

            linear, shape = _linear_predictors(design, theta[b], models, b)
            log, first_order, second_order = _group_terms(
                models, b, shape, linear, low, high, kind, rows.offset[start:stop], rows.unit
            )
            prior = component_priors(linear, has_cure)
            log_likelihood, posterior = posterior_of(log, prior, kind, has_cure)
            score, information = score_and_information(
                predictor, models.group, used, prior, posterior, first_order, second_order, has_cure
            )
            if by_subject:
                out = subjects[b, :, start:stop]
                _store_subjects(models, used, log_likelihood, prior, posterior, score, information, out)
                continue
            counted = rows.counted[start:stop]
            _add_sizes(weight, counted, kind, log_likelihood, prior, posterior, levels, sums, task)
            gradient, hessian = sums.gradient[task], sums.information[task]
            _add_derivatives(design, weight, models, models.free[b], score, information, gradient, hessian)
