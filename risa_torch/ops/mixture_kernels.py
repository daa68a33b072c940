"""The mixture's likelihood, score and information in one compiled pass, a block of rows at a time.

It follows ``mixture.reference``, which states the formulas. Scratch arrays have the block's rows last.
"""

import math

from numpy.typing import NDArray

from risa_torch.ops import law_kernels as laws
from risa_torch.ops.codes import BELOW, BETWEEN, CENSORED, CURE, EXACT, LOCATION, SCALE, SHAPE
from risa_torch.ops.compiling import compiled, inner
from risa_torch.ops.vectors import add_gram, add_product, add_scaled, dot, fill, multiply


@inner
def _edge(
    code: int,
    constants: NDArray,
    shape: NDArray,
    r: NDArray,
    e: NDArray,
    precision: NDArray,
    count: int,
    log: NDArray,
    slope: NDArray,
    bend: NDArray,
    work: NDArray,
) -> None:
    """One bound's terms in the location, log σ and φ. ``code`` is a position in ``codes.LAWS``."""
    if code == 0:
        laws.normal(r, e, count, log, slope, bend)
    elif code == 1:
        laws.extreme_value(r, e, count, log, slope, bend)
    elif code == 2:
        laws.t_mixture(r, e, count, log, slope, bend, constants, work)
    elif code == 3:
        laws.burr(r, e, count, log, slope, bend, shape)
    else:
        laws.spline(r, e, count, log, slope, bend, shape, constants, work)
    by_m, by_s, mm, ms, ss = slope[0], slope[1], bend[0, 0], bend[0, 1], bend[1, 1]
    for i in range(count):
        ms[i], by_s[i] = by_m[i] + mm[i] * r[i], by_m[i] * r[i] - e[i]
    multiply(ss, ms, r, count)
    multiply(mm, mm, precision, count)
    multiply(by_m, by_m, precision, count)
    for j in range(2, 2 + len(shape)):
        multiply(bend[1, j], bend[0, j], r, count)
    for j in range(2 + len(shape)):
        multiply(bend[0, j], bend[0, j], precision, count)


@inner
def _intervals(
    kind: NDArray, count: int, size: int, k: int, log: NDArray, slope: NDArray, bend: NDArray
) -> None:
    """Make an interval's terms from group k's at its lower bound and the last slot's at its upper."""
    top = len(log) - 1
    for i in range(count):
        if kind[i] < BETWEEN:
            continue
        above = 0.0 if kind[i] == BELOW else log[k, i]
        gap = log[top, i] - above
        share = -math.expm1(gap) if gap < -1e-277 else 1e-277
        a, b = 0.0 if kind[i] == BELOW else 1 / share, 1 - 1 / share
        log[k, i] = above + math.log(share)
        for u in range(size):
            low, high = slope[k, u, i], slope[top, u, i]
            for v in range(u, size):
                other_low, other_high = slope[k, v, i], slope[top, v, i]
                own = a * (bend[k, u, v, i] - low * other_low) + b * (bend[top, u, v, i] - high * other_high)
                bend[k, u, v, i] = own + (a * low + b * high) * (a * other_low + b * other_high)
            slope[k, u, i] = a * low + b * high


@inner
def softmax(logits: NDArray, groups: int, count: int, varies: bool, out: NDArray) -> None:
    """The softmax over the first ``groups`` rows of ``logits``; only once unless it ``varies``."""
    for i in range(count if varies else 1):
        peak, total = logits[0, i], 0.0
        for k in range(groups):
            peak = logits[k, i] if logits[k, i] > peak else peak
        for k in range(groups):
            out[k, i] = math.exp(logits[k, i] - peak)
            total += out[k, i]
        for k in range(groups):
            out[k, i] /= total
    for k in range(0 if varies else groups):
        fill(out[k], out[k, 0], count)


@inner
def _posterior(
    kind: NDArray,
    groups: int,
    cures: bool,
    count: int,
    log: NDArray,
    pi: NDArray,
    logit: NDArray,
    tau: NDArray,
    own: NDArray,
) -> None:
    """Fill ``tau``, and ``own`` with the log-likelihood, the chance of cure, and its posterior."""
    for i in range(count):
        if groups == 1 and not cures:
            own[0, i], own[1, i], own[2, i], tau[0, i] = log[0, i], 0.0, 0.0, 1.0
            continue
        odds = math.exp(logit[i] if logit[i] < 300 else 300.0) if cures else 0.0
        may_be_cured = cures and kind[i] == CENSORED
        peak = 0.0 if may_be_cured else log[0, i]
        for k in range(groups):
            peak = log[k, i] if log[k, i] > peak else peak
        cured = total = odds if may_be_cured else 0.0
        for k in range(groups):
            gap = log[k, i] - peak  # smaller shares would be subnormal numbers, on which a CPU is very slow
            tau[k, i] = pi[k, i] * math.exp(-100.0 if gap < -100 else gap)
            total += tau[k, i]
        inverse = 1 / total
        for k in range(groups):
            tau[k, i] *= inverse
        own[0, i], own[1, i], own[2, i] = (
            peak + math.log(total / (1 + odds)),
            odds / (1 + odds),
            cured * inverse,
        )


