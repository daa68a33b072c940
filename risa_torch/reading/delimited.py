"""From the bytes of a text file to rows of cells: the encoding, the delimiter and the header."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Sequence
from itertools import islice

import charset_normalizer

from risa_torch.errors import InputError, RISAWarning
from risa_torch.reading.cells import MISSING, is_number

# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 949, 950)] + [
    "gbk"
]
# Commas also occur inside numbers and names, so they lose a tie.
_DELIMITERS = "\t;|,"
_HEADER_ROWS = 50


def decode(content: bytes, encoding: str | None) -> str:
    """Decode by the byte-order mark, else by ``encoding``, else by detection."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    encoding = next(marked, encoding) or _detect_encoding(content)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise InputError(f"The encoding {encoding!r} is unknown. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"The file is not {encoding} text in line {line}. Name its encoding with --encoding, "
            "or save it as UTF-8."
        ) from None
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise InputError(
            f"The file is not text: line {line} has a zero byte. Save the table as CSV, TSV, xlsx or Parquet."
        )
    return text


def _detect_encoding(content: bytes) -> str:
    start = content[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\x00" in start:
        return "latin-1"  # Decodes anything, and leaves the zero bytes for the caller to refuse.
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        text = content.decode("utf-8", "replace")
        faults = text.count("\ufffd")
        # A code page seldom forms valid UTF-8 by chance, so mostly valid text is damaged UTF-8.
        if len(text) - len(text.encode("ascii", "ignore")) < 2 * faults:
            return _guess_code_page(content)
    return "utf-8"


def _guess_code_page(content: bytes) -> str:
    """A file does not record its code page, so the guess is announced. It cannot alter a number."""
    words = list(dict.fromkeys(word for word in re.split(rb"[\t;,\r\n\"]", content) if not word.isascii()))
    sample = b" ".join(words[:500])
    # Western European words are mostly ASCII, and too few of them mislead a statistical detector.
    western = sum(byte > 127 for byte in sample) <= len(sample) / 2 and not re.search(
        rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}|[A-Za-z][\xa3\xa5\xb3\xb9\xbf][a-z]", sample
    )
    best = None if western else charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    encoding = best.encoding if best else "cp1252"
    warnings.warn(
        f"The file is not UTF-8 and was read as {encoding}, which gives "
        f"{words[0].decode(encoding, 'replace')[:40]!r}. If that is wrong, pass --encoding.",
        RISAWarning,
        stacklevel=6,
    )
    return encoding


def find_header(rows: Sequence[Sequence[object]]) -> int:
    """The position of the header: the first of the opening rows with the most words.

    A title has fewer cells than the header, and a row of data has numbers in place of words.
    """

    def count_words(row: Sequence[object]) -> int:
        texts = (cell.strip() for cell in row if isinstance(cell, str))
        return sum(text.casefold() not in MISSING and not is_number(text) for text in texts)

    counts = [count_words(row) for row in rows[:_HEADER_ROWS]]
    return counts.index(max(counts))


def split(text: str) -> tuple[list[list[str]], str]:
    """The rows of ``text``, and the delimiter under which most of them are as wide as the header."""

    def agreement(delimiter: str) -> int:
        reader = csv.reader(
            io.StringIO(text[:100_000], newline=""), delimiter=delimiter, skipinitialspace=True
        )
        rows = list(islice(filter(None, reader), 4 * _HEADER_ROWS))
        width = len(rows[find_header(rows)]) if rows else 0
        return sum(len(row) == width for row in rows) if width > 1 else 0

    delimiter = max(_DELIMITERS, key=agreement)
    try:
        return _split_strictly(text, delimiter), delimiter
    except InputError:
        unpadded = re.sub(rf'" +(?=[{delimiter}\r\n]|$)', '"', text)
        return _split_strictly(unpadded, delimiter), delimiter


def _split_strictly(text: str, delimiter: str) -> list[list[str]]:
    """A lenient reader would take every row after an unclosed quotation mark for one cell."""
    rows: list[list[str]] = []
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    try:
        rows.extend(reader)
    except csv.Error as error:
        raise InputError(
            f"Row {len(rows) + 1} cannot be split into cells ({error}). "
            'Close its quotation marks, and write "" for one inside a cell.'
        ) from None
    return rows
