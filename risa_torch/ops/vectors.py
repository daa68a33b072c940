"""Loops over the first ``count`` subjects of a block, in the form that LLVM vectorises.

``out`` should not also be an input: the result would be right, but LLVM would take its scalar loop.
"""

from risa_torch.ops.linking import inner
from risa_torch.ops.primitives import Block, Bytes, Floats, at, where


@inner
def fill(out: Floats, value: float, count: int) -> None:
    for i in range(count):
        out[i] = value


@inner
def mark(out: Floats, kinds: Bytes, least: int, most: int, count: int) -> float:
    """out = 1 where least ≤ kind ≤ most and 0 elsewhere. Returns its sum."""
    total = 0.0
    for i in range(count):
        out[i] = where((kinds[i] >= least) & (kinds[i] <= most), 1.0, 0.0)
        total += out[i]
    return total


@inner
def assign(out: Floats, factor: float, a: Floats, shift: float, count: int) -> None:
    """out = factor · a + shift."""
    for i in range(count):
        out[i] = factor * a[i] + shift


@inner
def add_scaled(out: Floats, factor: float, a: Floats, count: int) -> None:
    """out += factor · a."""
    for i in range(count):
        out[i] += factor * a[i]


@inner
def scale(out: Floats, a: Floats, count: int) -> None:
    """out ·= a."""
    for i in range(count):
        out[i] *= a[i]


@inner
def multiply(out: Floats, a: Floats, b: Floats, count: int) -> None:
    """out = a · b."""
    for i in range(count):
        out[i] = a[i] * b[i]


@inner
def add_product(out: Floats, sign: float, a: Floats, b: Floats, count: int) -> None:
    """out += sign · a · b."""
    for i in range(count):
        out[i] += sign * a[i] * b[i]


@inner
def raise_to(out: Floats, a: Floats, count: int) -> None:
    """out = max(out, a)."""
    for i in range(count):
        out[i] = where(a[i] > out[i], a[i], out[i])


@inner
def dot(a: Floats, b: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@inner
def add_rows(out: Floats, sign: float, factors: Floats, rows: Floats, n: int, size: int, count: int) -> None:
    """out += sign · Σ factors[j] · row j, over ``size`` rows that lie ``n`` apart."""
    for j in range(0, size - 3, 4):  # four streams from memory at once, for one store
        f0, f1, f2, f3, row = factors[j], factors[j + 1], factors[j + 2], factors[j + 3], at(rows, j * n)
        for i in range(count):
            out[i] += sign * (f0 * row[i] + f1 * row[n + i] + f2 * row[2 * n + i] + f3 * row[3 * n + i])
    for j in range(size & -4, size):
        add_scaled(out, sign * factors[j], at(rows, j * n), count if factors[j] else 0)


@inner
def add_dots(out: Floats, a: Floats, rows: Floats, n: int, size: int, count: int) -> None:
    """out[j] += Σ a · row j, for ``size`` rows that lie ``n`` apart."""
    for j in range(size):
        out[j] += dot(a, at(rows, j * n), count)


@inner
def _add_tile(out: Floats, stride: int, left: Block, rows: Floats, n: int, count: int) -> None:
    """``add_dots`` for three lines and three rows. Nine sums share six loads, which bound the speed."""
    l0, l1, l2, r1, r2 = left[0], left[1], left[2], at(rows, n), at(rows, 2 * n)
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = 0.0
    for i in range(count):
        a, b, c, x, y, z = l0[i], l1[i], l2[i], rows[i], r1[i], r2[i]
        s0, s1, s2 = s0 + a * x, s1 + a * y, s2 + a * z
        s3, s4, s5 = s3 + b * x, s4 + b * y, s5 + b * z
        s6, s7, s8 = s6 + c * x, s7 + c * y, s8 + c * z
    second, third = at(out, stride), at(out, 2 * stride)
    out[0], out[1], out[2] = out[0] + s0, out[1] + s1, out[2] + s2
    second[0], second[1], second[2] = second[0] + s3, second[1] + s4, second[2] + s5
    third[0], third[1], third[2] = third[0] + s6, third[1] + s7, third[2] + s8


@inner
def add_cross(
    out: Floats, stride: int, left: Block, lines: int, rows: Floats, n: int, size: int, count: int
) -> None:
    """out[a · stride + b] += Σ left[a] · row b, for a < ``lines`` and b < ``size``."""
    tiled_lines, tiled = lines - lines % 3, size - size % 3
    for b in range(0, tiled, 3):
        for a in range(0, tiled_lines, 3):
            _add_tile(at(out, a * stride + b), stride, at(left, a), at(rows, b * n), n, count)
    for a in range(lines):
        done = tiled if a < tiled_lines else 0
        add_dots(at(out, a * stride + done), left[a], at(rows, done * n), n, size - done, count)


@inner
def add_gram(
    out: Floats, stride: int, weight: Floats, rows: Floats, n: int, size: int, count: int, left: Block
) -> None:
    """out[a · stride + b] += Σ weight · row a · row b for b ≤ a < ``size``. ``left``: 3 spare lines."""
    for a in range(0, size, 3):
        lines = 3 if a + 3 < size else size - a
        for j in range(lines):
            multiply(left[j], weight, at(rows, (a + j) * n), count)
            add_dots(at(out, (a + j) * stride + a), left[j], at(rows, a * n), n, j + 1, count)
        add_cross(at(out, a * stride), stride, left, lines, rows, n, a, count)
