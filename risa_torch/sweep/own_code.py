"""The user's own classes and functions, which the configuration names as ``module.name``."""

import functools
import inspect
import os
import pkgutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from risa_torch.errors import InputError


@contextmanager
def replaced(owner: object, name: str, value: object) -> Iterator[None]:
    """Give an attribute another value for a while."""
    usual = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, usual)


@contextmanager
def environment_with(**variables: str) -> Iterator[None]:
    usual = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            del os.environ[name]
        os.environ.update(usual)


@contextmanager
def importable(folders: list[str]) -> Iterator[None]:
    """Let this process, and the jobs that it starts, import from these folders and from the working one."""
    inherited = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), *folders]))  # for submitit
    with replaced(sys, "path", [*sys.path, *folders, os.getcwd()]), environment_with(PYTHONPATH=inherited):
        yield


def imported(key: str, path: str) -> Any:
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{key} is {path!r}, which cannot be imported ({error}). Write module.name, and put the module "
            "in the working folder or in that of --config-dir."
        ) from None


@functools.cache  # The process runs the code that it imported, whatever becomes of the file.
def own_source(part: Any) -> bytes:
    """The file that defines a class or a function; empty if it is this library's or Python's."""
    module = inspect.getmodule(part)
    package, file = getattr(module, "__name__", "").partition(".")[0], getattr(module, "__file__", None)
    is_own = package != "risa_torch" and package not in sys.stdlib_module_names
    return Path(file).read_bytes() if file and is_own else b""
