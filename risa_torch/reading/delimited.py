"""From delimited text to a grid. pyarrow parses the body, and ``csv`` the rows that it cannot take."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from risa_torch.errors import InputError
from risa_torch.reading import notation
from risa_torch.reading.grid import HEADER_ROWS, Grid, WrittenColumn, find_header, read_header
from risa_torch.reading.names import tidy

# Commas also occur inside numbers and names, so they lose a tie.
_DELIMITERS = "\t;|,"
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")


@contextmanager
def any_cell_size() -> Iterator[None]:
    """Lift the ``csv`` module's limit of 131,072 characters, which a column of free text can pass."""
    usual = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(usual)


def find_delimiter(text: str) -> str:
    """The delimiter under which most of the opening rows are as wide as the header."""

    def agreement(delimiter: str) -> int:
        reader = csv.reader(
            io.StringIO(text[:100_000], newline=""), delimiter=delimiter, skipinitialspace=True
        )
        rows = list(islice(filter(None, reader), 4 * HEADER_ROWS))
        width = len(rows[find_header(rows)]) if rows else 0
        return sum(len(row) == width for row in rows) if width > 1 else 0

    return max(_DELIMITERS, key=agreement)


def split(text: str, delimiter: str) -> Grid:
    """The header of ``text`` and the cells below it."""
    text = _with_regular_quotes(text, delimiter)
    header_row, names = read_header(enumerate((list(map(tidy, row)) for row in _rows(text, delimiter)), 1))
    table, misfits = _parse(text, delimiter, len(names))
    rows = np.delete(np.arange(1, len(table) + len(misfits) + 1), np.array(list(misfits), dtype=int) - 1)
    titles = np.searchsorted(rows, header_row, side="right")
    table, rows = table.slice(titles), rows[titles:]

    # A row may lack the cells of unnamed columns at the end, or have blank ones beyond them.
    last_named = max(i for i, name in enumerate(names) if name)
    mended, ragged = {}, {}
    for number, line in misfits.items():
        if number > header_row:
            row = [tidy(cell) for cell in next(_rows(line, delimiter, number))]
            if len(row) <= last_named or any(row[len(names) :]):
                ragged[number], row = len(row), list(filter(None, row))
            mended[number] = (row + [""] * len(names))[: len(names)]
    if mended:
        rows = np.concatenate([rows, list(mended)])
        extra = pa.table(list(map(list, zip(*mended.values(), strict=True))), schema=table.schema)
        table, rows = pa.concat_tables([table, extra]).take(rows.argsort()), np.sort(rows)
    columns = {i: WrittenColumn.of_texts(column.combine_chunks()) for i, column in enumerate(table.columns)}
    return Grid(header_row, dict(enumerate(names)), columns, rows, ragged)


def _parse(text: str, delimiter: str, width: int) -> tuple[pa.Table, dict[int, str]]:
    """The rows of ``width`` cells, as text, and the other rows by their numbers."""
    misfits = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        misfits[row.number] = row.text
        return "skip"

    content = text.encode(errors="replace") + b"\n" * (not text.endswith("\n"))
    labels = [str(i) for i in range(width)]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(content),
        # Rows are numbered only on one thread, and none may be longer than a block.
        pyarrow.csv.ReadOptions(column_names=labels, use_threads=False, block_size=2**26),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(labels, pa.large_string()), check_utf8=False),
    )
    return table, misfits


def _with_regular_quotes(text: str, delimiter: str) -> str:
    """pyarrow takes every row after an unclosed quotation mark for one cell, and knows no padding."""
    cell = rf'(?:"(?:[^"]|"")*"| *(?:[^" {delimiter}\r\n][^{delimiter}\r\n]*)?)'
    if '"' not in text or notation.matches(pa.array([text]), rf"(?:{cell}[{delimiter}\r\n])*{cell}").all():
        return text

    def rewrite(source: str) -> str:
        regular = io.StringIO()
        csv.writer(regular, delimiter=delimiter).writerows(_rows(source, delimiter))
        return regular.getvalue()

    try:
        return rewrite(text)
    except InputError:
        return rewrite(re.sub(rf'" +(?=[{delimiter}\r\n]|$)', '"', text))


def _rows(text: str, delimiter: str, number: int = 1) -> Iterator[list[str]]:
    """The rows of ``text``, the first of which has this ``number``, split only as far as they are read."""
    lines = (match[0] for match in _LINE.finditer(text))
    try:
        for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True):
            yield row
            number += 1
    except csv.Error as error:
        raise InputError(
            f"Row {number} cannot be split into cells ({error}). "
            'Close its quotation marks, and write "" for one inside a cell.'
        ) from None
