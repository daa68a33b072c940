"""Reading a table from a file as people save it: CSV, TSV, xlsx or Parquet."""

import io
import math
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from risa_torch.errors import InputError, RISAWarning, name_rows
from risa_torch.reading import cells, delimited
from risa_torch.reading.names import find_name, quote, tidy

# A leading zero, or more digits than a float holds, marks a code that conversion would alter.
_CODE = re.compile(r"0\d+|\d{16,}")


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file, told apart by content.

    The index holds the row numbers that a spreadsheet would show, so later errors name the file's
    rows. A column becomes numeric only if each of its cells has one reading. Any other stays text,
    and is refused with the cause if a model uses it as numbers.

    Args:
        path: The file.
        sheet: The worksheet, where a workbook holds several tables.
        encoding: The encoding of a text file with no byte-order mark. Detected by default.
        decimal: ``"."`` or ``","``. By default the file's own numbers decide.
    """
    return read_cells(path, sheet=sheet, encoding=encoding, decimal=decimal)[1]


def read_cells(
    path: str | os.PathLike[str], *, sheet: str | None, encoding: str | None, decimal: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table as it is written, which keeps an id such as 1.10, and as ``read_table`` gives it."""
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {os.fspath(path)!r}: {error.strerror}. Check the path.") from None
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("The file is an xls or a password-protected workbook. Save it as plain xlsx or CSV.")
    is_workbook = content.startswith(b"PK\x03\x04")
    if sheet is not None and not is_workbook:
        raise InputError("A sheet was named, but the file is not an xlsx workbook. Leave --sheet out.")

    if content.startswith(b"PAR1") and b"\x00" in content:
        frame = _read_parquet(content)
        return frame, frame
    if is_workbook:
        frame, delimiter = _frame_from_rows(_read_sheet(content, sheet)), None
    else:
        rows, delimiter = delimited.split(delimited.decode(content, encoding))
        frame = _frame_from_rows(rows)
    return frame, _convert_numbers(frame.copy(), decimal, delimiter)


def _read_parquet(content: bytes) -> pd.DataFrame:
    try:
        frame = pd.read_parquet(io.BytesIO(content))
    except Exception as error:  # A damaged file fails in many ways inside the library.
        raise InputError(f"The Parquet file is damaged ({error}). Export it again.") from None
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))


def _read_sheet(content: bytes, sheet: str | None) -> list[list[Any]]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles, which are not read.
            import openpyxl

            book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
            sheets = {page.title: [list(row) for row in page.values] for page in book.worksheets}
    except Exception as error:  # A damaged file fails in many ways inside the library.
        raise InputError(
            f"The file is not a sound xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from None
    names = list(sheets)
    if sheet is not None:
        return sheets[names[find_name(sheet, names, "sheet")]]
    filled = [name for name in names if any(map(_count_filled, sheets[name]))]
    tables = [name for name in filled if sum(_count_filled(row) > 1 for row in sheets[name]) > 1] or filled
    if len(tables) > 1:
        raise InputError(f"The workbook has tables on the sheets {quote(tables)}. Choose one with --sheet.")
    return sheets[tables[0]] if tables else []


def _count_filled(row: Sequence[object]) -> int:
    return sum(cell not in (None, "") for cell in row)


def _clean(cell: object) -> str | int | float:
    """A workbook's numbers stay numbers; all else becomes text."""
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return cell
    return "" if cell is None else tidy(str(cell))


def _frame_from_rows(raw: Sequence[Sequence[object]]) -> pd.DataFrame:
    cleaned = ((number, [_clean(cell) for cell in row]) for number, row in enumerate(raw, 1))
    rows = [(number, row) for number, row in cleaned if _count_filled(row)]
    if not rows:
        raise InputError("The file is empty. It needs a row of column names, then a row for each subject.")
    start = delimited.find_header([row for _, row in rows[:100]])
    (header_number, header), body = rows[start], rows[start + 1 :]
    names = [str(cell) for cell in header]
    if 2 * sum(map(cells.is_number, names)) > _count_filled(names):
        raise InputError(
            f"Row {header_number} holds numbers, not column names. Add a row of names above the data."
        )
    body = _without_footnotes(body) if _count_filled(names) > 2 else body
    if not body:
        raise InputError(f"There are no data below the column names in row {header_number}. Check the file.")

    last_named = max(i for i, name in enumerate(names) if name)
    ragged = [
        (number, row) for number, row in body if len(row) <= last_named or _count_filled(row[len(names) :])
    ]
    if ragged:
        raise InputError(
            f"The header in row {header_number} has {len(names)} cells, unlike "
            f"{name_rows([number for number, _ in ragged])} (the first has {len(ragged[0][1])}). "
            "Give every row one cell for each column, and quote cells that contain the delimiter."
        )
    frame = pd.DataFrame(
        [(row + [""] * len(names))[: len(names)] for _, row in body],
        index=pd.Index([number for number, _ in body], name="row"),
        dtype=object,
    )
    used = [i for i, name in enumerate(names) if name or frame[i].ne("").any()]
    return frame[used].set_axis([names[i] or f"column {i + 1}" for i in used], axis=1)


def _without_footnotes(body: list[tuple[int, list[Any]]]) -> list[tuple[int, list[Any]]]:
    """Leave out closing rows that hold one phrase and nothing else, and say so."""

    def is_note(row: list[Any]) -> bool:
        text = "".join(map(str, row))
        return _count_filled(row) == 1 and " " in text and not cells.is_number(text)

    end = len(body)
    while end and is_note(body[end - 1][1]):
        end -= 1
    if end < len(body):
        notes = name_rows([number for number, _ in body[end:]])
        warnings.warn(f"Left out as a note below the table: {notes}.", RISAWarning, stacklevel=5)
    return body[:end]


def _convert_numbers(frame: pd.DataFrame, decimal: str | None, delimiter: str | None) -> pd.DataFrame:
    """Convert each column whose numbers have one reading, letting the other columns settle ``1,234``."""
    numeric: dict[int, tuple[set[str], list[str]]] = {}
    for i in range(frame.shape[1]):
        distinct = frame.iloc[:, i].unique()
        texts = {cell for cell in distinct if isinstance(cell, str)}
        texts -= cells.missing_texts(texts | {"0"})
        marks = cells.decimal_marks(texts)
        only_words = not texts and all(isinstance(cell, str) for cell in distinct)
        if marks and not only_words and not any(map(_CODE.fullmatch, texts)):
            numeric[i] = texts, marks
    in_doubt = {i for i, (texts, _) in numeric.items() if cells.doubtful(texts)}
    shown = {marks[0] for i, (_, marks) in numeric.items() if len(marks) == 1 and i not in in_doubt}

    for i, (texts, marks) in numeric.items():
        mark = marks[0]
        if i in in_doubt:
            # Between commas, a bare point is the decimal mark by convention.
            usual = {"."} if delimiter == "," and not any("," in text for text in texts) else set()
            mark, *rivals = {decimal} if decimal else shown or usual or {".", ","}
            if rivals or mark not in marks:
                continue
        values = {text: cells.to_number(text, mark) for text in texts}
        column = [values.get(cell, math.nan) if isinstance(cell, str) else cell for cell in frame.iloc[:, i]]
        frame.isetitem(i, pd.Series(column, index=frame.index, dtype=float))
    return frame
