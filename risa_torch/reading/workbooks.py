"""From an xlsx or xls workbook to a grid. Only filled cells are held, wherever on the sheet they lie."""

import io
import re
import warnings
import zipfile
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from typing import Any
from xml.etree import ElementTree

import numpy as np

from risa_torch.errors import InputError, RISAWarning, name_rows
from risa_torch.reading.grid import Grid, WrittenColumn, read_header
from risa_torch.reading.names import find_name, quote, tidy
from risa_torch.table_spec import spelt

_LINK = "{http://schemas.openxmlformats.org/officeDocument/2006/relationships}id"
XLSX, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_UNCALCULATED = "formulas with no stored value {}. Open the workbook in a spreadsheet program and save it."
_MERGED = "cells that are merged with another column's {}. Unmerge them and fill each one."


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
        raise InputError(
            f"The workbook has tables on the sheets {quote(tables)}. Choose one with {spelt('sheet')}."
        )
    if tables and tables[0] in hidden:
        note = f"No visible sheet has a table, so the hidden {tables[0]!r} was read."
        warnings.warn(f"{note} Confirm it with {spelt('sheet')}.", RISAWarning, stacklevel=6)
    return sheets[tables[0]] if tables else _Sheet()


def _as_grid(sheet: _Sheet) -> Grid:
    places, numbers = sorted(set().union(*sheet.rows.values())), sorted(sheet.rows)
    header_row, names = read_header((n, [sheet.rows[n].get(i, "") for i in places]) for n in numbers)
    body, unread = [n for n in numbers if n > header_row], defaultdict(list)
    counts = Counter(n for n, _ in sheet.uncalculated if n > header_row)
    if lost := sorted(n for n, count in counts.items() if count >= len(places)):  # They would pass for blank.
        raise InputError(f"The sheet has only {_UNCALCULATED.format(f'in {name_rows(lost)}')}")
    for n, i in sheet.uncalculated:
        if n > header_row:
            unread[i, _UNCALCULATED].append(n)
    for rows, span in sheet.merged:
        value = sheet.rows.get(rows.start, {}).get(span.start) if rows.start > header_row else None
        for n in body[bisect_left(body, rows.start) : bisect_left(body, rows.stop)]:
            if len(span) == 1 and value is not None:  # Merged downwards, a value holds for each row.
                sheet.rows[n][span.start] = value
            elif len(rows) > 1 or len(sheet.rows[n]) > 1:  # One filled cell, merged across, is a note.
                for i in (i for i in places if i in span and i not in sheet.rows[n]):
                    unread[i, _MERGED].append(n)
    columns = {i: WrittenColumn.of_cells([sheet.rows[n].get(i, "") for n in body]) for i in places}
    named = dict(zip(places, names, strict=True))
    return Grid(header_row, named, columns, np.array(body, dtype=int), unread=dict(unread))


def _open_xlsx(content: bytes) -> _Book:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    archive = zipfile.ZipFile(io.BytesIO(content))
    main = next(name for name in archive.namelist() if re.fullmatch(r"xl/workbook\d*\.xml", name))
    about, links = (ElementTree.XML(archive.read(name)) for name in (main, f"xl/_rels/{main[3:]}.rels"))
    paths = {link.get("Id"): re.sub("^(/?xl/)?", "xl/", link.get("Target", "")) for link in links}
    parts = {page.get("name"): paths.get(page.get(_LINK)) for page in about.iterfind("{*}sheets/*")}
    is_stale = any(mode.get("fullCalcOnLoad") in ("1", "true") for mode in about.iterfind("{*}calcPr"))

    def read(page: Any) -> _Sheet:
        sheet = _Sheet()
        page.reset_dimensions()  # A file can misstate them.
        for n, row in enumerate(page.values, 1):
            for i, cell in enumerate(row):
                if cell is not None:
                    sheet.put(n, i, cell)
        _add_markup(sheet, archive.read(str(parts[page.title])), is_stale=is_stale)
        return sheet

    return {page.title: (page.sheet_state == "visible", partial(read, page)) for page in book.worksheets}


def _add_markup(sheet: _Sheet, xml: bytes, *, is_stale: bool) -> None:
    """Add what openpyxl does not tell when it streams: the merged cells, and the formulas without a result.

    A program that cannot calculate stores 0 for every formula, and marks the workbook as stale.
    """
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    for area in re.findall(rb"mergeCell ref=.([A-Z]+\d+:[A-Z]+\d+)", xml):
        left, top, right, bottom = range_boundaries(area.decode())
        sheet.merged.append((range(top, bottom + 1), range(left - 1, right)))
    if not re.search(rb"(</(\w+:)?f>|<(\w+:)?f( [^>]*)?/>)" + (b"" if is_stale else rb"(?!<v>[^<])"), xml):
        return  # No formula is in doubt, which spares a second pass.
    n, results = 0, defaultdict[int, dict[int, str | None]](dict)
    for _, row in ElementTree.iterparse(io.BytesIO(xml)):
        if row.tag.endswith("}row"):
            n = int(row.get("r", n + 1))
            for i, cell in enumerate(row):
                if len(cell) and cell[0].tag.endswith("}f"):
                    place = coordinate_to_tuple(cell.get("r"))[1] - 1 if cell.get("r") else i
                    result = "".join(cell[1].itertext()) if len(cell) > 1 else None
                    results[place][n] = result if cell.get("t") == "str" else result or None
            row.clear()
    for i, stored in results.items():
        are_fillers = is_stale and set(stored.values()) <= {None, "", "0"}
        for n in (n for n, result in stored.items() if are_fillers or result is None):
            sheet.uncalculated.append((n, i))
            sheet.rows.get(n, {}).pop(i, None)


def _open_xls(content: bytes) -> _Book:
    import xlrd
    from openpyxl.styles.numbers import is_timedelta_format

    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )
    decoders: dict[int, Callable[[Any], object]] = {
        xlrd.XL_CELL_DATE: partial(xlrd.xldate_as_datetime, datemode=book.datemode),
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
    }
    forms = {key for key, form in book.format_map.items() if is_timedelta_format(form.format_str)}
    spans = {style.xf_index for style in book.xf_list if style.format_key in forms}

    def read(page: Any) -> _Sheet:
        sheet = _Sheet()
        for n, row in enumerate(page.get_rows(), 1):
            for i, cell in enumerate(row):
                if cell.ctype == xlrd.XL_CELL_DATE and (cell.value < 1 or cell.xf_index in spans):
                    sheet.put(n, i, timedelta(milliseconds=round(cell.value * 86_400_000)))
                else:
                    sheet.put(n, i, decoders.get(cell.ctype, lambda value: value)(cell.value))
        for top, bottom, left, right in page.merged_cells:
            sheet.merged.append((range(top + 1, bottom + 1), range(left, right)))
        return sheet

    return {page.name: (page.visibility == 0, partial(read, page)) for page in book.sheets()}
