"""What a column holds, and its values as numbers. Errors name rows by the frame's index."""

import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from risa_torch.errors import InputError, name_rows
from risa_torch.reading import notation
from risa_torch.reading.names import find_name, fold, quote
from risa_torch.reading.notation import cell_text
from risa_torch.reading.numbers import as_written
from risa_torch.reading.table_file import ERROR_CELLS, UNREAD
from risa_torch.reading.typed_dates import stored_numbers
from risa_torch.reading.value_labels import LABEL_CODES, NO_ANSWER
from risa_torch.table_spec import spelt

_DATE = re.compile(r"\d{1,4}([-/.])(\d{1,2}|[A-Za-z]{3})\1\d{1,4}(T|\b).*")
_CLOCK = re.compile(r"(\d+ days?,? )?\d+:\d\d(:\d\d(\.\d+)?)?")
_AMOUNT = re.compile(r"[-+(]?[$€£¥] ?-?[\d.,' ]+\)?|[-+]?[\d.,' ]+[%$€£¥]")
_MEASUREMENT = re.compile(r"[-+]?\d[\d.,]* ?[^\W\d]+")
# Up to this many values such as "10 mg" are taken for doses, and more for a measurement.
MAX_DOSES = 10
MAX_COLUMNS = 100  # to which a formula may expand


def rows_where(rows: Any, mask: Any) -> str:
    """Word those of a table's or a column's rows that ``mask`` picks."""
    return name_rows(rows.index[np.asarray(mask)].unique())


