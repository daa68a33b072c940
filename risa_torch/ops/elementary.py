"""exp and log over a block, to a few units in the last place.

numba calls the C library for one number at a time. These are plain arithmetic, so they vectorise.
"""

import math

from risa_torch.ops.linking import in_order, inner
from risa_torch.ops.primitives import Block, Floats, bits_of, from_bits, where
from risa_torch.ops.vectors import add_scaled, assign, fill, raise_to, scale

_LOG2_E = 1 / math.log(2)
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10  # k · the first is exact
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ROUNDER_BITS, _ROOT_HALF_BITS = bits_of(_ROUNDER), bits_of(math.sqrt(0.5))
_TINY, _BOOST = 2.0**-1022, 2.0**54
_INF, _NAN = math.inf, math.nan


@in_order
def exponentiate(values: Floats, count: int) -> None:
    """In place, as 2ᵏ · eʳ with |r| ≤ log(2)/2 and Taylor's series."""
    for i in range(count):
        x = values[i]
        x = where(x < -746.0, -746.0, where(x > 710.0, 710.0, x))
        rounded = x * _LOG2_E + _ROUNDER
        k = rounded - _ROUNDER
        r = x - k * _LN2_HIGH - k * _LN2_LOW
        series = 1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600 + r * (1 / 6227020800)))
        series = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * series)))
        series = 1.0 + r * (1.0 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * series)))))
        power = bits_of(rounded) - _ROUNDER_BITS
        half = power >> 1  # in two factors, to overflow and underflow as exp does
        values[i] = series * from_bits((half + 1023) << 52) * from_bits((power - half + 1023) << 52)


@in_order
def take_log(values: Floats, count: int) -> None:
    """In place, as k · log 2 + 2 artanh((m − 1)/(m + 1)) for 2ᵏ · m with √½ ≤ m < √2."""
    for i in range(count):
        x = values[i]
        bits = bits_of(where(x < _TINY, x * _BOOST, x))
        power = (bits - _ROOT_HALF_BITS) >> 52
        m = from_bits(bits - (power << 52))
        k = from_bits(_ROUNDER_BITS + power) - _ROUNDER - where(x < _TINY, 54.0, 0.0)
        s = (m - 1.0) / (m + 1.0)
        z = s * s
        series = 2 / 13 + z * (2 / 15 + z * (2 / 17 + z * (2 / 19 + z * (2 / 21))))
        series = 2.0 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7 + z * (2 / 9 + z * (2 / 11 + z * series)))))
        found = where(x < _INF, k * _LN2_HIGH + (s * series + k * _LN2_LOW), x)
        values[i] = where(x > 0.0, found, where(x == 0.0, -_INF, _NAN))


@in_order
def log1p(out: Floats, a: Floats, count: int) -> None:
    """out = log(1 + a) for finite a > −1, with what rounding takes from 1 + a put back."""
    assign(out, 1.0, a, 1.0, count)
    take_log(out, count)
    for i in range(count):
        rounded = 1.0 + a[i]
        out[i] += (a[i] - (rounded - 1.0)) / rounded


@inner
def softmax(logits: Block, groups: int, count: int, varies: bool, work: Floats) -> None:
    """In place, over the first ``groups`` lines; from the first subject alone unless it ``varies``."""
    width = count if varies else 1
    fill(work, -_INF, width)
    for k in range(groups):
        raise_to(work, logits[k], width)
    for k in range(groups):
        add_scaled(logits[k], -1.0, work, width)
        exponentiate(logits[k], width)
    fill(work, 0.0, width)
    for k in range(groups):
        add_scaled(work, 1.0, logits[k], width)
    for i in range(width):
        work[i] = 1.0 / work[i]
    for k in range(groups):
        scale(logits[k], work, width)
        fill(logits[k], logits[k][0], 0 if varies else count)
