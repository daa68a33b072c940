"""The missing-indicator method: a missing covariate gets a typical value, and a 0/1 column marks it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import torch

from risa_torch.data.standardize import standardised
from risa_torch.data.survival import with_constant
from risa_torch.errors import InputError
from risa_torch.formulas import columns
from risa_torch.formulas.design import Design
from risa_torch.reading.cells import cell_text
from risa_torch.reading.names import find_column, find_name
from risa_torch.search.stepwise import independent


@dataclass
class Fill:
    """What is done about one column's missing values."""

    value: float | str
    count: int  # of the fitted subjects, who lacked it

    @classmethod
    def of(cls, column: pd.Series) -> Self:
        """The median of numbers, or the commonest category. Since it occurs, every term can take it."""
        missing = columns.find_missing(column)
        if missing.all():
            raise InputError(f"Column {column.name!r} is empty, so nothing can fill it. Leave it out.")
        present = column[~missing]
        if columns.holds_numbers(present) and not columns.holds_codes(present):
            try:
                place = columns.as_numbers(present).argsort()[(len(present) - 1) // 2]
            except InputError:  # Numbers among words are categories under C(), and are refused otherwise.
                pass
            else:
                cell = present.iloc[place]
                is_number = pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)
                return cls(float(cell) if is_number else cell_text(cell), int(missing.sum()))
        counts = columns.as_texts(present).value_counts()
        return cls(min(counts.index[counts == counts.max()]), int(missing.sum()))


def indicator_of(name: str) -> str:
    return f"{name} (missing)"


def filled(
    frame: pd.DataFrame, fills: Mapping[str, Fill], levels: Mapping[str, Sequence[str]]
) -> pd.DataFrame:
    """A copy in which these columns are complete, and each has its indicator."""
    frame, indicators = frame.copy(deep=False), {}
    for name, fill in fills.items():
        position = find_name(name, list(frame.columns))
        column = frame.iloc[:, position]
        indicators[indicator_of(name)] = missing = columns.find_missing(column, levels.get(name, ()))
        if missing.any():
            frame.isetitem(position, _with_value(column, missing, fill.value))
    return frame.assign(**indicators)


def _with_value(column: pd.Series, missing: np.ndarray, value: float | str) -> np.ndarray | pd.Categorical:
    if columns.is_declared_categorical(column):  # whose order of levels is kept
        texts = column.cat.rename_categories(cell_text).array
        texts = texts if cell_text(value) in texts.categories else texts.add_categories(cell_text(value))
        return texts.fillna(cell_text(value))
    if pd.api.types.is_numeric_dtype(column) and isinstance(value, float):
        return column.to_numpy(dtype=float, na_value=value)
    values = column.to_numpy(dtype=object, copy=True)
    values[missing] = value
    return values


def add_indicators(
    design: Design, frame: pd.DataFrame, fills: Mapping[str, Fill], beside: Sequence[Design]
) -> None:
    """Extend a learned formula by the indicators of its columns, less those that it or ``beside`` implies."""
    own = {find_column(frame, name).name for name in design.columns}
    names = [indicator_of(k) for k, fill in fills.items() if fill.count and find_column(frame, k).name in own]
    if not names or frame.empty:
        return
    known = np.hstack([one.matrix(frame) for one in (*beside, design)])
    table = torch.from_numpy(np.hstack([known, frame[names].to_numpy(dtype=float)]))
    for j in independent(with_constant(standardised(table)).T):
        if j > known.shape[1]:
            design.add_column(names[j - 1 - known.shape[1]])
