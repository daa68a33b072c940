"""Stored results: ``<results>/<method>/<digest of the settings>/<first replication>.json``.

A file is one batch, and is never replaced: a replication that is redone adds ``_1`` to the name.
Version 1 is a JSON object with these keys:

    format, version   "risa-results" and 1
    settings          the design's and the method's fields, and the seed
    environment       the device, the packages' versions and a digest of the library's source
    rows              one a replication: replication, error, n_groups and the fields of ``Estimate``
    sha256            of the three above

Rows made with other settings lie in another folder, so they are never mixed.
"""

import functools
import hashlib
import itertools
import json
import platform
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

import risa_torch
from risa_torch.errors import InputError
from risa_torch.files import write_atomically

FORMAT, VERSION = "risa-results", 1
_CONTENT = ("settings", "environment", "rows")

Row = dict[str, Any]

FULL_MEMORY = re.compile(
    r"\w*MemoryError|(Runtime|Accelerator)Error: .*(out of memory|CPUAllocator|_alloc\b|ALLOC_FAILED)"
)
"""Matches ``Type: message`` of an exhausted memory, for which torch has no single exception."""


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
            found == VERSION and document["sha256"] == _digest({key: document[key] for key in _CONTENT})
        )
    except (ValueError, KeyError, TypeError):
        whole = False
    if not whole:
        raise InputError(f"{file} is damaged, or is not a results file. {remedy}")
    if newer:
        raise InputError(
            f"{file} has results format {found}, and this checkout reads up to {VERSION}. Update the "
            "checkout, or choose another folder with results=FOLDER."
        )
    return [{**row, **{key: document[key] for key in _CONTENT[:2]}} for row in document["rows"]]


def read_rows(folder: Path, settings: dict[str, Any]) -> dict[int, Row]:
    """A cell's rows by replication, less those in which an older runner stored a time-out or full memory."""
    rows = {}
    for file in sorted(folder.glob("[!.]*.json")):
        for row in read_file(file):
            if row["settings"] != settings:
                raise InputError(f"{file} was made with other settings than its folder's. Move it out.")
            error = row["error"] or ""
            if not (FULL_MEMORY.match(error) or error.startswith("UncompletedJobError")):
                rows[row["replication"]] = row
    return dict(sorted(rows.items()))
