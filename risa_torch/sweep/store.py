"""Stored results: ``<results>/<method>/<digest of the settings>/<first replication>.json``.

A file is one batch, and is never replaced: a replication that is redone adds ``_1`` to the name.
It is a JSON object with these keys:

    format, version   "risa-results" and 2
    settings          the design's and the method's fields, and the seed
    environment       the device, the packages' versions and a digest of the library's source
    rows              one a replication: replication, estimator, data, truth, error, n_groups and the fields
                      of ``Estimate``
    sha256            of the three above

Rows made with other settings lie in another folder. Within a folder, ``estimator`` names the code that made
a row and ``data`` is a digest of what it was given. Version 1 lacks those two and ``truth``; its estimator
is inferred from the environment, and its data are None.
"""

import errno
import functools
import hashlib
import itertools
import json
import platform
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from filelock import FileLock

import risa_torch
from risa_torch.errors import FULL_MEMORY, InputError
from risa_torch.files import write_atomically

FORMAT, VERSION = "risa-results", 2
_CONTENT = ("settings", "environment", "rows")

Row = dict[str, Any]

_UNCHANGING = ("PublishedRISA", "BJADMM", "RISAOracle", "BJOracle")


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def folder_of(results: str | Path, method: str, settings: dict[str, Any]) -> Path:
    """Where the rows with these settings are kept, whichever study asked for them."""
    return Path(results, method, _digest(settings)[:16])


@functools.cache
def environment(device: str) -> dict[str, str]:
    """What a rerun would need besides the settings."""
    sources = sorted(Path(risa_torch.__file__).parent.rglob("*.py"))
    source = hashlib.sha256(b"".join(file.read_bytes() for file in sources)).hexdigest()[:16]
    packages = {name: version(name) for name in ("risa-torch", "torch", "numpy", "numba")}
    return {"device": device, "python": platform.python_version(), **packages, "source": source}


def estimator_name(settings: dict[str, Any], environment: dict[str, str]) -> str:
    """The paper's estimators are the same in every release. Any other may change with the source."""
    method = settings["method"]
    if method["kind"] in _UNCHANGING and method.get("start") != "search":
        return method["kind"]
    return f"{method['kind']}, risa-torch {environment['risa-torch']}, source {environment.get('source')}"


@contextmanager
def locked(file: Path) -> Iterator[None]:
    """Hold a lock that ends with its process. A soft lock would outlive a killed job, and block for ever."""
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(file, fallback_to_soft=False))
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            raise InputError(
                f"The file system of {file.parent} has no locks (flock), which keep a sweep's jobs apart. "
                "Set results=FOLDER to a folder on another one, such as your home folder."
            ) from None
        yield


def write_rows(folder: Path, settings: dict[str, Any], device: str, rows: list[Row]) -> None:
    """Add a batch. It appears whole or not at all."""
    content = {"settings": settings, "environment": environment(device), "rows": rows}
    document = {"format": FORMAT, "version": VERSION, **content, "sha256": _digest(content)}
    stem = f"{rows[0]['replication']:06}"
    names = (f"{stem}_{attempt}.json" if attempt else f"{stem}.json" for attempt in itertools.count())
    file = next(folder / name for name in names if not (folder / name).exists())
    write_atomically(file, json.dumps(document, allow_nan=False).encode())


def read_file(file: Path) -> list[Row]:
    """The rows of one file, each with its ``settings`` and ``environment``."""
    remedy = "Delete it and run the study again, which redoes only its replications."
    try:
        document = json.loads(file.read_bytes())
        found = document["version"] if document["format"] == FORMAT else 0
        newer = found > VERSION
        whole = newer or (
            found >= 1 and document["sha256"] == _digest({key: document[key] for key in _CONTENT})
        )
    except (ValueError, KeyError, TypeError):
        whole = False
    if not whole:
        raise InputError(f"{file} is damaged, or is not a results file. {remedy}")
    if newer:
        raise InputError(
            f"{file} has results format {found}, and this release reads up to {VERSION}. Update "
            "risa-torch, or choose another folder with results=FOLDER."
        )
    shared = {key: document[key] for key in _CONTENT[:2]}
    if found == 1:
        shared |= {"estimator": estimator_name(**shared), "data": None}
    return [row | shared for row in document["rows"]]


def all_rows(folder: Path, settings: dict[str, Any], first: int | None = None) -> list[Row]:
    """A cell's rows, whatever made them, or only those of the batches that begin at replication ``first``.

    Version 1 could store a time-out or a full memory as a row's error. Such rows are left out.
    """
    rows = []
    for file in sorted(folder.glob("[!.]*.json" if first is None else f"{first:06}*.json")):
        for row in read_file(file):
            if row["settings"] != settings:
                raise InputError(f"{file} was made with other settings than its folder's. Move it out.")
            error = row["error"] or ""
            if not (FULL_MEMORY.match(error) or error.startswith("UncompletedJobError")):
                rows.append(row)
    return rows
