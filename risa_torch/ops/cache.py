"""The disk cache of compiled kernels. It only saves time: no fault of it stops a fit.

numba runs its cache files without checking them, and processes that fill one folder at the same time can
overwrite each other's code. So numba only ever sees a private folder. That folder is unpacked from a zip
archive, whose checksums show any damage, and is packed again in one atomic write if numba adds to it. An
archive thus always holds one process's index with the code that belongs to it, and by that index numba
ignores code that was made for another processor.
"""

import contextlib
import hashlib
import io
import os
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

import platformdirs

from risa_torch.files import write_atomically


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _archives(name: str, source: Path) -> list[Path]:
    """Where a kernel's archive may be, in order of preference."""
    usual = [source.parent / "__pycache__", platformdirs.user_cache_path("risa_torch")]
    folders = [Path(chosen)] if (chosen := os.environ.get("NUMBA_CACHE_DIR")) else usual
    return [folder / f"{name}.{_digest(source, sys.version)}.zip" for folder in folders]


def _unpack(archives: list[Path], version: bytes, folder: Path) -> None:
    for path in archives:
        # Damaged bytes can make zipfile raise almost anything.
        with contextlib.suppress(Exception), zipfile.ZipFile(io.BytesIO(path.read_bytes())) as archive:
            if archive.comment == version and archive.testzip() is None:
                archive.extractall(folder)
                return


def _pack(folder: Path, version: bytes, archives: list[Path]) -> None:
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.comment = version
        for name, data in _contents(folder).items():
            archive.writestr(name, data)
    for path in archives:
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, content.getvalue())
            return


def _contents(folder: Path) -> dict[str, bytes]:
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*.nb[ic]")}


@contextlib.contextmanager
def private_folder(name: str, source: Path) -> Iterator[str]:
    """A folder for numba's cache of the kernel ``name``, which is defined in the file ``source``."""
    # numba watches only the kernel's own file, but the code also holds its neighbours' functions.
    version = _digest(*(path.read_bytes() for path in sorted(source.parent.glob("*.py")))).encode()
    archives = _archives(name, source)
    with tempfile.TemporaryDirectory(prefix="risa-", ignore_cleanup_errors=True) as folder:
        _unpack(archives, version, Path(folder))
        before = _contents(Path(folder))
        yield folder
        if _contents(Path(folder)) != before:
            _pack(Path(folder), version, archives)
