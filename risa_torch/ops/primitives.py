"""The words that the mixture's kernels are written in: bare pointers, and a few single instructions.

numba's time to compile grows with the code it emits, and an array brings its shape and strides to every
index, slice and call. A pointer is one word. Nothing checks its bounds, except that with
``NUMBA_DISABLE_JIT=1`` the kernels run as Python on arrays, by the bodies below.
"""

import ctypes
import operator
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

ROWS = 256
"""Subjects handled at once, so that a kernel's scratch stays in cache."""


class _BlockType(types.Type):
    dtype = types.float64

    def __init__(self) -> None:
        super().__init__("Block")


_BLOCK, _FLOATS = _BlockType(), types.CPointer(types.float64)

Floats = Annotated[NDArray, _FLOATS]
Ints = Annotated[NDArray, types.CPointer(types.int64)]
Bytes = Annotated[NDArray, types.CPointer(types.int8)]
Block = Annotated[NDArray, _BLOCK]
"""Scratch lines of ``ROWS`` floats each: ``block[j]`` is line j, as ``Floats``."""


def address_of(array: NDArray) -> int:
    """``array.ctypes.data``, in a fifth of its time: a small fit is bound by the cost of its calls."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # it is read-only or empty
        return array.ctypes.data


def new_block(lines: int) -> Block:
    """Uninitialised scratch that starts on a cache line, which no vector load then straddles."""
    room = np.empty(lines * ROWS + 8)
    skip = -address_of(room) // 8 % 8
    return room[skip : skip + lines * ROWS].reshape(lines, ROWS)


def at(values: NDArray, offset: int) -> NDArray:
    """What follows the first ``offset`` numbers of a pointer, or lines of a block."""
    return values[offset:]


def where(condition: Any, chosen: float, other: float) -> float:
    """A choice with no branch, which compiles faster than a conditional expression and always vectorises."""
    return chosen if condition else other


def bits_of(value: float) -> int:
    return int(np.float64(value).view(np.int64))


def from_bits(bits: int) -> float:
    return np.int64(bits).view(np.float64)


@register_model(_BlockType)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, block: _BlockType) -> None:
        super().__init__(manager, block, ir.DoubleType().as_pointer())


@lower_builtin(operator.getitem, _BlockType, types.Integer)
@lower_builtin(at, _BlockType, types.Integer)
def _line(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    block, line = arguments
    return builder.gep(block, [builder.mul(line, line.type(ROWS))])


def _define(function: Callable, typer: Callable, emit: Callable, *accepted: Any) -> None:
    """Have numba type a call by ``typer``, and replace it by ``emit(builder, *arguments)``."""
    type_callable(function)(lambda context: typer)
    lower_builtin(function, *accepted)(lambda context, builder, _, arguments: emit(builder, *arguments))


type_callable(operator.getitem)(
    lambda context: lambda block, line: _FLOATS(block, types.int64) if block == _BLOCK else None
)
_define(
    at,
    lambda values, offset: values(values, types.int64),
    lambda builder, values, offset: builder.gep(values, [offset]),
    types.CPointer,
    types.Integer,
)
_define(
    where,
    lambda condition, chosen, other: types.float64(types.boolean, types.float64, types.float64),
    ir.IRBuilder.select,
    types.Boolean,
    types.Float,
    types.Float,
)
_define(
    bits_of,
    lambda value: types.int64(types.float64),
    lambda builder, value: builder.bitcast(value, ir.IntType(64)),
    types.Float,
)
_define(
    from_bits,
    lambda bits: types.float64(types.int64),
    lambda builder, bits: builder.bitcast(bits, ir.DoubleType()),
    types.Integer,
)
