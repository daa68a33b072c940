"""The mixture's likelihood, score and information in one compiled pass, a block of subjects at a time.

It follows ``mixture.reference``, which states the formulas.
"""

import math

import numpy as np

from risa_torch.ops.codes import BELOW, BETWEEN, CURE, EXACT, LOCATION, SCALE, SHAPE
from risa_torch.ops.elementary import exponentiate, softmax
from risa_torch.ops.group_kernels import (
    CURE_POSTERIOR,
    CURE_PRIOR,
    LOG_LIKELIHOOD,
    join_bounds,
    posterior,
    to_location_and_scale,
)
from risa_torch.ops.law_kernels import jet, work_lines
from risa_torch.ops.linking import entry, inner
from risa_torch.ops.louis_kernels import add_group, add_mixing, clear, contract
from risa_torch.ops.primitives import ROWS, Block, Bytes, Floats, Ints, at, new_block, where
from risa_torch.ops.vectors import add_product, add_rows, add_scaled, assign, dot, fill, mark, scale


def scratch(room: int, shapes: int, size: int) -> tuple[np.ndarray, ...]:
    """The last arguments of ``likelihood_pass``, for one thread."""
    channels, local, slots = SHAPE + shapes + 3 * room, 2 + shapes, room + 1
    lines = (
        channels * (3 + channels)
        + slots * (2 + local + local * local)
        + 8
        + max(work_lines(shapes), 1 + size)
    )
    return new_block(lines), np.empty(2 * channels + size, dtype=np.int64), np.empty(size * size)


@inner
def _list_free(free: Bytes, channel: Ints, size: int, channels: int, used: Ints, entries: Ints) -> int:
    """List the free entries and mark their channels. Returns their number."""
    for c in range(channels):
        used[c] = 0
    n_free = 0
    for a in range(size):
        if free[a]:
            used[channel[a]] = 1
            entries[n_free] = a
            n_free += 1
    return n_free


@inner
def _varies(theta: Floats, channel: Ints, size: int, least: int, most: int) -> bool:
    """Whether one of these channels has a slope, which follows its intercept."""
    for a in range(1, size):
        if least <= channel[a] <= most and channel[a] == channel[a - 1] and theta[a] != 0.0:
            return True
    return False


@inner
def _predict(
    design: Floats,
    n: int,
    count: int,
    theta: Floats,
    channel: Ints,
    row: Ints,
    size: int,
    channels: int,
    eta: Block,
) -> None:
    for c in range(channels):
        fill(eta[c], 0.0, count)
    a = 0
    for end in range(1, size + 1):  # a channel's entries, and their rows, follow each other
        if end == size or channel[end] != channel[a]:
            add_rows(eta[channel[a]], 1.0, at(theta, a), at(design, row[a] * n), n, end - a, count)
            a = end


@inner
def _group_terms(
    low: Floats,
    high: Floats,
    kinds: Bytes,
    count: int,
    form: Ints,
    constants: Floats,
    shape: Floats,
    eta: Block,
    scale_varies: bool,
    first: int,
    room: int,
    log: Block,
    slope: Block,
    bend: Block,
    work: Block,
) -> None:
    """Fill ``log``, ``slope`` and ``bend`` for every group."""
    r, e, precision, local = work[0], work[1], work[2], 2 + form[2]
    intervals = mark(e, kinds, BETWEEN, BELOW, count) > 0.0
    mark(e, kinds, EXACT, EXACT, count)
    for k in range(form[0]):
        offset = eta[first + room + k][0]
        if scale_varies:
            assign(precision, -1.0, eta[SCALE], -offset, count)
            exponentiate(precision, count)
        else:
            fill(precision, math.exp(-eta[SCALE][0] - offset), count)
        for upper in range(1 + intervals):
            slot = room if upper else k
            slopes, bends = at(slope, slot * local), at(bend, slot * local * local)
            assign(r, 1.0, high if upper else low, 0.0, count)
            add_scaled(r, -1.0, eta[LOCATION], count)
            add_scaled(r, -1.0, eta[first + k], count)
            scale(r, precision, count)
            jet(form[1], constants, shape, form[2], r, e, count, log[slot], slopes, bends, at(work, 3))
            to_location_and_scale(r, e, precision, count, local, slopes, bends)
        add_product(log[k], -1.0, e, eta[SCALE], count)
        add_scaled(log[k], -offset, e, count)
        if intervals:
            join_bounds(kinds, count, local, k, room, log, slope, bend)


@inner
def _add_members(out: Floats, n: int, count: int, groups: int, pi: Block, tau: Block, own: Block) -> None:
    """Each subject's log-likelihood, posterior of cure, and memberships, in rows that lie ``n`` apart."""
    add_scaled(out, 1.0, own[LOG_LIKELIHOOD], count)
    add_scaled(at(out, n), 1.0, own[CURE_POSTERIOR], count)
    for k in range(groups):
        add_scaled(at(out, (2 + k) * n), 1.0, tau[k], count)
        add_product(at(out, (2 + k) * n), 1.0, own[CURE_POSTERIOR], pi[k], count)


@inner
def _add_channels(out: Floats, n: int, count: int, used: Ints, channels: int, lines: Block) -> None:
    for c in range(channels):
        add_scaled(at(out, c * n), 1.0, lines[c], count * used[c])


