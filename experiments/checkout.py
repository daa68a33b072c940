"""What a study runs on: the commit, any edits since, and the packages' versions."""

import hashlib
import platform
import subprocess
from importlib.metadata import version
from pathlib import Path

from experiments.catalogue import ROOT

_CODE = ("risa_torch", "experiments", "conf")  # Writing a table changes none of these.
_PACKAGES = ("risa-torch", "torch", "numpy", "scipy", "numba", "lifelines")


def _git(*arguments: str) -> str | None:
    """None without git, outside a repository, or for a commit that it lacks."""
    try:
        done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return done.stdout.strip()


def commit() -> str:
    """With ``+edits`` if the code differs from it."""
    head = _git("rev-parse", "--short", "HEAD")
    return head + "+edits" * bool(_git("status", "--porcelain", "--", *_CODE)) if head else "unknown"


def commits_since(made_at: str) -> int | None:
    """How many commits have changed the code. None if that cannot be told."""
    count = _git("rev-list", "--count", f"{made_at}...HEAD", "--", *_CODE) if made_at.isalnum() else None
    return None if count is None else int(count)


def versions() -> str:
    return ", ".join(
        [*(f"{name} {version(name)}" for name in _PACKAGES), f"Python {platform.python_version()}"]
    )


def saved_runs() -> Path:
    """Where finished runs are kept. Other code or other versions get another folder."""
    files = sorted(
        file for name in _CODE for kind in ("*.py", "*.yaml") for file in (ROOT / name).rglob(kind)
    )
    digest = hashlib.sha256(b"".join([versions().encode(), *(file.read_bytes() for file in files)]))
    return ROOT / ".cache" / "runs" / digest.hexdigest()[:16]
