"""Loops over the first ``count`` rows of a block, in the form that LLVM vectorises."""

from numpy.typing import NDArray

from risa_torch.ops.compiling import inner


@inner
def fill(out: NDArray, value: float, count: int) -> None:
    for i in range(count):
        out[i] = value


@inner
def add_scaled(out: NDArray, factor: float, a: NDArray, count: int) -> None:
    """out += factor · a."""
    for i in range(count):
        out[i] += factor * a[i]


@inner
def multiply(out: NDArray, a: NDArray, b: NDArray, count: int) -> None:
    """out = a · b."""
    for i in range(count):
        out[i] = a[i] * b[i]


@inner
def add_product(out: NDArray, sign: float, a: NDArray, b: NDArray, count: int) -> None:
    """out += sign · a · b."""
    for i in range(count):
        out[i] += sign * a[i] * b[i]


@inner
def dot(a: NDArray, b: NDArray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@inner
def add_gram(
    out: NDArray, stride: int, weight: NDArray, rows: NDArray, start: int, count: int, left: NDArray
) -> None:
    """out[a · stride + b] += Σ weight · rows[a] · rows[b] for b ≤ a, over ``count`` columns from ``start``.

    Nine sums share six loads, and loads bound the speed on wide data. ``left`` is three rows of scratch.
    """
    last = len(rows) - 1
    l0, l1, l2 = left[0], left[1], left[2]
    for a in range(0, len(rows), 3):
        for j in range(3):
            multiply(left[j], weight, rows[a + j if a + j < last else last, start:], count)
        for b in range(0, a + 1, 3):
            r0, r1, r2 = (
                rows[b, start:],
                rows[b + 1 if b < last else last, start:],
                rows[b + 2 if b + 1 < last else last, start:],
            )
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = 0.0
            for i in range(count):
                s0, s1, s2 = s0 + l0[i] * r0[i], s1 + l0[i] * r1[i], s2 + l0[i] * r2[i]
                s3, s4, s5 = s3 + l1[i] * r0[i], s4 + l1[i] * r1[i], s5 + l1[i] * r2[i]
                s6, s7, s8 = s6 + l2[i] * r0[i], s7 + l2[i] * r1[i], s8 + l2[i] * r2[i]
            sums = s0, s1, s2, s3, s4, s5, s6, s7, s8
            for j in range(9):
                if b + j % 3 <= a + j // 3 <= last:
                    out[(a + j // 3) * stride + b + j % 3] += sums[j]
