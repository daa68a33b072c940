"""Where the table lies among a file's rows: below its titles, above its notes, between blanks."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from risa_torch.errors import InputError, RISAWarning, name_rows
from risa_torch.reading import notation
from risa_torch.reading.names import tidy

HEADER_ROWS = 50
_GLANCE = 5000  # cells
_VISIBLE = bytes(range(ord("!"), ord("~") + 1))


@dataclass(frozen=True)
class WrittenColumn:
    """A column as it is written. Cells that often repeat are held, and so examined, once."""

    texts: pa.Array  # the distinct cells, tidied
    numbers: np.ndarray  # for each of them, the number that a workbook stores, or NaN for text
    codes: np.ndarray  # for each row, the position of its cell in ``texts``

    @classmethod
    def of_texts(cls, written: pa.Array) -> Self:
        """A column of a text file."""
        if len(written) > _GLANCE and len(written[:_GLANCE].unique()) > 0.99 * _GLANCE:
            texts, codes = written, np.arange(len(written))  # Seeking the few repeats would not pay.
        else:
            encoded = written.dictionary_encode()
            texts, codes = encoded.dictionary, encoded.indices.to_numpy()
        is_plain = not notation.bytes_of(texts).translate(None, _VISIBLE)
        if not is_plain and (untidy := ~notation.matches(texts, "(?:[!-~]+(?: [!-~]+)*)?")).any():
            tidied = pa.array(map(tidy, texts.filter(untidy).to_pylist()), texts.type)
            texts = pc.replace_with_mask(texts, pa.array(untidy), tidied)
        return cls(texts, np.full(len(texts), np.nan), codes)

    @classmethod
    def of_cells(cls, written: Sequence[str | float]) -> Self:
        """A column of a workbook, whose numbers stay numbers."""
        codes, distinct = pd.factorize(np.array(written, dtype=object))
        numbers = np.array([np.nan if isinstance(cell, str) else cell for cell in distinct], dtype=float)
        return cls(pa.array(map(notation.cell_text, distinct), pa.large_string()), numbers, codes)

    @property
    def filled(self) -> np.ndarray:
        """Which rows hold anything."""
        return (np.asarray(pc.binary_length(self.texts)) > 0)[self.codes]

    def take(self, rows: np.ndarray) -> Self:
        """The chosen rows, without the texts that only the others held."""
        codes, used = pd.factorize(self.codes[rows])
        return replace(self, texts=self.texts.take(used), numbers=self.numbers[used], codes=codes)


@dataclass(frozen=True)
class Grid:
    """A header and the cells below it. Rows are numbered from 1, and columns from 0."""

    header_row: int
    names: dict[int, str]
    columns: dict[int, WrittenColumn]
    rows: np.ndarray
    ragged: dict[int, int] = field(default_factory=dict)  # the width of each row that does not fit
    unread: dict[tuple[int, str], list[int]] = field(default_factory=dict)  # rows by column and cause


def find_header(rows: Sequence[Iterable[object]]) -> int:
    """The position of the header: the first of the opening rows with the most words.

    A title has fewer cells than the header, and a row of data has numbers in place of words.
    """

    def count_words(row: Iterable[object]) -> int:
        texts = (cell.strip() for cell in row if isinstance(cell, str))
        return sum(text.casefold() not in notation.MISSING and not notation.is_number(text) for text in texts)

    counts = [count_words(row) for row in rows[:HEADER_ROWS]]
    return counts.index(max(counts))


def read_header(rows: Iterable[tuple[int, Sequence[object]]]) -> tuple[int, list[str]]:
    """The header's number and its names, from numbered rows of tidy cells."""
    opening = list(islice(((n, row) for n, row in rows if any(cell != "" for cell in row)), HEADER_ROWS))
    if not opening:
        raise InputError("The file is empty. It needs a row of column names, then a row for each subject.")
    number, header = opening[find_header([row for _, row in opening])]
    names = [str(cell) for cell in header]
    if 2 * sum(map(notation.is_number, names)) > sum(map(bool, names)):
        raise InputError(f"Row {number} holds numbers, not column names. Add a row of names above the data.")
    return number, names


def trim(grid: Grid) -> Grid:
    """The table alone: no blank rows or columns, and no notes below. Every column has a name."""
    counts = np.sum([column.filled for column in grid.columns.values()], axis=0)
    kept = np.flatnonzero(counts)
    end = len(kept)
    if sum(map(bool, grid.names.values())) > 2:
        while end and counts[kept[end - 1]] == 1 and _is_phrase(grid, kept[end - 1]):
            end -= 1
    if end < len(kept):
        notes = name_rows(grid.rows[kept[end:]].tolist())
        warnings.warn(f"Left out as a note below the table: {notes}.", RISAWarning, stacklevel=5)
    kept = kept[:end]
    if not end:
        raise InputError(
            f"There are no data below the column names in row {grid.header_row}. Check the file."
        )

    rows = grid.rows[kept]
    ragged = rows[np.isin(rows, list(grid.ragged))].tolist()
    if ragged:
        raise InputError(
            f"The header in row {grid.header_row} has {len(grid.names)} cells, unlike "
            f"{name_rows(ragged)} (the first has {grid.ragged[ragged[0]]}). "
            "Give every row one cell for each column, and quote cells that contain the delimiter."
        )
    columns = {i: column.take(kept) if end < len(counts) else column for i, column in grid.columns.items()}
    columns = {i: column for i, column in columns.items() if grid.names[i] or column.filled.any()}
    names = {i: grid.names[i] or f"column {i + 1}" for i in columns}
    return replace(grid, names=names, columns=columns, rows=rows)


def _is_phrase(grid: Grid, position: int) -> bool:
    text = "".join(column.texts[column.codes[position]].as_py() for column in grid.columns.values())
    return " " in text and not notation.is_number(text)
