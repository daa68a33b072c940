"""Statlog German Credit (Hans Hofmann, 1994; UCI Machine Learning Repository, CC BY 4.0)."""

import codecs
import hashlib
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from risa_torch.errors import InputError
from risa_torch.files import write_atomically

if TYPE_CHECKING:
    import pandas as pd

_NAME = "german.data"
_URL = "https://archive.ics.uci.edu/ml/machine-learning-databases/statlog/german/german.data"
_SHA256 = "b21f3d81db8071257d5ff1deaeba1fd4303b62712e6fcc9715c7a86202cb5871"
_MOST_BYTES = 2**20  # the file has 80 kB
_COLUMNS = (
    *("checking_account", "duration", "credit_history", "purpose", "amount", "savings", "employment"),
    *("installment_rate", "personal_status", "other_debtors", "residence", "property", "age"),
    *("other_plans", "housing", "credits", "job", "dependants", "telephone", "foreign_worker", "default"),
)


def load_german_credit(path: str | os.PathLike[str] | None = None) -> "pd.DataFrame":
    """Return the 1,000 loans, with UCI's codes (``"A11"``, …) in the categorical columns.

    ``duration`` is the loan's term in months, and ``default`` is True for the 300 bad risks. The
    data hold no date of default: the paper uses the term as the time.

    Args:
        path: ``german.data`` or its folder. Without it, the folder named by the environment variable
            ``RISA_DATA_DIR`` is used. Without either, the file is downloaded once into the user's cache.
    """
    import pandas as pd

    given = path if path is not None else os.environ.get("RISA_DATA_DIR") or None
    file = _cached() if given is None else Path(given).expanduser()
    if file.is_dir():
        file = file / _NAME
    try:
        with file.open("rb") as stream:
            content = stream.read(_MOST_BYTES)
    except OSError as error:
        raise InputError(
            f"Cannot read {file}: {error.strerror}. Point the path or RISA_DATA_DIR at {_NAME} or its "
            "folder, or give neither to download it."
        ) from None
    rows = _checked_rows(content, str(file), f"Replace it with {_URL}")
    values = [[int(field) if field.isdigit() else field for field in row] for row in rows]
    frame = pd.DataFrame(values, columns=_COLUMNS)
    return frame.assign(default=frame["default"] == 2)


def _checked_rows(content: bytes, source: str, remedy: str) -> list[list[str]]:
    """Split into fields. The checksum is of UCI's layout, so a copy saved in another one passes too."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    lines = [re.findall(r'[^\s,;"\x1a]+', line) for line in text.splitlines()]
    rows = [line for line in lines if line]
    digest = hashlib.sha256("".join(" ".join(row) + "\n" for row in rows).encode()).hexdigest()
    if digest == _SHA256:
        return rows
    fault = f"its {len(rows):,} rows have the SHA-256 {digest[:12]}…, not {_SHA256[:12]}…"
    for number, line in enumerate(lines, start=1):
        if line and len(line) != len(_COLUMNS):
            fault = f"line {number} has {len(line)} fields, not {len(_COLUMNS)}"
            break
    raise InputError(f"{source} is not UCI's {_NAME}: {fault}. {remedy}")


def _cached() -> Path:
    """The cached file, downloaded first if it is missing."""
    import http.client
    import urllib.request

    import platformdirs

    file = platformdirs.user_cache_path("risa_torch") / _NAME
    if file.exists():
        return file
    remedy = f"Get {_NAME} another way, then pass its path or set RISA_DATA_DIR to its folder."
    try:
        with urllib.request.urlopen(_URL, timeout=30) as response:
            content = response.read(_MOST_BYTES)
    except (OSError, http.client.HTTPException) as error:
        raise InputError(f"Cannot download {_URL} ({error}); this machine may be offline. {remedy}") from None
    _checked_rows(content, f"The download from {_URL}", remedy)
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(file, content)
    except OSError as error:
        raise InputError(f"Cannot write the cache file {file}: {error.strerror}. {remedy}") from None
    return file
