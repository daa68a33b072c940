"""The numbers that the paper prints, as text with its own digits."""

import csv
import functools
from pathlib import Path

from risa_torch.sweep.cell_rows import CellRows

_KEY = ("study", "case", "n", "censoring", "tau", "method", "quantity")


def _read(name: str) -> list[dict[str, str]]:
    lines = Path(__file__).with_name(name).read_text(encoding="utf-8").splitlines()
    return list(csv.DictReader(line for line in lines if not line.startswith("#")))


@functools.cache
def _simulations() -> dict[tuple[str, ...], dict[str, str]]:
    return {tuple(row[name] for name in _KEY): row for row in _read("printed_simulations.csv")}


def printed(study: str, outcome: CellRows, quantity: str) -> dict[str, str]:
    """``mean``, ``median``, ``sd`` and ``correct`` of a cell, or nothing where the paper has no entry."""
    labels = {**outcome.cell.labels, "study": study, "quantity": quantity}
    return _simulations().get(tuple(labels.get(name, "") for name in _KEY), {})


def printed_credit(method: str) -> dict[str, dict[str, str]]:
    """``estimate``, ``se`` and ``p`` of each term of Table 5."""
    return {row["term"]: row for row in _read("printed_credit.csv") if row["method"] == method}
