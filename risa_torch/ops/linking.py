"""Kernels on pointers that call each other by address, so that each is optimised and emitted only once.

numba would otherwise copy a callee into every caller, at every level, and optimise it there again. These
decorators take the signature from the annotations and compile, or load from the cache, at once. A kernel
must therefore stand below those that it calls.
"""

import contextlib
import ctypes
import functools
import gc
import inspect
from collections.abc import Iterator
from typing import Any, TypeVar, cast

import numpy as np
from llvmlite import binding
from numba import config, types

from risa_torch.ops.compiling import Kernel, compiled
from risa_torch.ops.primitives import Block, address_of

K = TypeVar("K", bound=Kernel)

_INTERPRETED = vars(config)["DISABLE_JIT"]
_SCALARS = {None: types.void, int: types.int64, bool: types.int64, float: types.float64}
_loaded: list[Kernel] = []  # they own the code behind the addresses


def _type_of(annotation: Any) -> Any:
    return annotation.__metadata__[0] if hasattr(annotation, "__metadata__") else _SCALARS[annotation]


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """numba makes so many objects that the collector would walk all of torch's, again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _compile(function: Kernel, **options: Any) -> tuple[Any, int]:
    """The signature, and the address of a C function with it."""
    declared = inspect.signature(function)
    arguments = tuple(_type_of(parameter.annotation) for parameter in declared.parameters.values())
    signature = _type_of(declared.return_annotation)(*arguments)
    kernel = compiled(function, no_cpython_wrapper=True, no_cfunc_wrapper=False, no_rewrites=True, **options)
    with _collector_paused():
        kernel.compile(signature)
    _loaded.append(kernel)
    return signature, types.CompileResultWAP(kernel.overloads[arguments]).__wrapper_address__()


def inner(function: K, **options: Any) -> K:
    """A kernel that only kernels call."""
    if _INTERPRETED:
        return function
    signature, address = _compile(function, **options)
    symbol = f"{function.__module__}.{function.__name__}"  # cached callers hold this, not the address
    binding.add_symbol(symbol, address)
    return cast(K, types.ExternalFunction(symbol, signature))


def in_order(function: K) -> K:
    """An ``inner`` kernel whose sums must be rounded in the order written."""
    return inner(function, fastmath={"contract"})


def entry(function: Kernel) -> Kernel:
    """A kernel that Python calls, without the GIL, with a C-contiguous array for each pointer."""
    parameters = list(inspect.signature(function).parameters.values())
    kinds = [_type_of(parameter.annotation) for parameter in parameters]
    pointers = [(i, np.dtype(kind.dtype.name)) for i, kind in enumerate(kinds) if hasattr(kind, "dtype")]
    target = function
    if not _INTERPRETED:
        scalars: dict[Any, Any] = {types.int64: ctypes.c_int64, types.float64: ctypes.c_double}
        prototype = ctypes.CFUNCTYPE(None, *(scalars.get(kind, ctypes.c_void_p) for kind in kinds))
        target = prototype(_compile(function)[1])

    @functools.wraps(function)
    def call(*arguments: Any) -> None:
        words = list(arguments)
        for i, dtype in pointers:
            array = arguments[i]
            if array.dtype != dtype or not array.flags.c_contiguous:
                raise TypeError(f"{parameters[i].name} must be a C-contiguous array of {dtype}")
            if not _INTERPRETED:
                words[i] = address_of(array)
            elif parameters[i].annotation is not Block:
                words[i] = array.reshape(-1)
        target(*words)

    return call
