"""Matching the names that people type to the names that a table holds."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

import pandas as pd

from risa_torch.errors import InputError

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))


def tidy(text: str) -> str:
    """Compose accents, drop invisible marks and reduce every run of white space to one space."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def fold(name: object) -> str:
    """The form in which names are compared: without case, accents, spaces or underscores."""
    letters = unicodedata.normalize("NFKD", tidy(str(name)).casefold())
    return re.sub(r"[\s_\u0300-\u036f]", "", letters)


def quote(values: Sequence[object], shown: int = 8) -> str:
    """Word a list of the user's values for a one-line message."""
    texts = [str(value) for value in values[:shown]]
    listed = ", ".join(repr(text if len(text) <= 60 else text[:57] + "...") for text in texts)
    return listed + (f" and {len(values) - shown} more" if len(values) > shown else "")


def find_name(name: object, names: Sequence[object], kind: str = "column") -> int:
    """The position of ``name`` among ``names``. An exact match goes before a folded one."""
    matches = [i for i, candidate in enumerate(names) if candidate == name]
    matches = matches or [i for i, candidate in enumerate(names) if fold(candidate) == fold(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(
            f"{name!r} matches more than one {kind}: {quote([names[i] for i in matches])}. "
            "Give them different names."
        )
    folded = {fold(candidate): candidate for candidate in names}
    nearest = difflib.get_close_matches(fold(name), folded, n=1)
    hint = f"Did you mean {folded[nearest[0]]!r}?" if nearest else f"The {kind}s are {quote(names, 20)}."
    raise InputError(f"There is no {kind} {name!r}. {hint}")


def find_column(frame: pd.DataFrame, name: object) -> pd.Series:
    """The one column of ``frame`` that ``name`` means."""
    return frame.iloc[:, find_name(name, list(frame.columns))]