@inner
def _louis(
    groups: int,
    cures: bool,
    room: int,
    first: int,
    count: int,
    used: NDArray,
    listed: NDArray,
    slope: NDArray,
    bend: NDArray,
    pi: NDArray,
    tau: NDArray,
    own: NDArray,
    score: NDArray,
    information: NDArray,
    part: NDArray,
    weighted: NDArray,
) -> None:
    """The score and the upper triangle of the information, in the ``used`` channels.

    ``first`` is the channel of group 0's location, and ``room`` the K for which channels are laid out.
    """
    channels, gates, cure, cured = len(score), first + 2 * room, own[1], own[2]
    mixed = groups > 1 or cures
    for c in range(channels):
        fill(score[c], 0.0, count if used[c] else 0)
        for d in range(c, channels if used[c] else 0):
            fill(information[c, d], 0.0, count if used[d] else 0)
    for k in range(groups):
        # The local parameter behind each channel that reaches group k: −1 for a logit, −2 for none.
        for c in range(channels):
            local = -1 if c == CURE or c >= gates else c - 1 if SHAPE <= c < first else -2
            local = (
                0 if c == LOCATION or c == first + k else 1 if c == SCALE or c == first + room + k else local
            )
            listed[c] = local if used[c] else -2
            if listed[c] == -1:
                fill(part[c], 1.0 if c == gates + k else 0.0, count)
                add_scaled(part[c], -1.0, cure if c == CURE else pi[c - gates], count)
        for c in range(channels):
            u = listed[c]
            if u == -2:
                continue
            multiply(weighted, tau[k], slope[k, u] if u >= 0 else part[c], count)
            add_scaled(score[c], 1.0, weighted, count)
            for d in range(c, channels):
                v = listed[d]
                if u >= 0 and v >= 0:
                    add_product(
                        information[c, d], 1.0, tau[k], bend[k, u, v] if u < v else bend[k, v, u], count
                    )
                if mixed and v > -2:
                    add_product(information[c, d], -1.0, weighted, slope[k, v] if v >= 0 else part[d], count)
    for i in range(count if used[CURE] else 0):
        score[CURE, i] += cured[i] * (1 - cure[i])
        information[CURE, CURE, i] += (1 - cure[i]) * (cure[i] - cured[i] * (1 - cure[i]))
    for c in range(channels if mixed else 0):
        if used[c] and c >= gates:
            for i in range(count):
                weighted[i] = (1 - cured[i]) * pi[c - gates, i]
            add_scaled(information[c, c], 1.0, weighted, count)
        for d in range(c, channels if used[c] else 0):
            add_product(information[c, d], 1.0, score[c], score[d], count if used[d] else 0)
            if c >= gates and used[d]:
                add_product(information[c, d], -1.0, weighted, pi[d - gates], count)


@inner
def _contract(
    design: NDArray,
    start: int,
    count: int,
    weight: NDArray,
    entries: NDArray,
    channel: NDArray,
    row: NDArray,
    score: NDArray,
    information: NDArray,
    work: NDArray,
    out: NDArray,
) -> None:
    """Add the gradient and the information's lower triangle in the free ``entries`` to ``out``."""
    size, left, both, first, wide = len(channel), work[0], work[1], 0, 0
    for position in range(len(entries)):
        a = entries[position]
        c, last = channel[a], -1
        multiply(left, weight, design[row[a], start:], count)
        out[a] += dot(left, score[c], count)
        if c == LOCATION:  # these entries, and their rows, follow each other
            first, wide = a - wide, wide + 1
        for other in range(position + 1 - (wide if c == LOCATION else 0)):
            b = entries[other]
            if channel[b] != last:
                last = channel[b]
                multiply(both, left, information[c, last] if c < last else information[last, c], count)
            out[size * (1 + a) + b] += dot(both, design[row[b], start:], count)
    multiply(left, weight, information[LOCATION, LOCATION], count)
    add_gram(
        out[size * (1 + first) + first :],
        size,
        left,
        design[row[first] : row[first] + wide],
        start,
        count,
        work[1:],
    )


