"""numba compilation for the CPU kernels. The disk cache only saves time: no fault of it stops a fit."""

import contextlib
import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, overload

import numba
from numba.core.caching import FunctionCache, NullCache

Kernel = Callable[..., Any]

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
    "_nrt": False,  # nothing is allocated, so spare each row's slices their atomic reference counts
}


@functools.cache
def _announce() -> None:
    """Explain the wait, once a process, to someone who is watching."""
    if sys.stderr is not None and sys.stderr.isatty():
        print("risa_torch: compiling the CPU kernels for this machine...", file=sys.stderr, flush=True)


@functools.cache
def _digest(folder: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).hexdigest()


class _ForgivingCache(FunctionCache):
    """A cache in which an unreadable entry is a miss, and an entry that cannot be written is dropped."""

    def __init__(self, function: Kernel) -> None:
        super().__init__(function)
        self._sources = _digest(Path(function.__code__.co_filename).parent)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # numba watches only the kernel's file, but the code holds its neighbours' constants and signatures.
        return super()._index_key(sig, codegen), self._sources

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
        except Exception:  # unpickling damaged bytes can raise anything
            found = None
            self._forget()
        if found is None:
            _announce()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            self._forget()  # the index is written first, and may now name an older kernel's file

    def _forget(self) -> None:
        with contextlib.suppress(OSError):
            self.flush()


class _NoCache(NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce()


@overload
def compiled(function: Kernel, /, **options: Any) -> Any: ...
@overload
def compiled(**options: Any) -> Callable[[Kernel], Kernel]: ...
def compiled(function: Kernel | None = None, /, **options: Any) -> Any:
    """``numba.njit`` as ``@compiled`` or ``@compiled(**options)``, compiled at the first call.

    By default the kernel releases the GIL and may not allocate arrays (``_nrt=True`` allows it).
    """
    if function is None:
        return functools.partial(compiled, **options)
    kernel = numba.njit(**(_OPTIONS | options))(function)
    try:
        kernel._cache = _ForgivingCache(function)  # what cache=True does, with numba's own class
    except (RuntimeError, OSError):  # neither the install nor the user's cache folder can be written
        kernel._cache = _NoCache()
    return kernel
