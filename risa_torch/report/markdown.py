"""Tables as Markdown, for a terminal or a page of the manual."""

from collections.abc import Iterable
from typing import Any


def markdown(rows: Iterable[dict[str, Any]], *, aligned: bool = False) -> str:
    """A table with a column for each key; a row that lacks one is left blank there."""
    rows = list(rows)
    names = list(dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row))
    body = [[str(row.get(name, "")) for name in names] for row in rows]
    widths = [max(map(len, column)) if aligned else 0 for column in zip(names, *body, strict=True)]
    lines = [names, ["-" * max(width, 1) for width in widths], *body]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
