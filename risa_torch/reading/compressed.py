"""Compressed files, and the limits on what a file may expand to."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

from risa_torch.data.memory import check_memory
from risa_torch.errors import InputError
from risa_torch.reading.names import quote

ZIP = b"PK\x03\x04"
# A file may expand to the larger of these. Real tables shrink 3 to 30 times.
LEAST_LIMIT, MOST_RATIO = 2**30, 100
_BLOCK, _HELD = 2**22, 2**27  # bytes that are read at once, and that are kept before the size is known
_COPIES = 4  # of a workbook's or a typed file's content, while it is read
_A_BYTE, _A_CELL = 10, 16  # bytes of memory that delimited text takes while it is read
_STREAMS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_UNSUPPORTED = {"Zstandard": b"\x28\xb5\x2f\xfd", "7z": b"7z\xbc\xaf\x27\x1c", "RAR": b"Rar!\x1a\x07"}
_EXPORT_LESS = "Export only the columns and rows that are needed."
_SAVE_AS = "Save it as an ordinary Excel workbook (xlsx), or as CSV."


def limit_for(content: bytes) -> int:
    """The bytes to which a file may expand."""
    return max(LEAST_LIMIT, MOST_RATIO * len(content))


def check_size(size: int, limit: int, cells: int = 0) -> None:
    """Refuse content of ``size`` bytes, or with so many ``cells``, that is too large to read."""
    if max(size, cells) > limit:
        raise InputError(
            f"The file expands to more than {limit / 2**30:,.1f} GiB, over {MOST_RATIO} times its size, so "
            "it may be damaged. If it is sound, save the table uncompressed as CSV."
        )
    check_memory(max(_COPIES * size, _A_CELL * cells), "Reading the file", _EXPORT_LESS)


def check_text(content: bytes) -> None:
    """Refuse delimited text that could not be split in memory. Arrow would end the process."""
    cells = content.count(b"\n") + max(map(content.count, (b",", b";", b"\t", b"|")))
    check_memory(_A_BYTE * len(content) + _A_CELL * cells, "Reading the file", _EXPORT_LESS)


def unpacked(content: bytes, limit: int) -> bytes:
    """The file inside any compression. A workbook, though a zip archive too, stays as it is."""
    for name, start in _UNSUPPORTED.items():
        if content.startswith(start):
            raise InputError(f"The file is compressed with {name}. Unpack it, or use gzip or zip.")
    if kind := next((kind for kind, (mark, _) in _STREAMS.items() if re.match(mark, content)), ""):
        packed = content
        content = _read(kind, lambda: _STREAMS[kind][1](io.BytesIO(packed)), limit)
    return _from_archive(content, limit) if content.startswith(ZIP) else content


def _read(kind: str, open_stream: Callable[[], Any], limit: int) -> bytes:
    """A large stream is measured before it is held, so that refusing it takes little memory."""
    try:
        blocks: list[bytes] = []
        size = 0
        with open_stream() as stream:
            while block := stream.read(_BLOCK):
                check_size(size := size + len(block), limit)
                blocks = [*blocks, block] if size <= _HELD else []
        if size <= _HELD:
            return b"".join(blocks)
        with open_stream() as stream:
            return stream.read(size)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(
            f"The {kind} file is damaged or locked ({error}). Copy or compress it again, with no password."
        ) from None


def _from_archive(content: bytes, limit: int) -> bytes:
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise InputError(
            f"The file is not a sound xlsx workbook or zip archive ({error}). Copy it again."
        ) from None
    check_size(sum(member.file_size for member in archive.infolist()), limit)  # zipfile reads no further
    names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.DS_Store$", name)]
    if "mimetype" in names:
        raise InputError(f"The file is in the OpenDocument format, as from LibreOffice. {_SAVE_AS}")
    if "xl/workbook.bin" in names:
        raise InputError(f"The file is a binary workbook (xlsb). {_SAVE_AS}")
    if "xl/workbook.xml" in names and b"purl.oclc.org/ooxml/spreadsheetml" in _member(
        archive, "xl/workbook.xml", limit
    ):
        raise InputError(f"The workbook is in the Strict Open XML format. {_SAVE_AS}")
    if "[Content_Types].xml" in names:
        return content
    if len(names) != 1:
        raise InputError(
            f"The zip archive holds {quote(names) or 'no file'}. Unpack it, and name the table's file."
        )
    inner = _member(archive, names[0], limit)
    if inner.startswith(ZIP) and b"[Content_Types].xml" not in inner:
        raise InputError(
            f"The zip archive holds another, {names[0]!r}. Unpack it, and name the table's file."
        )
    return _from_archive(inner, limit) if inner.startswith(ZIP) else inner


def _member(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    return _read("zip", partial(archive.open, name), limit)
