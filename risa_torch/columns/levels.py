"""A column as categories: its levels, their slips, and each row's level."""

import difflib
import re
import warnings
from collections.abc import Collection, Sequence
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from risa_torch.columns.column import MAX_DOSES, Column, rows_where
from risa_torch.errors import InputError, RISAWarning
from risa_torch.reading import notation
from risa_torch.reading.names import fold, quote
from risa_torch.reading.notation import cell_text

# A level with at most this many rows, and twenty times as many in a like one, may be a typing slip.
_MAX_SLIPS = 5
_WORD = re.compile(r"[A-Z]*[^\W_A-Z]+|[A-Z]+")


def find_levels(column: Column, *, declared: bool = False) -> list[str]:
    """The categories of a complete column, the reference first.

    Values that differ only in case or accents may be slips, or genotypes such as Aa and AA. They
    are refused unless the user has ``declared`` the column categorical.
    """
    if column.is_categorical:
        return list(dict.fromkeys(map(cell_text, column.cells.cat.remove_unused_categories().cat.categories)))
    texts, distinct = column.texts, column.distinct
    if {text.casefold() for text in distinct} <= {"yes", "no"}:
        return sorted({text.casefold() for text in distinct})
    if notation.Numerals(pa.array(list(distinct), pa.large_string())).fits["."].all():
        return sorted(distinct, key=lambda text: (notation.to_number(text), text))
    levels = sorted(distinct, key=lambda text: (fold(text), text))
    for pair in pairwise(levels):
        if not declared and fold(pair[0]) == fold(pair[1]):
            rare, usual = sorted(pair, key=lambda level: texts.eq(level).sum())
            raise InputError(f"{_both(texts, rare, usual)} {_spelling_remedy(column.name)}")
    return levels


def _both(texts: pd.Series, rare: str, usual: str) -> str:
    return (
        f"Column {texts.name!r} has {rare!r} in {rows_where(texts, texts.eq(rare))} and {usual!r} elsewhere."
    )


def check_spelling(column: Column, levels: Sequence[str]) -> None:
    """Refuse a slip that would become a level of its own, and perhaps an arm or the reference."""
    if not column.is_categorical and (slip := find_slip(column.texts[column.texts.isin(levels)])):
        raise InputError(f"{slip} {_spelling_remedy(column.name)}")


def _spelling_remedy(name: object) -> str:
    return f"Spell them alike, or write {as_factor(name)} if they are different categories."


def _loosely(text: str) -> str:
    """A level without its leading zeros, case, accents or spacing."""
    return text.lstrip("0") or "0" if text.isdecimal() else fold(text)


def unpunctuated(text: str) -> str:
    """Likewise, and without punctuation. A closing hyphen stays: it is a sign, as in the blood group A-."""
    return re.sub(r"[.,;:!?*'’\"`/()]|-(?=\D)", "", _loosely(text))


def _is_mistyped(usual: str, rare: str) -> bool:
    """Whether one letter of a word is wrong, lost, added or out of place. A label such as IIIb is no word."""
    changes = [line[0] for line in difflib.ndiff(list(unpunctuated(usual)), list(unpunctuated(rare)))]
    words = set(_WORD.findall(usual)) - set(_WORD.findall(rare))
    is_word = bool(words) and all(re.fullmatch(r"(?i)(?![ivx]+.$)\D{4,}", word) for word in words)
    return is_word and max(changes.count("+"), changes.count("-")) == 1


def find_slip(texts: pd.Series, of: Collection[str] | None = None) -> str | None:
    """Word a level that differs from another only in punctuation, or is rare and nearly spells it."""
    counts = texts.value_counts().loc[lambda sizes: sizes > 0]
    for usual, rare in combinations(counts.index, 2):
        if of is not None and (usual in of) == (rare in of):
            continue
        is_rare = counts[rare] <= min(_MAX_SLIPS, counts[usual] / 20)
        is_alike = unpunctuated(usual) == unpunctuated(rare) or (is_rare and _is_mistyped(usual, rare))
        if is_alike and re.findall(r"[1-9]\d*", usual) == re.findall(r"[1-9]\d*", rare):
            return _both(texts, rare, usual)
    return None


def check_codes(column: Column) -> None:
    """Many codes with leading zeros may instead be a measurement that was padded to a fixed width."""
    if column.is_padded and (count := len(column.distinct)) > MAX_DOSES:
        factor = as_factor(column.name)
        found = f"Column {column.name!r} has {count} values with leading zeros"
        remedy = f"Write I{factor[1:]} for a number, or {factor} for categories."
        if not column.holds_codes:
            raise InputError(f"{found}, too many or too rare to be taken for codes. {remedy}")
        warnings.warn(f"{found}, so it is read as {count} categories. {remedy}", RISAWarning, stacklevel=5)


def as_factor(name: object) -> str:
    """The formula term that declares a column categorical."""
    return f"C({name})" if str(name).isidentifier() else f"C(`{name}`)"


def as_categories(column: Column, levels: Sequence[str]) -> pd.Categorical:
    """A complete column coded by ``levels``. A value outside them is an error."""
    texts = column.texts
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
