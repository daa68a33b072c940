"""A column as numbers or as categories. Errors name rows by the frame's index."""

import numbers
import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from risa_torch.errors import InputError, name_rows
from risa_torch.reading import cells
from risa_torch.reading.names import fold, quote, tidy

_DATE = re.compile(r"\d{1,4}([-/.])(\d{1,2}|[A-Za-z]{3})\1\d{1,4}\b.*|\d+:\d\d(:\d\d)?")
_AMOUNT = re.compile(r"[-+(]?[$€£¥] ?-?[\d.,' ]+\)?|[-+]?[\d.,' ]+[%$€£¥]")
_MEASUREMENT = re.compile(r"[-+]?\d[\d.,]* ?[^\W\d]+")
# Up to this many values such as "10 mg" are taken for doses, and more for a measurement.
_MAX_DOSES = 10


def cell_text(cell: Any) -> str:
    """One spelling for a cell of any type: 2, 2.0 and " 2" all give "2"."""
    if isinstance(cell, str):
        return tidy(cell)
    if isinstance(cell, float | np.floating):
        return "" if np.isnan(cell) else str(cell + 0.0).removesuffix(".0")
    return "" if pd.isna(cell) is True else str(cell)


def as_texts(column: pd.Series) -> pd.Series:
    """Each cell as ``cell_text`` spells it."""
    return pd.Series([cell_text(cell) for cell in column], index=column.index, name=column.name, dtype=object)


def rows_where(column: pd.Series, mask: Any) -> str:
    """Word the rows of ``column`` that ``mask`` picks."""
    return name_rows(list(column.index[np.asarray(mask)]))


def _is_declared_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def find_missing(column: pd.Series) -> np.ndarray:
    """Which cells hold no value. The levels of a pandas categorical always count as values."""
    if pd.api.types.is_numeric_dtype(column) or _is_declared_categorical(column):
        return column.isna().to_numpy()
    texts = as_texts(column)
    return texts.isin(cells.missing_texts(set(texts))).to_numpy()


def holds_numbers(column: pd.Series) -> bool:
    """Whether a complete column is meant as numbers, even if ``as_numbers`` will refuse some cells.

    One number among the cells is enough: a stray word must not turn ages into categories.
    """
    if _is_declared_categorical(column):
        return False
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return True
    texts = set(as_texts(column))
    return (
        any(cells.is_number(text) or text.casefold() in cells.TRUE_FALSE for text in texts)
        or all(_DATE.fullmatch(text) or _AMOUNT.fullmatch(text) for text in texts)
        or (len(texts) > _MAX_DOSES and all(map(_MEASUREMENT.fullmatch, texts)))
    )


def as_numbers(column: pd.Series, remedy: str = "") -> np.ndarray:
    """A complete column as finite float64 values. TRUE and FALSE, or yes and no, are 1 and 0."""
    if column.dtype.kind in "mMc":
        raise InputError(
            f"Column {column.name!r} holds {column.dtype} values. Convert them to plain numbers, "
            "such as days."
        )
    is_numeric = pd.api.types.is_numeric_dtype(column)
    values = column.to_numpy(dtype=float, copy=True) if is_numeric else _parse_numbers(column, remedy)
    infinite = ~np.isfinite(values)
    if infinite.any():
        raise InputError(
            f"Column {column.name!r} is infinite in {rows_where(column, infinite)}. "
            "Correct or remove those rows."
        )
    return values


def _parse_numbers(column: pd.Series, remedy: str) -> np.ndarray:
    texts = as_texts(column)
    truth = texts.str.casefold().map(cells.TRUTH)
    is_truth = truth.notna().to_numpy()
    if 2 * is_truth.sum() > len(texts):
        typed, known = is_truth, truth[is_truth]
    else:
        typed = np.array([isinstance(cell, numbers.Real | Decimal) for cell in column], dtype=bool)
        known = column[typed]
    values = np.empty(len(column))
    values[typed] = known.to_numpy(dtype=float)
    texts = texts[~typed]

    stray = ~texts.map(cells.is_number).to_numpy(dtype=bool)
    if stray.any():
        raise InputError(
            f"Column {column.name!r} should hold numbers, but has {quote(texts[stray].unique(), 3)} in "
            f"{rows_where(texts, stray)}. Write plain numbers there, without units, "
            f"or leave the cells empty{remedy}."
        )
    marks = cells.decimal_marks(set(texts))
    if not marks:
        odd = min(
            (texts.map(lambda text, m=mark: np.isnan(cells.to_number(text, m))) for mark in ".,"), key=sum
        )
        raise InputError(
            f"Column {column.name!r} mixes decimal points and decimal commas: see {texts[odd].iloc[0]!r} in "
            f"{rows_where(texts, odd)}. Use one of them throughout."
        )
    marked = texts[texts.isin(cells.doubtful(set(texts)))]
    if len(marked):
        raise InputError(
            f"Column {column.name!r} is ambiguous: {marked.iloc[0]!r} in row {marked.index[0]} may have a "
            "decimal mark or a thousands separator. Name the decimal mark with --decimal (decimal= in "
            "read_table)."
        )
    values[~typed] = [cells.to_number(text, marks[0]) for text in texts]
    return values


def find_levels(column: pd.Series, *, declared: bool = False) -> list[str]:
    """The categories of a complete column, the reference first.

    Values that differ only in case or accents may be slips, or genotypes such as Aa and AA. They
    are refused unless the user has ``declared`` the column categorical.
    """
    if _is_declared_categorical(column):
        return list(dict.fromkeys(map(cell_text, column.cat.remove_unused_categories().cat.categories)))
    texts = as_texts(column)
    distinct = set(texts)
    if {text.casefold() for text in distinct} <= {"yes", "no"}:
        return sorted({text.casefold() for text in distinct})
    if "." in cells.decimal_marks(distinct):
        return sorted(distinct, key=lambda text: (cells.to_number(text, "."), text))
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


def as_factor(name: object) -> str:
    """The formula term that declares a column categorical."""
    return f"C({name})" if str(name).isidentifier() else f"C(`{name}`)"


def as_categories(column: pd.Series, levels: Sequence[str]) -> pd.Categorical:
    """A complete column coded by ``levels``. A value outside them is an error."""
    texts = as_texts(column)
    exact = {level: code for code, level in enumerate(levels)}
    folded: dict[str, int] = {}
    for code, level in enumerate(levels):
        folded[fold(level)] = -1 if fold(level) in folded else code
    codes = texts.map({text: exact.get(text, folded.get(fold(text), -1)) for text in set(texts)}).to_numpy(
        int
    )
    unseen = codes < 0
    if unseen.any():
        raise InputError(
            f"Column {column.name!r} has {quote(texts[unseen].unique(), 3)} in {rows_where(column, unseen)}, "
            f"but the model knows only the levels {quote(levels)}. Correct those rows, "
            "or fit the model with that level."
        )
    return pd.Categorical.from_codes(codes, categories=list(levels))
