"""Reading a table from a file as people save it."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import pyarrow as pa

from risa_torch.errors import InputError, RISAWarning, name_rows
from risa_torch.reading import compressed, delimited, notation, numbers, typed, workbooks
from risa_torch.reading.encoding import decode
from risa_torch.reading.grid import Grid, trim
from risa_torch.table_spec import FileSpec, spelt

# The key of ``frame.attrs`` that says, for a column, why cells that look filled have no value.
UNREAD = "unread_cells"
ERROR_CELLS = "spreadsheet error cells {}, which count as missing. Repair their formulas."


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read delimited text, xlsx, xls, Parquet, SAS, SPSS or Stata, compressed or not, told apart by content.

    The index holds the row numbers that a spreadsheet would show, so later errors name the file's
    rows. A column becomes numeric only if each of its cells has one reading. Any other stays text,
    and is refused with the cause if a model uses it as numbers.

    Args:
        path: The file.
        sheet: The worksheet, or the data set of a SAS transport file, where there are several.
        encoding: Such as ``"cp1251"``. By default, Unicode and cp1252 are detected.
        decimal: ``"."`` or ``","``. By default the file's own numbers decide.
    """
    return read_cells(path, FileSpec(sheet=sheet, encoding=encoding, decimal=decimal))[0]


def read_cells(
    path: str | os.PathLike[str], spec: FileSpec
) -> tuple[pd.DataFrame, Callable[[int], pa.Array]]:
    """``read_table``'s frame, and the column at a position as it is written, which keeps the id 1.10."""
    if spec.decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {spec.decimal!r}.")
    try:
        return _read_cells(path, spec)
    except MemoryError:
        raise InputError(
            f"{os.fspath(path)!r} does not fit in memory. Export only the columns and rows that are needed."
        ) from None


def _read_cells(
    path: str | os.PathLike[str], spec: FileSpec
) -> tuple[pd.DataFrame, Callable[[int], pa.Array]]:
    content, sheet, encoding = _read_bytes(path), spec.sheet, spec.encoding
    content = compressed.unpacked(content, limit := compressed.limit_for(content))
    is_workbook = content.startswith((workbooks.XLSX, workbooks.XLS))
    if (kind := typed.find_format(content)) == "SAS transport":
        content = typed.choose_member(content, sheet)
    elif sheet is not None and not is_workbook:
        raise InputError(
            f"A sheet was named, but the file is not an xlsx or xls workbook. Leave {spelt('sheet')} out."
        )
    if kind:
        frame = typed.read_typed(content, kind, Path(path), encoding, limit)
        return frame, lambda i: pa.array(map(notation.cell_text, frame.iloc[:, i]), pa.large_string())

    grid, delimiter = (
        (workbooks.read_sheet(content, sheet), None) if is_workbook else _split(content, encoding)
    )
    grid = trim(grid)
    frame = pd.DataFrame(
        numbers.convert(grid.columns, spec.decimal, delimiter), pd.Index(grid.rows, name="row"), copy=False
    )
    frame.columns = list(grid.names.values())
    for name, sentence in _unread_cells(grid):
        warnings.warn(sentence, RISAWarning, stacklevel=4)
        frame.attrs.setdefault(UNREAD, {}).setdefault(name, []).append(sentence)
    written = list(grid.columns.values())
    return frame, lambda i: written[i].texts.take(written[i].codes)


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {os.fspath(path)!r}: {error.strerror}. Check the path.") from None


def _split(content: bytes, encoding: str | None) -> tuple[Grid, str | None]:
    compressed.check_text(content)
    text = decode(content, encoding)
    with delimited.any_cell_size():
        delimiter = delimited.find_delimiter(text)
        return delimited.split(text, delimiter), delimiter


def _unread_cells(grid: Grid) -> list[tuple[str, str]]:
    """For each column with cells that look filled but have no value, its name and the cause."""
    unread = dict(grid.unread)
    for i, column in grid.columns.items():
        if (failed := notation.are_errors(column.texts)).any():
            unread[i, ERROR_CELLS] = grid.rows[failed[column.codes]].tolist()
    return [
        (grid.names[i], f"Column {grid.names[i]!r} has {cause.format(f'in {name_rows(sorted(rows))}')}")
        for (i, cause), rows in unread.items()
        if i in grid.names
    ]
