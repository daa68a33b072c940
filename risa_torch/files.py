"""Atomic writing: a reader finds the old file or the new one, never a part."""

import os
import shutil
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from risa_torch.errors import InputError


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write ``content`` beside ``path``, flush it to disk, then rename it into place."""
    target = Path(path)
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    mode = 0o600 if target.is_file() else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            _inherit_access(draft, target)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _inherit_access(draft: Path, target: Path) -> None:
    """A file that is replaced passes on its mode and, where that is allowed, its group."""
    if target.is_file():
        old = target.stat()
        if hasattr(os, "chown"):
            with suppress(OSError):
                os.chown(draft, -1, old.st_gid)
        with suppress(OSError):  # Some file systems have no modes.
            draft.chmod(stat.S_IMODE(old.st_mode))


@contextmanager
def writing_together(folder: Path, names: Sequence[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden folder in which to write these files. They then appear in ``folder``, all or none.

    Other files in ``folder`` stay. If the finished files cannot be moved, the error says where they are.
    """
    folder = folder.resolve()
    folder.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".risa-", dir=folder if folder.exists() else folder.parent))
    (draft := scratch / "new").mkdir()
    with ExitStack() as cleanup:
        cleanup.callback(shutil.rmtree, scratch, ignore_errors=True)
        yield draft
        try:
            _put_in_place(draft, folder, names, overwrite)
        except OSError as error:
            cleanup.pop_all()
            raise InputError(
                f"Cannot write to {folder}: {error.strerror}. The results are in {draft} instead. Move them."
            ) from None


def _put_in_place(draft: Path, folder: Path, names: Sequence[str], overwrite: bool) -> None:
    if not folder.exists():
        with suppress(OSError):  # Another process may have made it just now.
            draft.rename(folder)
            return
    with _alone_in(folder), ExitStack() as undo:

        def move(source: Path, target: Path) -> None:
            source.rename(target)
            undo.callback(target.rename, source)

        old = [name for name in names if (folder / name).exists()]
        if old and not overwrite:
            raise FileExistsError(None, f"{old[0]} was written there meanwhile")
        (aside := draft.with_name("old")).mkdir()
        for name in old:
            _inherit_access(draft / name, folder / name)
            move(folder / name, aside / name)
        for file in sorted(draft.iterdir()):
            move(file, folder / file.name)
        undo.pop_all()


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Lock the folder itself where that is possible. On Windows a rename never replaces a file."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
                fcntl.flock(handle, fcntl.LOCK_EX)
        yield
