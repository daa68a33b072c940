"""From an xlsx or xls workbook to a grid. Only filled cells are held, wherever on the sheet they lie."""

import io
import warnings
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from risa_torch.errors import InputError, RISAWarning
from risa_torch.reading.layout import Column, Grid, read_header
from risa_torch.reading.names import find_name, quote, tidy

XLSX, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_UNCALCULATED = "formulas with no stored value {}. Open the workbook in a spreadsheet program and save it."
_MERGED = "merged cells {}, whose value only the first holds. Unmerge them and fill each one."


@dataclass
class _Sheet:
    """Rows are numbered from 1, and columns from 0."""

    rows: dict[int, dict[int, str | float]] = field(default_factory=dict)
    uncalculated: list[tuple[int, int]] = field(default_factory=list)
    merged: list[tuple[range, range]] = field(default_factory=list)

    def put(self, row: int, column: int, cell: object) -> None:
        """Numbers stay numbers; all else becomes text."""
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            self.rows.setdefault(row, {})[column] = cell
        elif cell is not None and (text := tidy(str(cell))):
            self.rows.setdefault(row, {})[column] = text


_Book = dict[str, tuple[bool, Callable[[], _Sheet]]]  # whether each sheet is visible, and its reader


def read_sheet(content: bytes, name: str | None) -> Grid:
    """The named sheet, or else the one that holds a table. Visible sheets go before hidden ones."""
    kind, open_book = ("xlsx", _open_xlsx) if content.startswith(XLSX) else ("xls", _open_xls)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles, which are not read.
            sheet = _choose(open_book(content), name)
    except (InputError, Warning, MemoryError):
        raise
    except Exception as error:  # A damaged file fails in many ways inside the library.
        raise InputError(
            f"The file is not a sound {kind} workbook ({error}). Save it as xlsx or CSV, with no password."
        ) from None
    return _as_grid(sheet)


def _choose(book: _Book, name: str | None) -> _Sheet:
    if name is not None:
        return list(book.values())[find_name(name, list(book), "sheet")][1]()
    sheets = {title: read() for title, (visible, read) in book.items() if visible}
    hidden = [title for title in book if title not in sheets]
    if hidden and not any(len(sheet.rows) > 1 or sheet.uncalculated for sheet in sheets.values()):
        sheets = {title: book[title][1]() for title in hidden}
    filled = [title for title, sheet in sheets.items() if sheet.rows]
    tables = [t for t in filled if sum(len(row) > 1 for row in sheets[t].rows.values()) > 1] or filled
    if len(tables) > 1:
        raise InputError(f"The workbook has tables on the sheets {quote(tables)}. Choose one with --sheet.")
    if tables and tables[0] in hidden:
        note = f"No visible sheet has a table, so the hidden {tables[0]!r} was read. Confirm it with --sheet."
        warnings.warn(note, RISAWarning, stacklevel=6)
    return sheets[tables[0]] if tables else _Sheet()


def _as_grid(sheet: _Sheet) -> Grid:
    places, numbers = sorted(set().union(*sheet.rows.values())), sorted(sheet.rows)
    header_row, names = read_header((n, [sheet.rows[n].get(i, "") for i in places]) for n in numbers)
    body = [n for n in numbers if n > header_row]
    columns = {i: Column.of_cells([sheet.rows[n].get(i, "") for n in body]) for i in places}

    unread = defaultdict(list)
    for n, i in sheet.uncalculated:
        if n > header_row:
            unread[i, _UNCALCULATED].append(n)
    for rows, span in sheet.merged:
        for n in body[bisect_left(body, rows.start) : bisect_left(body, rows.stop)]:
            # A row with one filled cell, merged across, is a note.
            if len(rows) > 1 or len(sheet.rows[n]) > 1:
                for i in places:
                    if i in span and i not in sheet.rows[n]:
                        unread[i, _MERGED].append(n)
    named = dict(zip(places, names, strict=True))
    return Grid(header_row, named, columns, np.array(body, dtype=int), unread=dict(unread))


def _open_xlsx(content: bytes) -> _Book:
    import openpyxl
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    # openpyxl's worksheets make an object for every cell of a merged range or a padded row, and do
    # not tell a formula without a value from a blank. The parser beneath them does neither.
    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> dict[str, Any]:
            has_formula = element.get("t") != "str" and element.find(FORMULA_TAG) is not None
            return super().parse_cell(element) | {"has_formula": has_formula}

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, keep_links=False)

    def read(page: Any) -> _Sheet:
        sheet = _Sheet()
        dates = {"date_formats": book._date_formats, "timedelta_formats": book._timedelta_formats}
        with page._get_source() as source:
            parser = Parser(source, page._shared_strings, data_only=True, epoch=book.epoch, **dates)
            for cell in (cell for _, row in parser.parse() for cell in row):
                sheet.put(cell["row"], cell["column"] - 1, cell["value"])
                if cell["value"] is None and cell["has_formula"]:
                    sheet.uncalculated.append((cell["row"], cell["column"] - 1))
        for span in parser.merged_cells.mergeCell if parser.merged_cells else []:
            sheet.merged.append(
                (range(span.min_row, span.max_row + 1), range(span.min_col - 1, span.max_col))
            )
        return sheet

    return {page.title: (page.sheet_state == "visible", partial(read, page)) for page in book.worksheets}


def _open_xls(content: bytes) -> _Book:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )
    decoders: dict[int, Callable[[Any], object]] = {
        xlrd.XL_CELL_DATE: partial(xlrd.xldate_as_datetime, datemode=book.datemode),
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
    }

    def read(page: Any) -> _Sheet:
        sheet = _Sheet()
        for n, row in enumerate(page.get_rows(), 1):
            for i, cell in enumerate(row):
                sheet.put(n, i, decoders[cell.ctype](cell.value) if cell.ctype in decoders else cell.value)
        for top, bottom, left, right in page.merged_cells:
            sheet.merged.append((range(top + 1, bottom + 1), range(left, right)))
        return sheet

    return {page.name: (page.visibility == 0, partial(read, page)) for page in book.sheets()}
