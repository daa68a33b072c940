"""Generated blocks in the docs: the text between ``<!-- begin NAME -->`` and ``<!-- end NAME -->``."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from risa_torch.errors import InputError
from risa_torch.files import write_atomically

DOCS = Path(__file__).parents[1] / "docs"


def markdown(rows: Iterable[dict[str, Any]], *, aligned: bool = False) -> str:
    """A table with a column for each key; a row that lacks one is left blank there."""
    rows = list(rows)
    names = list(dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row))
    body = [[str(row.get(name, "")) for name in names] for row in rows]
    widths = [max(map(len, column)) if aligned else 0 for column in zip(names, *body, strict=True)]
    lines = [names, ["-" * max(width, 1) for width in widths], *body]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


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
