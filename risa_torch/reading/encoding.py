"""From the bytes of a text file to its text."""

import math
import re
import warnings

import charset_normalizer

from risa_torch.errors import InputError, RISAWarning
from risa_torch.table_spec import spelt

# In order of preference. The library's own ranking is made for prose, and misreads a table's few words.
_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252", "utf_16_le", "utf_16_be"]
_LINE = re.compile(r"[^\0\r\n]*[\r\n](?!\0[^\0])")


def decode(content: bytes, encoding: str | None) -> str:
    """The text under ``encoding``, or else under the first of the usual ones that gives a line of text."""
    guessed, option = None, spelt("encoding")
    remedy = f"Name its encoding with {option}, or save the table as CSV in UTF-8, xlsx or Parquet."
    if encoding is None:
        fits = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf)
        names = (fit.encoding for fit in fits if _LINE.match(str(fit)))
        encoding = guessed = min(names, key=_ENCODINGS.index, default="utf-8")
    try:
        text = content.decode(encoding).removeprefix("\ufeff").rstrip("\x00\x1a")
    except LookupError:
        raise InputError(f"The encoding {encoding!r} is unknown. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"The file is not {encoding} text in line {line}. {remedy}") from None
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise InputError(f"The file is not text: line {line} has a zero byte. {remedy}")
    if guessed == "cp1252" and (word := re.search(r"[A-Za-z]{0,20}[^\0-\x7f]\w{0,20}", text)):
        warnings.warn(
            f"The file is not UTF-8 and was read as cp1252, which gives {word[0]!r}. If that is wrong, pass "
            f"{option}, such as cp1250, cp1251, cp932 or gbk.",
            RISAWarning,
            stacklevel=6,
        )
    return text
