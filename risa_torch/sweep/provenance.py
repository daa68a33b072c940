"""Which estimator and which data made a row, so that rows of different origins are never pooled."""

import functools
import hashlib
from collections.abc import Iterable
from pathlib import Path

import torch

from risa_torch.data.survival import as_tensor
from risa_torch.datasets import Design
from risa_torch.sweep import store
from risa_torch.sweep.batch import ARRAYS, Dataset
from risa_torch.sweep.cells import Cell
from risa_torch.sweep.designs.credit import GermanCredit
from risa_torch.sweep.own_code import own_source

_IGNORED_BITS = 22  # of a double's 52, since machines round functions such as exp differently


def estimator(cell: Cell) -> str:
    """The name of the code that would fit the cell now, with a digest of the files that are the user's."""
    name = store.estimator_name(cell.settings, store.environment("cpu"))
    parts = [*type(cell.method).__mro__, *getattr(cell.method, "own_code", {}).values()]
    own = b"".join(map(own_source, parts))
    return name + (f", own code {hashlib.sha256(own).hexdigest()[:16]}" if own else "")


def data_digest(dataset: Dataset) -> str:
    """Of all that a method is given, and of the truth, to nine digits."""
    facts = dataset.names, dataset.horizon, dataset.effect_of, dataset.randomised, dataset.seed
    digest = hashlib.sha256(repr(facts).encode())
    parts = {name: getattr(dataset, name) for name in ARRAYS} | dict(sorted(dataset.truth.items()))
    for name, given in parts.items():
        if given is not None:
            values = as_tensor(name, given)
            bits = values.cpu().double().contiguous().view(torch.int64)
            digest.update(f"{name}{list(values.shape)}".encode())
            digest.update(((bits + 2 ** (_IGNORED_BITS - 1)) >> _IGNORED_BITS).numpy().tobytes())
    return digest.hexdigest()[:16]


def folder_of(cell: Cell, results: str | Path) -> Path:
    return store.folder_of(results, cell.labels["method"], cell.settings)


def stored_rows(cell: Cell, results: str | Path, replications: int) -> list[store.Row]:
    """Those of the first ``replications``, whatever made them."""
    rows = store.all_rows(folder_of(cell, results), cell.settings)
    return [row for row in rows if row["replication"] < replications]


def by_estimator(cell: Cell, rows: Iterable[store.Row]) -> dict[str, dict[int, store.Row]]:
    """The rows whose data are those that the design gives now, by estimator and replication."""
    digest = functools.cache(lambda number: data_digest(Dataset.of(cell.sample(number))))
    # Version 1 has no digests, but the settings alone decide the data of these designs.
    is_fixed = type(cell.design) in (Design, GermanCredit)
    found: dict[str, dict[int, store.Row]] = {}
    for row in rows:
        if is_fixed if row["data"] is None else row["data"] == digest(row["replication"]):
            found.setdefault(row["estimator"], {})[row["replication"]] = row
    return found


def finished(cell: Cell, rows: Iterable[store.Row]) -> set[int]:
    """The replications that today's estimator has fitted to today's data."""
    name = estimator(cell)
    return set(by_estimator(cell, (row for row in rows if row["estimator"] == name)).get(name, ()))
