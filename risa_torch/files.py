"""Atomic writing: a reader finds the old file or the new one, never a part."""

import os
import stat
import uuid
from contextlib import suppress
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write ``content`` beside ``path``, flush it to disk, then rename it into place.

    A file that is replaced passes on its mode and, where that is allowed, its group.
    """
    target = Path(path)
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    old = target.stat() if target.is_file() else None
    mode = 0o600 if old else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old:
                if hasattr(os, "chown"):
                    with suppress(OSError):
                        os.chown(draft, -1, old.st_gid)
                with suppress(OSError):  # Some file systems have no modes. The draft then stays private.
                    draft.chmod(stat.S_IMODE(old.st_mode))
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
