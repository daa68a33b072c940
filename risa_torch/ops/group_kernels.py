"""For a block of subjects, each group's log-likelihood with its derivatives, and the groups' posterior.

Group k has line k of ``log``, ``local`` = 2 + J lines of ``slope`` and ``local``² lines of ``bend``, in its
location, log σ and φ. Slot K holds the terms at the upper bounds of intervals.
"""

import math

from risa_torch.ops.codes import BELOW, BETWEEN, CENSORED
from risa_torch.ops.elementary import exponentiate, take_log
from risa_torch.ops.linking import inner
from risa_torch.ops.primitives import Block, Bytes, Floats, at, where
from risa_torch.ops.vectors import add_product, add_scaled, assign, fill, mark, multiply, raise_to, scale

LOG_LIKELIHOOD, CURE_PRIOR, CURE_POSTERIOR = range(3)
"""The lines that ``posterior`` fills in ``own``."""


@inner
def to_location_and_scale(
    r: Floats, e: Floats, precision: Floats, count: int, local: int, slope: Block, bend: Block
) -> None:
    """Turn a law's derivatives in r into derivatives in the location and log σ."""
    assign(slope[1], -1.0, e, 0.0, count)
    add_product(slope[1], 1.0, slope[0], r, count)
    assign(bend[1], 1.0, slope[0], 0.0, count)
    add_product(bend[1], 1.0, bend[0], r, count)
    scale(slope[0], precision, count)
    scale(bend[0], precision, count)
    for j in range(1, local):
        multiply(bend[local + j], bend[j], r, count)
    for j in range(local):
        scale(bend[j], precision, count)


@inner
def join_bounds(
    kinds: Bytes, count: int, local: int, k: int, top: int, log: Block, slope: Block, bend: Block
) -> None:
    """Make an interval's terms from group k's at its lower bound and slot ``top``'s at its upper."""
    low, high = at(slope, k * local), at(slope, top * local)
    for i in range(count):
        if kinds[i] < BETWEEN:
            continue
        above = where(kinds[i] == BELOW, 0.0, log[k][i])
        gap = log[top][i] - above
        share = where(gap < -1e-277, -math.expm1(gap), 1e-277)
        a, b = where(kinds[i] == BELOW, 0.0, 1.0 / share), 1.0 - 1.0 / share
        log[k][i] = above + math.log(share)
        for u in range(local):
            own, upper = at(bend, (k * local + u) * local), at(bend, (top * local + u) * local)
            joined = a * low[u][i] + b * high[u][i]
            for v in range(u, local):
                both = a * (own[v][i] - low[u][i] * low[v][i]) + b * (upper[v][i] - high[u][i] * high[v][i])
                own[v][i] = both + joined * (a * low[v][i] + b * high[v][i])
            low[u][i] = joined


@inner
def posterior(
    kinds: Bytes,
    count: int,
    groups: int,
    cures: bool,
    log: Block,
    pi: Block,
    logit: Floats,
    tau: Block,
    own: Block,
) -> None:
    """Fill ``tau`` and the first three lines of ``own``. Two more are scratch."""
    total, odds, cured, peak, inverse = (
        own[LOG_LIKELIHOOD],
        own[CURE_PRIOR],
        own[CURE_POSTERIOR],
        own[3],
        own[4],
    )
    assign(peak, 1.0, log[0], 0.0, count)
    if cures:
        mark(cured, kinds, CENSORED, CENSORED, count)
        for i in range(count):
            odds[i] = where(logit[i] < 300.0, logit[i], 300.0)
            peak[i] = where(cured[i] != 0.0, 0.0, peak[i])
        exponentiate(odds, count)
        scale(cured, odds, count)
    else:
        fill(odds, 0.0, count)
        fill(cured, 0.0, count)
        if groups == 1:
            assign(total, 1.0, peak, 0.0, count)
            fill(tau[0], 1.0, count)
            return
    assign(total, 1.0, cured, 0.0, count)
    for k in range(1, groups):
        raise_to(peak, log[k], count)
    for k in range(groups):
        for i in range(count):
            gap = (
                log[k][i] - peak[i]
            )  # smaller shares would be subnormal numbers, on which a CPU is very slow
            tau[k][i] = where(gap < -100.0, -100.0, gap)
        exponentiate(tau[k], count)
        scale(tau[k], pi[k], count)
        add_scaled(total, 1.0, tau[k], count)
    for i in range(count):
        inverse[i] = 1.0 / total[i]
        susceptible = 1.0 / (1.0 + odds[i])
        total[i] *= susceptible
        odds[i] *= susceptible
    scale(cured, inverse, count)
    for k in range(groups):
        scale(tau[k], inverse, count)
    take_log(total, count)
    add_scaled(total, 1.0, peak, count)
