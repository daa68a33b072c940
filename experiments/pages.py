"""Generated blocks in the docs: the text between ``<!-- begin NAME -->`` and ``<!-- end NAME -->``."""

import re
from collections.abc import Mapping
from pathlib import Path

from risa_torch.errors import InputError
from risa_torch.files import write_atomically
from risa_torch.report.markdown import markdown

__all__ = ["DOCS", "fill_blocks", "markdown"]

DOCS = Path(__file__).parents[1] / "docs"


def fill_blocks(page: Path, blocks: Mapping[str, str]) -> None:
    """Rewrite the named blocks and leave the rest of the page."""
    text = page.read_text(encoding="utf-8")
    for name, content in blocks.items():
        begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
        parts = re.split(f"{re.escape(begin)}.*?{re.escape(end)}", text, flags=re.DOTALL)
        if len(parts) != 2:
            raise InputError(f"{page} needs the lines {begin} and {end} once each: restore them.")
        text = f"{begin}\n\n{content}\n\n{end}".join(parts)
    write_atomically(page, text.encode())
