"""What a column holds, and its values as numbers. Errors name rows by the frame's index."""

import numbers
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from risa_torch.errors import InputError, name_rows
from risa_torch.reading import cells
from risa_torch.reading.cells import cell_text
from risa_torch.reading.labels import LABEL_CODES, NO_ANSWER
from risa_torch.reading.names import fold, quote
from risa_torch.reading.numbers import as_written
from risa_torch.reading.table import ERROR_CELLS, UNREAD
from risa_torch.reading.typed_dates import stored_numbers

_DATE = re.compile(r"\d{1,4}([-/.])(\d{1,2}|[A-Za-z]{3})\1\d{1,4}(T|\b).*")
_CLOCK = re.compile(r"(\d+ days?,? )?\d+:\d\d(:\d\d(\.\d+)?)?")
_AMOUNT = re.compile(r"[-+(]?[$€£¥] ?-?[\d.,' ]+\)?|[-+]?[\d.,' ]+[%$€£¥]")
_MEASUREMENT = re.compile(r"[-+]?\d[\d.,]* ?[^\W\d]+")
# Up to this many values such as "10 mg" are taken for doses, and more for a measurement.
MAX_DOSES = 10
MAX_COLUMNS = 100  # to which a formula may expand


def _distinct(column: pd.Series) -> tuple[np.ndarray, Any]:
    """Each row's position among the distinct cells, and those cells."""
    try:
        codes, distinct = pd.factorize(column)  # twice as fast as the form that keeps missing values
        return pd.factorize(column, use_na_sentinel=False) if (codes < 0).any() else (codes, distinct)
    except TypeError:  # Lists and the like cannot be hashed.
        return pd.factorize(column.map(cell_text))


def as_texts(column: pd.Series, spell: Callable[[Any], str] = cell_text) -> pd.Series:
    """Each cell as ``spell`` gives it, in a categorical whose categories are the distinct texts."""
    codes, distinct = _distinct(column)
    merged, texts = pd.factorize(np.array([spell(cell) for cell in distinct], dtype=object))
    return pd.Series(pd.Categorical.from_codes(merged[codes], texts), index=column.index, name=column.name)


def distinct_texts(column: pd.Series) -> set[str]:
    """The column's values as ``cell_text`` spells them."""
    return set(map(cell_text, _distinct(column)[1]))


def label_codes(column: pd.Series) -> dict[str, str]:
    """The code behind each value label, for a column that ``read_table`` labelled."""
    return column.attrs.get(LABEL_CODES, {}).get(column.name, {}) if is_declared_categorical(column) else {}


def rows_where(column: pd.Series, mask: Any) -> str:
    """Word the rows of ``column`` that ``mask`` picks."""
    return name_rows(column.index[np.asarray(mask)].unique())


def is_declared_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def find_missing(column: pd.Series, levels: Sequence[str] = ()) -> np.ndarray:
    """Which cells hold no value. Known ``levels``, and those of a pandas categorical, count as values."""
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM" or is_declared_categorical(column):
        return column.isna().to_numpy()
    texts = as_texts(column)
    return texts.isin(cells.missing_texts(texts.cat.categories) - set(filter(None, levels))).to_numpy()


def unread_causes(column: pd.Series, gap: np.ndarray) -> list[str]:
    """Why cells that look filled in a spreadsheet have no value, if any in the ``gap`` may be such."""
    failed = sorted({text.casefold() for text in distinct_texts(column[gap])} & cells.ERRORS)[:1]
    written = [f"Column {column.name!r} has {ERROR_CELLS.format(f'such as {e.upper()}')}" for e in failed]
    return column.attrs.get(UNREAD, {}).get(column.name, written) if gap.any() else []


def refuse_unread(column: pd.Series) -> None:
    """Where an empty cell has a meaning, one that failed must not pass for it."""
    if causes := unread_causes(column, find_missing(column)):
        raise InputError(" ".join(causes))


def holds_numbers(column: pd.Series) -> bool:
    """Whether a complete column is meant as numbers, even if ``as_numbers`` will refuse some cells.

    One number among the cells is enough: a stray word must not turn ages into categories.
    """
    if is_declared_categorical(column):
        return False
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return True
    texts = distinct_texts(column)
    return (
        any(cells.is_number(text) or text.casefold() in cells.TRUE_FALSE for text in texts)
        or all(any(form.fullmatch(text) for form in (_DATE, _CLOCK, _AMOUNT)) for text in texts)
        or (len(texts) > MAX_DOSES and all(map(_MEASUREMENT.fullmatch, texts)))
    )


