"""Loops over the first ``count`` rows of a block, in the form that LLVM vectorises."""

from numpy.typing import NDArray

from risa_torch.ops.compiling import compiled


@compiled
def fill(out: NDArray, value: float, count: int) -> None:
    for i in range(count):
        out[i] = value


@compiled
def add_scaled(out: NDArray, factor: float, a: NDArray, count: int) -> None:
    """out += factor · a."""
    for i in range(count):
        out[i] += factor * a[i]


@compiled
def multiply(out: NDArray, a: NDArray, b: NDArray, count: int) -> None:
    """out = a · b."""
    for i in range(count):
        out[i] = a[i] * b[i]


@compiled
def add_product(out: NDArray, sign: float, a: NDArray, b: NDArray, count: int) -> None:
    """out += sign · a · b."""
    for i in range(count):
        out[i] += sign * a[i] * b[i]


@compiled
def dot(a: NDArray, b: NDArray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total
