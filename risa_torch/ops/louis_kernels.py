"""Louis's score and information for a block of subjects: by channel, and then summed into θ's entries.

``first`` is the channel of group 0's location, and ``room`` the K for which channels are laid out. The
information's [c, d] is line c · ``channels`` + d. Only its upper triangle is kept, in the ``used`` channels.
"""

from risa_torch.ops.codes import CURE, LOCATION, SCALE, SHAPE
from risa_torch.ops.group_kernels import CURE_POSTERIOR, CURE_PRIOR
from risa_torch.ops.linking import inner
from risa_torch.ops.primitives import Block, Floats, Ints, at
from risa_torch.ops.vectors import add_cross, add_gram, add_product, add_scaled, assign, dot, fill, multiply

_LOGIT, _NONE = -1, -2


@inner
def clear(count: int, used: Ints, channels: int, score: Block, information: Block) -> None:
    for c in range(channels):
        if used[c]:
            fill(score[c], 0.0, count)
            for d in range(c, channels):
                fill(information[c * channels + d], 0.0, count * used[d])


@inner
def _local(c: int, k: int, first: int, room: int) -> int:
    """Group k's local parameter behind channel c."""
    if c == CURE or c >= first + 2 * room:
        return _LOGIT
    if c < first:
        return c if c < SHAPE else c - 1
    if c == first + k:
        return LOCATION
    return SCALE if c == first + room + k else _NONE


@inner
def add_group(
    count: int,
    k: int,
    mixed: bool,
    first: int,
    room: int,
    used: Ints,
    local: int,
    slope: Block,  # these three are group k's
    bend: Block,
    tau: Floats,
    pi: Block,
    own: Block,
    score: Block,
    information: Block,
    listed: Ints,  # scratch from here on, by channel
    part: Block,
    weighted: Floats,
) -> None:
    """Add what group k brings to the complete data's mean score and mean information, less its square."""
    gates, channels = first + 2 * room, first + 3 * room
    for c in range(channels):
        listed[c] = _local(c, k, first, room) if used[c] else _NONE
        if listed[c] == _LOGIT:
            assign(part[c], -1.0, own[CURE_PRIOR] if c == CURE else pi[c - gates], c == gates + k, count)
    for c in range(channels):
        u = listed[c]
        if u == _NONE:
            continue
        multiply(weighted, tau, slope[u] if u >= 0 else part[c], count)
        add_scaled(score[c], 1.0, weighted, count)
        for d in range(c, channels):
            v, out = listed[d], information[c * channels + d]
            if u >= 0 and v >= 0:
                add_product(out, 1.0, tau, bend[u * local + v if u < v else v * local + u], count)
            if mixed and v != _NONE:
                add_product(out, -1.0, weighted, slope[v] if v >= 0 else part[d], count)


@inner
def add_mixing(
    count: int,
    gates: int,  # the channel of group 0's logit
    channels: int,
    used: Ints,
    pi: Block,
    own: Block,
    score: Block,
    information: Block,
    weighted: Floats,  # scratch
) -> None:
    """Add the terms of the cured, the curvature of the logits, and the square of the whole score."""
    cure, cured = own[CURE_PRIOR], own[CURE_POSTERIOR]
    if used[CURE]:
        assign(weighted, -1.0, cure, 1.0, count)
        add_product(score[CURE], 1.0, cured, weighted, count)
        out = information[CURE * channels + CURE]
        for i in range(count):
            out[i] += weighted[i] * (cure[i] - cured[i] * weighted[i])
    for c in range(channels):
        if not used[c]:
            continue
        if c >= gates:
            assign(weighted, 1.0, pi[c - gates], 0.0, count)
            add_product(weighted, -1.0, cured, pi[c - gates], count)
            add_scaled(information[c * channels + c], 1.0, weighted, count)
        for d in range(c, channels):
            add_product(information[c * channels + d], 1.0, score[c], score[d], count * used[d])
            if c >= gates:
                add_product(information[c * channels + d], -1.0, weighted, pi[d - gates], count * used[d])


@inner
def contract(
    design: Floats,  # from the block's first subject
    n: int,
    count: int,
    weight: Floats,
    entries: Ints,
    n_free: int,
    channel: Ints,
    row: Ints,
    size: int,
    channels: int,
    score: Block,
    information: Block,
    work: Block,  # 4 + P lines
    sums: Floats,  # P² of scratch
    out: Floats,
) -> None:
    """Add the gradient and the information's lower triangle in the free ``entries`` to ``out``."""
    first = wide = 0  # β's entries, and their rows, follow each other. On wide data they are the work.
    for position in range(n_free):
        if channel[entries[position]] == LOCATION:
            first = entries[position] - wide
            wide += 1
    left, both, with_beta = work[0], work[1], at(work, 2)
    multiply(with_beta[0], weight, score[LOCATION], count if wide else 0)
    lines = 1
    for position in range(n_free):
        a = entries[position]
        c = channel[a]
        if c == LOCATION:
            continue
        multiply(left, weight, at(design, row[a] * n), count)
        out[a] += dot(left, score[c], count)
        multiply(with_beta[lines], left, information[c], count if wide else 0)
        lines += 1
        last = LOCATION
        for other in range(position + 1):
            b = entries[other]
            if channel[b] == LOCATION:
                continue
            if channel[b] != last:
                last = channel[b]
                pair = c * channels + last if c < last else last * channels + c
                multiply(both, left, information[pair], count)
            out[size * (1 + a) + b] += dot(both, at(design, row[b] * n), count)
    if not wide:
        return

    x = at(design, row[first] * n)
    fill(sums, 0.0, lines * wide)
    add_cross(sums, wide, with_beta, lines, x, n, wide, count)
    add_scaled(at(out, first), 1.0, sums, wide)
    for position in range(n_free):
        a = entries[position]
        if channel[a] != LOCATION:
            sums = at(sums, wide)
            for j in range(wide):
                out[size * (1 + a) + first + j if a > first else size * (1 + first + j) + a] += sums[j]
    multiply(left, weight, information[LOCATION], count)
    add_gram(at(out, size * (1 + first) + first), size, left, x, n, wide, count, at(work, 1))