@compiled
def likelihood_pass(
    design: NDArray,  # (D, n)
    low: NDArray,  # (1 or b, n)
    high: NDArray,
    kind: NDArray,
    weight: NDArray,  # (n,)
    counted: NDArray,  # (n,)
    theta: NDArray,  # (b, P)
    channel: NDArray,  # (P,)
    row: NDArray,  # (P,)
    free: NDArray,  # (b, P)
    forms: NDArray,  # (b, 4): K, the law's code, its J, and the number of terms in the cure logit
    constants: NDArray,  # (b, room): each law's
    problems: NDArray,  # the ones to evaluate
    shapes: int,  # the J for which channels are laid out
    plateau: float,
    first_task: int,  # a task is one problem on one chunk of the rows
    stride: int,
    sums: NDArray,  # (chunks, b, 2 + 2K + P + P²): log L, plateau, events, members, gradient, information
    each: NDArray,  # (b, 2 + K + 2C, n) to be filled instead of the derivatives, or empty
    eta: NDArray,  # scratch from here on
    score: NDArray,
    information: NDArray,
    slope: NDArray,
    bend: NDArray,
    by_group: NDArray,
    part: NDArray,
    work: NDArray,
    lists: NDArray,
) -> None:
    """Evaluate the tasks ``first_task``, ``first_task + stride``, …"""
    n, chunks, size, (channels, rows) = design.shape[1], len(sums), len(channel), eta.shape
    room, first = len(slope) - 1, SHAPE + shapes
    log, pi, tau, used, entries = by_group[0], by_group[1], by_group[2], lists[0], lists[1]
    r, e, precision, own = work[0], work[1], work[2], work[3:]
    for task in range(first_task, len(problems) * chunks, stride):
        b, chunk = problems[task // chunks], task % chunks
        groups, code, j, outcome = forms[b, 0], forms[b, 1], forms[b, 2], b if len(low) > 1 else 0
        out, n_free, shape, scale_varies, gate_varies = sums[chunk, b], 0, theta[b, :0], False, False
        for c in range(channels):
            used[c] = len(each) > 0 and c == LOCATION
        for a in range(size):
            if free[b, a]:
                used[channel[a]], entries[n_free] = 1, a
                n_free += 1
            shape = theta[b, a : a + j] if channel[a] == SHAPE and shapes else shape
            if a and channel[a] == channel[a - 1] and theta[b, a] != 0:  # a slope, after its intercept
                scale_varies |= channel[a] == SCALE
                gate_varies |= channel[a] >= first + 2 * room

        stop = n * (chunk + 1) // chunks
        for start in range(n * chunk // chunks, stop, rows):
            count, kinds, bounds = rows if start + rows < stop else stop - start, kind[outcome, start:], 1
            for c in range(channels):
                fill(eta[c], 0.0, count)
            for a in range(size):
                add_scaled(eta[channel[a]], theta[b, a], design[row[a], start:], count if theta[b, a] else 0)
            softmax(eta[first + 2 * room :], groups, count, gate_varies, pi)
            for i in range(count):
                bounds = 2 if kinds[i] >= BETWEEN else bounds
            for k in range(groups):
                offset = eta[first + room + k, 0]
                fill(precision, math.exp(-eta[SCALE, 0] - offset), count)
                for i in range(count if scale_varies else 0):
                    precision[i] = math.exp(-eta[SCALE, i] - offset)
                for upper in range(bounds):
                    y, slot = high[outcome, start:] if upper else low[outcome, start:], room if upper else k
                    for i in range(count):
                        r[i] = (y[i] - eta[LOCATION, i] - eta[first + k, i]) * precision[i]
                        e[i] = 1.0 if kinds[i] == EXACT else 0.0
                    _edge(
                        code,
                        constants[b],
                        shape,
                        r,
                        e,
                        precision,
                        count,
                        log[slot],
                        slope[slot],
                        bend[slot],
                        own,
                    )
                add_product(log[k], -1.0, e, eta[SCALE], count)
                add_scaled(log[k], -offset, e, count)
                _intervals(kinds, count if bounds > 1 else 0, 2 + j, k, log, slope, bend)
            _posterior(kinds, groups, forms[b, 3] > 0, count, log, pi, eta[CURE], tau, own)
            _louis(
                groups,
                forms[b, 3] > 0,
                room,
                first,
                count,
                used,
                lists[2],
                slope,
                bend,
                pi,
                tau,
                own,
                score,
                information,
                part,
                r,
            )

            if len(each):
                rowwise = each[b]
                add_scaled(rowwise[0, start:], 1.0, own[0], count)
                add_scaled(rowwise[1, start:], 1.0, own[2], count)
                for k in range(groups):
                    add_scaled(rowwise[2 + k, start:], 1.0, tau[k], count)
                    add_product(rowwise[2 + k, start:], 1.0, own[2], pi[k], count)
                for c in range(channels):
                    add_scaled(rowwise[2 + room + c, start:], 1.0, score[c], count if used[c] else 0)
                    add_scaled(
                        rowwise[2 + room + channels + c, start:],
                        1.0,
                        information[0, c],
                        count if used[c] else 0,
                    )
                continue
            weights, members = weight[start:], counted[start:]
            out[0] += dot(own[0], weights, count)
            for i in range(count if forms[b, 3] else 0):
                if weights[i] > 0 and plateau * own[2, i] * (1 - own[1, i]) > (1 - own[2, i]) * own[1, i]:
                    out[1] += own[2, i] * weights[i]
            for i in range(count):
                e[i] = members[i] if kinds[i] != CENSORED else 0.0
            for k in range(groups):
                out[2 + k] += dot(tau[k], e, count)
                out[2 + room + k] += dot(tau[k], members, count)
            _contract(
                design,
                start,
                count,
                weights,
                entries[:n_free],
                channel,
                row,
                score,
                information,
                work,
                out[2 + 2 * room :],
            )
