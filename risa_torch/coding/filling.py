"""The missing-indicator method: a missing covariate gets a typical value, and a 0/1 column marks it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import torch

from risa_torch.columns.column import Column, Columns
from risa_torch.data.standardize import standardised
from risa_torch.data.survival import with_constant
from risa_torch.errors import InputError
from risa_torch.formulas.design import FormulaDesign
from risa_torch.reading.notation import cell_text
from risa_torch.search.stepwise import independent


@dataclass
class Fill:
    """What is done about one column's missing values."""

    value: float | str
    count: int  # of the fitted subjects, who lacked it

    @classmethod
    def of(cls, column: Column) -> Self:
        """The median of numbers, or the commonest category. Since it occurs, every term can take it."""
        present, count = column.present, int(column.missing().sum())
        if not len(present):
            raise InputError(f"Column {column.name!r} is empty, so nothing can fill it. Leave it out.")
        if present.is_quantity:
            with suppress(InputError):  # Numbers among words are categories under C(), and refused otherwise.
                cell = present.cells.iloc[present.numbers().argsort()[(len(present) - 1) // 2]]
                is_number = column.is_numeric and not pd.api.types.is_bool_dtype(column.cells)
                return cls(float(cell) if is_number else cell_text(cell), count)
        sizes = present.texts.value_counts()
        return cls(min(sizes.index[sizes == sizes.max()]), count)


def indicator_of(name: str) -> str:
    return f"{name} (missing)"


def filled(table: Columns, fills: Mapping[str, Fill], levels: Mapping[str, Sequence[str]]) -> Columns:
    """A copy in which these columns are complete, and each has its indicator."""
    changes: dict[object, object] = {}
    for name, fill in fills.items():
        changes[indicator_of(name)] = missing = table[name].missing(levels.get(name, ()))
        if missing.any():
            changes[table[name].name] = _with_value(table[name], missing, fill.value)
    return table.assign(changes)


def _with_value(column: Column, missing: np.ndarray, value: float | str) -> np.ndarray | pd.Categorical:
    if column.is_categorical:  # whose order of levels is kept
        texts = column.cells.cat.rename_categories(cell_text).array
        texts = texts if cell_text(value) in texts.categories else texts.add_categories(cell_text(value))
        return texts.fillna(cell_text(value))
    if column.is_numeric and isinstance(value, float):
        return column.cells.to_numpy(dtype=float, na_value=value)
    values = column.cells.to_numpy(dtype=object, copy=True)
    values[missing] = value
    return values


def add_indicators(
    design: FormulaDesign, table: Columns, fills: Mapping[str, Fill], beside: Sequence[FormulaDesign]
) -> None:
    """Extend a learned formula by the indicators of its columns, less those that it or ``beside`` implies."""
    own = {table[name].name for name in design.columns}
    names = [indicator_of(k) for k, fill in fills.items() if fill.count and table[k].name in own]
    if not names or not len(table):
        return
    known = np.hstack([one.matrix(table) for one in (*beside, design)])
    matrix = torch.from_numpy(np.column_stack([known, *(table[name].numbers() for name in names)]))
    for j in independent(with_constant(standardised(matrix)).T):
        if j > known.shape[1]:
            design.add_column(names[j - 1 - known.shape[1]])
