"""What the text in a cell means: nothing, a truth value or a number."""

import math
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from risa_torch.reading.names import tidy

# What a spreadsheet shows, and exports, for a formula that failed. #N/A is written on purpose.
ERRORS = frozenset({"#ref!", "#value!", "#div/0!", "#name?", "#num!", "#null!", "#spill!", "#calc!"})
MISSING = ERRORS | (
    {"", "na", "n/a", "n.a.", "n.a", "nan", "<na>", "nat", "null", "(null)", "\\n", "missing"}
    | {".", "?", "-", "--", "–", "—", "#n/a", "#na", "#nv"}
)
TRUE_FALSE = {"true": True, "false": False}
TRUTH = TRUE_FALSE | {"yes": True, "no": False, "y": True, "n": False, "t": True, "f": False}
# A leading zero, or more digits than a float holds, marks a code that conversion would alter.
CODE = r"0\d+|\d{16,}"

_SEPARATORS = {".": ", '’", ",": ". '’"}


def _number_pattern(decimal: str) -> re.Pattern[str]:
    grouped = "|".join(rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+" for mark in _SEPARATORS[decimal])
    digits = rf"(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+−]?{digits}(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}
_PLAIN = {mark: dict.fromkeys(_SEPARATORS[mark], "") | {"−": "-", mark: "."} for mark in ".,"}


def cell_text(cell: Any) -> str:
    """One spelling for a cell of any type: 2, 2.0 and " 2" all give "2"."""
    if isinstance(cell, str):
        return tidy(cell)
    if isinstance(cell, float | np.floating):
        return "" if np.isnan(cell) else str(cell + 0.0).removesuffix(".0")
    return "" if pd.isna(cell) is True else str(cell)


def is_number(text: str) -> bool:
    """Whether ``text`` is a number under either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def to_number(text: str) -> float:
    """The value of one text, with a decimal point where both marks would do; NaN if it has none."""
    marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
    return float(text.translate(str.maketrans(_PLAIN[marks[0]]))) if marks else math.nan


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    """Which texts match ``pattern`` from end to end."""
    return np.asarray(pc.match_substring_regex(texts, f"^(?:{pattern})$"), dtype=bool)


def bytes_of(texts: pa.Array) -> bytes:
    """At least those of all the texts. What they lack needs no search text by text."""
    return b"" if (data := texts.buffers()[-1]) is None else data.to_pybytes()


def are_errors(texts: pa.Array) -> np.ndarray:
    return among(texts, ERRORS) if b"#" in bytes_of(texts) else np.zeros(len(texts), dtype=bool)


def among(texts: pa.Array, words: Collection[str]) -> np.ndarray:
    """Which texts are one of the lower-case ``words``, in any case."""
    return np.asarray(pc.is_in(pc.ascii_lower(texts), pa.array(list(words), texts.type)), dtype=bool)


class Numerals:
    """A column's distinct texts, read as numbers.

    Attributes:
        fits: For each decimal mark, which texts are numbers under it. ``1,234`` fits both; ``1,23`` one.
        valid: Which texts are numbers under either mark.
        marks: The decimal marks that fit every valid text.
    """

    def __init__(self, texts: pa.Array) -> None:
        self._texts = texts
        self.fits = {mark: matches(texts, pattern.pattern) for mark, pattern in _NUMBER.items()}
        self.valid = self.fits["."] | self.fits[","]
        self.marks = [mark for mark, fits in self.fits.items() if np.array_equal(fits, self.valid)]

    def doubtful(self) -> np.ndarray:
        """Which numbers, such as ``1.234``, the rest of the column does not settle.

        A lone ``1,5`` among many like ``1.234`` may be a slip, so it does not make thousands of them.
        """
        both = self.fits["."] & self.fits[","]
        other = "".join(set(".,") - set(self.marks)) if len(self.marks) == 1 else ".,"
        grouped = both.copy()
        grouped[both] = matches(self._texts.filter(both), f".*[{other}].*")
        settled = len(self.marks) == 1 and grouped.sum() <= (self.valid & ~both).sum()
        return grouped & (not settled)

    def values(self, mark: str) -> np.ndarray:
        """The value of each text under ``mark``, or NaN if it has none."""
        texts = self._texts.filter(self.fits[mark])
        written = bytes_of(texts)
        for old, new in _PLAIN[mark].items():
            if old != new and old.encode() in written:
                texts = pc.replace_substring(texts, old, new)
        values = np.full(len(self._texts), np.nan)
        values[self.fits[mark]] = texts.cast(pa.float64())
        return values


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
