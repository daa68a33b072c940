"""What the text in a cell means: nothing, a truth value or a number."""

import math
import re
from collections.abc import Collection

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "<na>", "nat", "null", "(null)", "\\n", "missing"}
    | {".", "?", "-", "--", "–", "—", "#n/a", "#na", "#nv", "#null!"}
)
TRUE_FALSE = {"true": True, "false": False}
TRUTH = TRUE_FALSE | {"yes": True, "no": False, "y": True, "n": False, "t": True, "f": False}


def _number_pattern(decimal: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{other} '’])(?:\d{{3}}(?P=mark))*\d{{3}}"
    digits = rf"(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+−]?{digits}(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans({"−": "-"} | dict.fromkeys(", '’")),
    ",": str.maketrans({"−": "-", ",": "."} | dict.fromkeys(". '’")),
}


def is_number(text: str) -> bool:
    """Whether ``text`` is a number under either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def to_number(text: str, decimal: str) -> float:
    """The value of ``text`` under the given decimal mark, or NaN if it has none."""
    return float(text.translate(_PLAIN[decimal])) if _NUMBER[decimal].fullmatch(text) else math.nan


def decimal_marks(texts: Collection[str]) -> list[str]:
    """The decimal marks under which every text is a number. ``1,234`` allows both; ``1,23`` one."""
    return [mark for mark, pattern in _NUMBER.items() if all(map(pattern.fullmatch, texts))]


def doubtful(texts: Collection[str]) -> set[str]:
    """Those of a column's numbers, such as ``1.234``, that the rest of the column does not settle.

    A lone ``1,5`` among many like ``1.234`` may be a slip, so it does not make thousands of them.
    """
    marked = {text for text in texts if "." in text or "," in text}
    twofold = {text for text in marked if len(decimal_marks([text])) > 1}
    marks = decimal_marks(marked)
    if len(marks) != 1:
        return twofold
    grouped = {text for text in twofold if marks[0] not in text}
    return grouped if len(grouped) > len(marked - twofold) else set()


def missing_texts(texts: Collection[str]) -> set[str]:
    """Those of a column's distinct texts that stand for no value.

    Two spellings depend on their company: ``None`` is a category among words, as in
    None/Mild/Severe, and ``-`` is one beside ``+``.
    """
    missing = {text for text in texts if text.casefold() in MISSING}
    if "+" in texts:
        missing.discard("-")
    nones = {text for text in texts if text.casefold() == "none"}
    if nones:
        others = set(texts) - missing - nones
        if others and all(is_number(text) or text.casefold() in TRUTH for text in others):
            missing |= nones
    return missing