class Column:
    """A column whose distinct cells are parsed once, when first needed. A selection of rows inherits that."""

    def __init__(self, cells: pd.Series) -> None:
        self.cells, self.name, self.index = cells, cells.name, cells.index
        self.is_numeric = pd.api.types.is_numeric_dtype(cells)
        self.is_temporal = cells.dtype.kind in "mM"
        self.is_categorical = isinstance(cells.dtype, pd.CategoricalDtype)
        self._numbers: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: np.ndarray) -> "Column":
        """The rows that a mask or their positions pick."""
        if rows.dtype == bool and rows.all():
            return self
        part = Column(self.cells.iloc[rows])
        if "_distinct" in vars(self):
            codes, cells, texts = self._distinct
            codes, used = pd.factorize(codes[rows])
            part._distinct = codes, cells[used], texts[used]
        return part

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's position among the distinct cells, those cells, and their texts."""
        try:
            codes, cells = pd.factorize(self.cells)  # twice as fast as the form that keeps missing values
            if (codes < 0).any():
                codes, cells = pd.factorize(self.cells, use_na_sentinel=False)
        except TypeError:  # Lists and the like cannot be hashed.
            codes, cells = pd.factorize(self.cells.map(cell_text))
        return codes, np.asarray(cells, dtype=object), np.array(list(map(cell_text, cells)), dtype=object)

    @cached_property
    def texts(self) -> pd.Series:
        """Each cell as ``cell_text`` spells it, in a categorical whose categories are the distinct texts."""
        return self.respelt(str)

    def respelt(self, spell: Callable[[str], str]) -> pd.Series:
        """Likewise, with each text put through ``spell``."""
        codes, _, texts = self._distinct
        merged, texts = pd.factorize(np.array(list(map(spell, texts)), dtype=object))
        return pd.Series(pd.Categorical.from_codes(merged[codes], texts), index=self.index, name=self.name)

    @cached_property
    def distinct(self) -> set[str]:
        """The texts that occur."""
        return set(self._distinct[2])

    @property
    def label_codes(self) -> dict[str, str]:
        """The code behind each value label, for a column that ``read_table`` labelled."""
        return self.cells.attrs.get(LABEL_CODES, {}).get(self.name, {}) if self.is_categorical else {}

    def refuse(self, bad: np.ndarray, fault: str, remedy: str) -> None:
        if bad.any():
            raise InputError(f"Column {self.name!r} {fault} in {rows_where(self, bad)}. {remedy}")

    def missing(self, levels: Sequence[str] = ()) -> np.ndarray:
        """Which cells hold no value. Known ``levels``, and those of a pandas categorical, count as values."""
        if self.is_numeric or self.is_temporal or self.is_categorical:
            return self.cells.isna().to_numpy()
        return self.texts.isin(self._missing_texts - set(filter(None, levels))).to_numpy()

    @cached_property
    def _missing_texts(self) -> set[str]:
        return notation.missing_texts(self.distinct)

    @cached_property
    def present(self) -> "Column":
        """The rows that hold a value."""
        return self[~self.missing()]

    def unread_causes(self, gap: np.ndarray) -> list[str]:
        """Why cells that look filled in a spreadsheet have no value, if any in the ``gap`` may be such."""
        if not gap.any():
            return []
        failed = sorted({text.casefold() for text in self[gap].distinct} & notation.ERRORS)[:1]
        written = [f"Column {self.name!r} has {ERROR_CELLS.format(f'such as {e.upper()}')}" for e in failed]
        return self.cells.attrs.get(UNREAD, {}).get(self.name, written)

    def refuse_unread(self) -> None:
        """Where an empty cell has a meaning, one that failed must not pass for it."""
        if causes := self.unread_causes(self.missing()):
            raise InputError(" ".join(causes))

    @cached_property
    def holds_numbers(self) -> bool:
        """Whether a complete column is meant as numbers, even if ``numbers`` will refuse some cells.

        One number among the cells is enough: a stray word must not turn ages into categories.
        """
        if self.is_categorical or self.is_numeric or self.is_temporal:
            return not self.is_categorical
        texts = self.distinct
        return (
            any(notation.is_number(text) or text.casefold() in notation.TRUE_FALSE for text in texts)
            or all(any(form.fullmatch(text) for form in (_DATE, _CLOCK, _AMOUNT)) for text in texts)
            or (len(texts) > MAX_DOSES and all(map(_MEASUREMENT.fullmatch, texts)))
        )

    @property
    def holds_dates(self) -> bool:
        """Whether a complete column is of dates: typed, written, or named so and serial numbers."""
        if self.is_numeric:
            return bool(re.search(r"date|datum|dt$", fold(self.name)) and self.cells.min() > 10_000)
        return self.cells.dtype.kind == "M" or all(map(_DATE.fullmatch, self.distinct))

    @cached_property
    def is_padded(self) -> bool:
        """Whether a complete column is digits kept as text, such as 001, 002, 010."""
        return (
            pd.api.types.is_string_dtype(self.cells.dtype)
            and all(map(str.isdecimal, self.distinct))
            and any(re.fullmatch(notation.CODE, text) for text in self.distinct)
        )

    @property
    def holds_codes(self) -> bool:
        """Whether such digits name categories. Too many values, or many that occur once, make a number."""
        if not self.is_padded:
            return False
        sizes = self.texts.value_counts()
        return len(sizes) <= MAX_DOSES or (len(sizes) <= MAX_COLUMNS + 1 and (sizes == 1).mean() < 0.1)

    @property
    def is_quantity(self) -> bool:
        """Whether a formula reads a complete column as numbers, and not as categories."""
        return self.holds_numbers and not self.holds_codes

    def numbers(self, remedy: str = "") -> np.ndarray:
        """A complete column as finite float64 values. TRUE and FALSE, or yes and no, are 1 and 0."""
        if self._numbers is None:
            values = self._as_floats(remedy)
            self.refuse(~np.isfinite(values), "is infinite", "Correct or remove those rows.")
            self._numbers = values
        return self._numbers

    def numbers_or_nan(self) -> np.ndarray:
        """Likewise for a column with missing values."""
        values = np.full(len(self), np.nan)
        values[~self.missing()] = self.present.numbers()
        return values

    def operand(self) -> np.ndarray:
        """Numbers for arithmetic, in which float32's 0.1 is 0.1 and the code for "Refused" is no number."""
        if (unanswered := self.cells.isin(list(filter(NO_ANSWER.search, self.label_codes)))).any():
            raise InputError(
                f"Column {self.name!r} has {self.cells[unanswered].iloc[0]!r} in "
                f"{rows_where(self, unanswered)}, whose code is no number. Declare it missing in the file, "
                f"or leave those rows out with {spelt('where')}."
            )
        return as_written(self.numbers()) if self.cells.dtype == np.float32 else self.numbers()

    def _as_floats(self, remedy: str) -> np.ndarray:
        if (stored := stored_numbers(self.cells)) is not None:
            return stored
        if self.cells.dtype.kind in "mMc":
            raise InputError(
                f"Column {self.name!r} holds {self.cells.dtype} values. Convert them to plain numbers, "
                "such as days."
            )
        if codes := self.label_codes:
            return Column(self.respelt(lambda label: codes.get(label, label)))._parse_numbers(remedy)
        return self.cells.to_numpy(dtype=float, copy=True) if self.is_numeric else self._parse_numbers(remedy)

    def _parse_numbers(self, remedy: str) -> np.ndarray:
        codes, cells, texts = self._distinct
        known = np.array([notation.TRUTH.get(text.casefold(), np.nan) for text in texts], dtype=float)
        typed = ~np.isnan(known)
        if 2 * typed[codes].sum() <= len(codes):
            typed = np.array([isinstance(cell, numbers.Real | Decimal) for cell in cells], dtype=bool)
            known[typed] = cells[typed]
        found = notation.Numerals(pa.array(np.where(typed, "", texts), pa.large_string()))

        if (stray := ~typed & ~found.valid).any():
            self.refuse(
                stray[codes],
                f"should hold numbers, but has {quote(pd.unique(texts[stray]), 3)}",
                f"Write plain numbers there, without units, or leave the cells empty{remedy}.",
            )
        if not found.marks:
            odd = min((~typed & ~fits for fits in found.fits.values()), key=lambda mask: mask[codes].sum())
            fault = f"mixes decimal points and decimal commas: see {texts[odd][0]!r}"
            self.refuse(odd[codes], fault, "Use one of them throughout.")
        if (doubtful := found.doubtful()).any():
            raise InputError(
                f"Column {self.name!r} is ambiguous: {texts[doubtful][0]!r} in row "
                f"{self.index[doubtful[codes].argmax()]} may have a decimal mark or a thousands separator. "
                f"Name the decimal mark with {spelt('decimal')}."
            )
        return np.where(typed, known, found.values(found.marks[0]))[codes]


class Columns:
    """A frame's columns under the names that people type. Each is parsed only once."""

    def __init__(self, frame: pd.DataFrame, parsed: dict[int, Column] | None = None) -> None:
        self.frame, self.index, self._parsed = frame, frame.index, parsed or {}

    @classmethod
    def of(cls, table: "Columns | pd.DataFrame") -> "Columns":
        return table if isinstance(table, Columns) else cls(table)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, name: object) -> Column:
        if (position := find_name(name, list(self.frame.columns))) not in self._parsed:
            self._parsed[position] = Column(self.frame.iloc[:, position])
        return self._parsed[position]

    def rows(self, rows: np.ndarray) -> "Columns":
        """Those that a mask or their positions pick."""
        if rows.dtype == bool and rows.all():
            return self
        return Columns(self.frame.iloc[rows], {i: column[rows] for i, column in self._parsed.items()})

    def assign(self, values: Mapping[Any, Any]) -> "Columns":
        """A copy with these columns, by their exact names, in place of its own or beside them."""
        frame = self.frame.copy(deep=False)
        for name, cells in values.items():
            frame[name] = cells
        return Columns(frame, {i: one for i, one in self._parsed.items() if one.name not in values})