@inner
def _on_plateau(weight: Floats, count: int, plateau: float, own: Block) -> float:
    """The expected number of cured among those whose odds of cure have risen 1/``plateau``-fold."""
    total = 0.0
    for i in range(count):
        prior, cured = own[CURE_PRIOR][i], own[CURE_POSTERIOR][i]
        risen = plateau * cured * (1.0 - prior) > (1.0 - cured) * prior
        total += where((weight[i] > 0.0) & risen, cured * weight[i], 0.0)
    return total


@entry
def likelihood_pass(
    design: Floats,  # (D, n)
    low: Floats,  # (1 or b, n)
    high: Floats,
    kind: Bytes,
    weight: Floats,  # (n,)
    counted: Floats,  # (n,)
    n: int,
    outcome_stride: int,  # n, or 0 if the problems share their outcome
    thetas: Floats,  # (b, P)
    channel: Ints,  # (P,)
    row: Ints,  # (P,)
    free: Bytes,  # (b, P)
    forms: Ints,  # (b, 4): K, the law's code, its J, and the number of terms in the cure logit
    constants: Floats,  # (b, law_room): each law's
    law_room: int,
    batch: int,  # b
    size: int,  # P
    room: int,  # the K and the J for which channels are laid out
    shapes: int,
    shape_at: int,  # φ's place in θ
    plateau: float,
    problems: Ints,  # the ones to evaluate
    chunks: int,
    n_tasks: int,  # a task is one problem on one chunk of the subjects
    rowwise: bool,
    out: Floats,  # (chunks, b, 2 + 2K + P + P²): log L, plateau, events, members, gradient, information
    first_task: int,
    stride: int,
    eta: Block,  # from ``scratch``
    used: Ints,
    spare: Floats,
) -> None:
    """Evaluate the tasks ``first_task``, ``first_task + stride``, …

    If ``rowwise``, ``out`` is ``(b, 2 + K + 2C, n)`` and gains each subject's terms instead of their sums.
    """
    first = SHAPE + shapes
    gates, channels = first + 2 * room, first + 3 * room
    pi, score, part, information = (
        at(eta, gates),
        at(eta, channels),
        at(eta, 2 * channels),
        at(eta, 3 * channels),
    )
    log = at(information, channels * channels)
    tau, slope = at(log, room + 1), at(log, 2 * (room + 1))
    bend = at(slope, (room + 1) * (2 + shapes))
    own = at(bend, (room + 1) * (2 + shapes) * (2 + shapes))
    work, listed, entries = at(own, 5), at(used, channels), at(used, 2 * channels)
    for task in range(first_task, n_tasks, stride):
        b, chunk = problems[task // chunks], task % chunks
        theta, form = at(thetas, b * size), at(forms, 4 * b)
        groups, local, mixed = form[0], 2 + form[2], form[0] + form[3] > 1
        n_free = _list_free(at(free, b * size), channel, size, channels, used, entries)
        used[LOCATION] |= rowwise
        scale_varies = _varies(theta, channel, size, SCALE, SCALE)
        gate_varies = _varies(theta, channel, size, gates, channels)
        stop = n * (chunk + 1) // chunks
        for start in range(n * chunk // chunks, stop, ROWS):
            count = ROWS if start + ROWS < stop else stop - start
            seen = b * outcome_stride + start
            kinds, rows, weights = at(kind, seen), at(design, start), at(weight, start)
            _predict(rows, n, count, theta, channel, row, size, channels, eta)
            softmax(pi, groups, count, gate_varies, work[0])
            _group_terms(
                at(low, seen), at(high, seen), kinds, count, form, at(constants, b * law_room),
                at(theta, shape_at), eta, scale_varies, first, room, log, slope, bend, work,
            )  # fmt: skip
            posterior(kinds, count, groups, form[3], log, pi, eta[CURE], tau, own)
            clear(count, used, channels, score, information)
            for k in range(groups):
                add_group(
                    count, k, mixed, first, room, used, local, at(slope, k * local),
                    at(bend, k * local * local), tau[k], pi, own, score, information, listed, part, work[0],
                )  # fmt: skip
            if mixed:
                add_mixing(count, gates, channels, used, pi, own, score, information, work[0])

            if rowwise:
                each = at(out, b * (2 + room + 2 * channels) * n + start)
                _add_members(each, n, count, groups, pi, tau, own)
                _add_channels(at(each, (2 + room) * n), n, count, used, channels, score)
                _add_channels(at(each, (2 + room + channels) * n), n, count, used, channels, information)
                continue
            sums = at(out, (chunk * batch + b) * (2 + 2 * room + size + size * size))
            sums[0] += dot(own[LOG_LIKELIHOOD], weights, count)
            sums[1] += _on_plateau(weights, count if form[3] else 0, plateau, own)
            mark(work[0], kinds, EXACT, BELOW, count)
            scale(work[0], at(counted, start), count)
            for k in range(groups):
                sums[2 + k] += dot(tau[k], work[0], count)
                sums[2 + room + k] += dot(tau[k], at(counted, start), count)
            contract(
                rows, n, count, weights, entries, n_free, channel, row, size, channels,
                score, information, work, spare, at(sums, 2 + 2 * room),
            )  # fmt: skip
