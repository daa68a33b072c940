"""From the bytes of a text file to its text."""

import codecs
import re
import warnings

import charset_normalizer

from risa_torch.errors import InputError, RISAWarning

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
        stacklevel=7,
    )
    return encoding
