"""Generated blocks in the manual: the text between ``<!-- begin NAME -->`` and ``<!-- end NAME -->``.

A block's first line is a comment that says which study made it, at which commit, seed and versions.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from experiments import checkout
from experiments.catalogue import ROOT, STUDIES
from experiments.seed import REPORTED_SEED
from risa_torch.errors import InputError
from risa_torch.files import write_atomically
from risa_torch.report.markdown import markdown

__all__ = ["Block", "blocks_of", "markdown", "page_of", "publish"]

_BLOCK = re.compile(r"<!-- begin (.+?) -->\n(?:<!-- made by (\w+), commit (\S+), seed (\d+); (.+) -->)?")


class Block(NamedTuple):
    """A block that does not say what made it has only its name."""

    name: str
    study: str
    commit: str
    seed: str
    versions: str


def page_of(study: str) -> Path:
    return ROOT / STUDIES[study].page


def blocks_of(page: Path) -> list[Block]:
    return [Block(*found) for found in _BLOCK.findall(page.read_text(encoding="utf-8"))]


def publish(
    study: str,
    blocks: Mapping[str, str],
    page: Path | None = None,
    *,
    seed: int = REPORTED_SEED,
    is_current: bool = True,
) -> None:
    """Rewrite the named blocks of the study's page, or of a copy, and leave the rest.

    ``is_current`` is False for figures that come from stored results of other code.
    """
    page = page or page_of(study)
    commit = checkout.commit() if is_current else "unknown"
    stamp = f"<!-- made by {study}, commit {commit}, seed {seed}; {checkout.versions()} -->"
    text = page.read_text(encoding="utf-8")
    for name, content in blocks.items():
        begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
        parts = re.split(f"{re.escape(begin)}.*?{re.escape(end)}", text, flags=re.DOTALL)
        if len(parts) != 2:
            raise InputError(f"{page} needs the lines {begin} and {end} once each: restore them.")
        text = f"{begin}\n{stamp}\n\n{content}\n\n{end}".join(parts)
    write_atomically(page, text.encode())