def holds_dates(column: pd.Series) -> bool:
    """Whether a complete column is of dates: typed, written, or named so and serial numbers."""
    if pd.api.types.is_numeric_dtype(column):
        return bool(re.search(r"date|datum|dt$", fold(column.name)) and column.min() > 10_000)
    return column.dtype.kind == "M" or all(_DATE.fullmatch(cell_text(cell)) for cell in column)


def is_padded(column: pd.Series) -> bool:
    """Whether a complete column is digits kept as text, such as 001, 002, 010."""
    if not pd.api.types.is_string_dtype(column.dtype):
        return False
    texts = distinct_texts(column)
    return all(map(str.isdecimal, texts)) and any(re.fullmatch(cells.CODE, text) for text in texts)


def holds_codes(column: pd.Series) -> bool:
    """Whether such digits name categories. Too many values, or many that occur once, make them a number."""
    if not is_padded(column):
        return False
    sizes = as_texts(column).value_counts()
    return len(sizes) <= MAX_DOSES or (len(sizes) <= MAX_COLUMNS + 1 and (sizes == 1).mean() < 0.1)


def as_numbers(column: pd.Series, remedy: str = "") -> np.ndarray:
    """A complete column as finite float64 values. TRUE and FALSE, or yes and no, are 1 and 0."""
    if (stored := stored_numbers(column)) is not None:
        return stored
    if column.dtype.kind in "mMc":
        raise InputError(
            f"Column {column.name!r} holds {column.dtype} values. Convert them to plain numbers, "
            "such as days."
        )
    if codes := label_codes(column):
        column = as_texts(column, lambda label: codes.get(label, label))
    is_numeric = pd.api.types.is_numeric_dtype(column)
    values = column.to_numpy(dtype=float, copy=True) if is_numeric else _parse_numbers(column, remedy)
    infinite = ~np.isfinite(values)
    if infinite.any():
        raise InputError(
            f"Column {column.name!r} is infinite in {rows_where(column, infinite)}. "
            "Correct or remove those rows."
        )
    return values


def as_operand(column: pd.Series) -> np.ndarray:
    """Likewise for arithmetic, in which float32's 0.1 is 0.1 and the code for "Refused" is no number."""
    if (unanswered := column.isin(list(filter(NO_ANSWER.search, label_codes(column))))).any():
        raise InputError(
            f"Column {column.name!r} has {column[unanswered].iloc[0]!r} in {rows_where(column, unanswered)}, "
            "whose code is no number. Declare it missing in the file, or leave those rows out with --where."
        )
    return as_written(as_numbers(column)) if column.dtype == np.float32 else as_numbers(column)


def numbers_or_nan(column: pd.Series) -> np.ndarray:
    """Likewise for a column with missing values."""
    present, values = ~find_missing(column), np.full(len(column), np.nan)
    values[present] = as_numbers(column[present])
    return values


def _parse_numbers(column: pd.Series, remedy: str) -> np.ndarray:
    codes, distinct = _distinct(column)
    texts = pd.Series([cell_text(cell) for cell in distinct], dtype=object)
    known = texts.str.casefold().map(cells.TRUTH).to_numpy(dtype=float)
    typed = ~np.isnan(known)
    if 2 * typed[codes].sum() <= len(codes):
        typed = np.array([isinstance(cell, numbers.Real | Decimal) for cell in distinct], dtype=bool)
        known[typed] = np.asarray(distinct, dtype=object)[typed]
    found = cells.Numerals(pa.array(texts.mask(typed, ""), pa.large_string()))

    stray = ~typed & ~found.valid
    if stray.any():
        raise InputError(
            f"Column {column.name!r} should hold numbers, but has {quote(texts[stray].unique(), 3)} in "
            f"{rows_where(column, stray[codes])}. Write plain numbers there, without units, "
            f"or leave the cells empty{remedy}."
        )
    if not found.marks:
        odd = min((~typed & ~fits for fits in found.fits.values()), key=lambda mask: mask[codes].sum())
        raise InputError(
            f"Column {column.name!r} mixes decimal points and decimal commas: see {texts[odd].iloc[0]!r} in "
            f"{rows_where(column, odd[codes])}. Use one of them throughout."
        )
    doubtful = found.doubtful()
    if doubtful.any():
        raise InputError(
            f"Column {column.name!r} is ambiguous: {texts[doubtful].iloc[0]!r} in row "
            f"{column.index[doubtful[codes].argmax()]} may have a decimal mark or a thousands separator. "
            "Name the decimal mark with --decimal (decimal= in read_table)."
        )
    return np.where(typed, known, found.values(found.marks[0]))[codes]
