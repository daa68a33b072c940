"""A column as categories: its levels, their slips, and each row's level."""

import difflib
import re
import warnings
from collections.abc import Sequence
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from risa_torch.errors import InputError, RISAWarning
from risa_torch.formulas.columns import (
    MAX_DOSES,
    as_texts,
    distinct_texts,
    holds_codes,
    is_declared_categorical,
    is_padded,
    rows_where,
)
from risa_torch.reading import cells
from risa_torch.reading.cells import cell_text
from risa_torch.reading.names import fold, quote

# A level with at most this many rows, and twenty times as many in a like one, may be a typing slip.
_MAX_SLIPS = 5


def find_levels(column: pd.Series, *, declared: bool = False) -> list[str]:
    """The categories of a complete column, the reference first.

    Values that differ only in case or accents may be slips, or genotypes such as Aa and AA. They
    are refused unless the user has ``declared`` the column categorical.
    """
    if is_declared_categorical(column):
        return list(dict.fromkeys(map(cell_text, column.cat.remove_unused_categories().cat.categories)))
    texts = as_texts(column)
    distinct = set(texts.cat.categories)
    if {text.casefold() for text in distinct} <= {"yes", "no"}:
        return sorted({text.casefold() for text in distinct})
    if cells.Numerals(pa.array(list(distinct), pa.large_string())).fits["."].all():
        return sorted(distinct, key=lambda text: (cells.to_number(text), text))
    levels = sorted(distinct, key=lambda text: (fold(text), text))
    for pair in pairwise(levels):
        if not declared and fold(pair[0]) == fold(pair[1]):
            rare, usual = sorted(pair, key=lambda level: texts.eq(level).sum())
            raise InputError(
                f"Column {column.name!r} has {rare!r} in {rows_where(column, texts.eq(rare))} and {usual!r} "
                f"elsewhere. Spell them alike, or write {as_factor(column.name)} if they are different "
                "categories."
            )
    return levels


def _loosely(text: str) -> str:
    """A level without its leading zeros, case, accents or spacing."""
    return text.lstrip("0") or "0" if text.isdecimal() else fold(text)


def unpunctuated(text: str) -> str:
    """Likewise, and without punctuation. A closing hyphen stays: it is a sign, as in the blood group A-."""
    return re.sub(r"[.,;:!?*'’\"`/()]|-(?=\D)", "", _loosely(text))


def warn_of_slips(column: pd.Series) -> None:
    """Warn of levels that differ only in punctuation, and of a rare one that nearly spells a common one."""
    if is_declared_categorical(column):
        return
    texts = as_texts(column)
    counts = texts.value_counts()
    bare = {level: unpunctuated(level) for level in counts.index}
    for usual, rare in combinations(counts.index, 2):
        one, other = bare[usual], bare[rare]
        is_slip = (
            counts[rare] <= min(_MAX_SLIPS, counts[usual] / 20)
            and len(one) > 3
            and abs(len(one) - len(other)) < 2
            and difflib.SequenceMatcher(None, one, other).ratio() >= 0.75
        )
        same_digits = re.findall(r"[1-9]\d*", usual) == re.findall(r"[1-9]\d*", rare)
        if (one == other or is_slip) and same_digits and fold(usual) != fold(rare):
            warnings.warn(
                f"Column {column.name!r} has {rare!r} in {rows_where(column, texts.eq(rare))} as a level "
                f"apart from {usual!r}. Spell them alike, or write {as_factor(column.name)} if they differ.",
                RISAWarning,
                stacklevel=5,
            )


def warn_of_codes(column: pd.Series) -> None:
    """Many codes with leading zeros may instead be a measurement that was padded to a fixed width."""
    if is_padded(column) and (count := len(distinct_texts(column))) > MAX_DOSES:
        factor, number = as_factor(column.name), f"I{as_factor(column.name)[1:]}"
        reading = (
            f"so it is read as {count} categories. Write {number} for a number, or {factor} to confirm."
            if holds_codes(column)
            else f"but its {count} values are too many or too rare for that, so it is read as a number. "
            f"Write {number} to confirm, or remove it if it is an id."
        )
        warnings.warn(f"Column {column.name!r} is written like codes, {reading}", RISAWarning, stacklevel=5)


def as_factor(name: object) -> str:
    """The formula term that declares a column categorical."""
    return f"C({name})" if str(name).isidentifier() else f"C(`{name}`)"


def as_categories(column: pd.Series, levels: Sequence[str]) -> pd.Categorical:
    """A complete column coded by ``levels``. A value outside them is an error."""
    texts = as_texts(column)
    exact = {level: code for code, level in enumerate(levels)}
    folded: dict[str, int] = {}
    for code, level in enumerate(levels):
        folded[_loosely(level)] = -1 if _loosely(level) in folded else code
    found = [exact.get(text, folded.get(_loosely(text), -1)) for text in texts.cat.categories]
    codes = np.array(found, dtype=int)[texts.cat.codes]
    unseen = codes < 0
    if unseen.any():
        raise InputError(
            f"Column {column.name!r} has {quote(texts[unseen].unique(), 3)} in {rows_where(column, unseen)}, "
            f"but the model knows only the levels {quote(levels)}. Correct those rows, "
            "or fit the model with that level."
        )
    return pd.Categorical.from_codes(codes, categories=list(levels))
