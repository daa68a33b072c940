"""Compile the CPU kernels with numba, at their first call.

A kernel is a plain Python function of arrays. Python calls those marked ``@kernel``, and they may call
those marked ``@helper``. Uncompiled, as ``kernel.function``, one can be debugged and has its bounds checked.
"""

import contextlib
import functools
import inspect
import os
import sys
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from risa_torch.errors import RISAWarning
from risa_torch.ops import cache

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},  # sums may be reordered, and so vectorise; NaN is kept
    "no_cfunc_wrapper": True,  # nothing calls a kernel from C, and the wrapper takes time to compile
}
_new_helpers: list[Callable[..., Any]] = []
_causes: set[str] = set()  # of failures, which have each had their warning
_lock = threading.Lock()


class NotCompiledError(RuntimeError):
    """numba could not compile a kernel. The caller does the same work in torch."""


def helper(function: Function) -> Function:
    """Let kernels call ``function``."""
    _new_helpers.append(function)
    return function


class Kernel:
    """A function that is compiled for the types of its arguments. Arrays must be C-contiguous.

    It runs without the GIL. If it cannot be compiled, every call raises ``NotCompiledError``.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._compiled: dict[str, Callable[..., Any] | None] = {}

    def __call__(self, *arguments: Any) -> Any:
        types = "".join(
            [v.dtype.char if isinstance(v, np.ndarray) else type(v).__name__[0] for v in arguments]
        )
        if types not in self._compiled:
            with _lock:
                if types not in self._compiled:
                    self._compiled[types] = self._compile(types, arguments)
        if (compiled := self._compiled[types]) is None:
            raise NotCompiledError(self.function.__name__)
        return compiled(*arguments)

    def _compile(self, types: str, arguments: tuple[Any, ...]) -> Callable[..., Any] | None:
        try:
            return _with_numba(self.function, f"{self.function.__name__}-{types}", arguments)
        except Exception as error:  # numba is absent, or does not suit this NumPy, Python or processor
            cause = str(error).strip().partition("\n")[0]
        if cause in _causes:
            return None
        _causes.add(cause)
        warnings.warn(
            f"numba cannot compile the CPU kernels ({cause}). The fit runs in torch instead, with the same "
            "results but more slowly. Install a numba that supports your Python and NumPy.",
            RISAWarning,
            stacklevel=1,
        )
        return None


def kernel(function: Callable[..., Any]) -> Kernel:
    """Let Python call ``function`` compiled."""
    return Kernel(function)


def _with_numba(function: Callable[..., Any], name: str, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    import numba  # at the first fit, and not with the package
    from numba.extending import register_jitable

    settings = vars(numba.config)
    if settings["DISABLE_JIT"]:
        return function
    while _new_helpers:
        register_jitable(**_OPTIONS)(_new_helpers.pop())
    signature = tuple(map(numba.typeof, arguments))
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    # A full or read-only disk leaves the kernel compiled, but not cached.
    with contextlib.suppress(OSError), cache.private_folder(name, Path(inspect.getfile(function))) as folder:
        if not os.listdir(folder):
            _announce()
        usual, settings["CACHE_DIR"] = settings["CACHE_DIR"], folder
        try:
            compiled = numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
        finally:
            settings["CACHE_DIR"] = usual
        compiled.compile(signature)
    if not compiled.signatures:
        compiled.compile(signature)
    compiled.disable_compile()
    return compiled


@functools.cache
def _announce() -> None:
    """Explain the wait, once a process, to someone who is watching."""
    if sys.stderr is not None and sys.stderr.isatty():
        print("risa_torch: compiling the CPU kernels for this machine...", file=sys.stderr, flush=True)
