"""The two values of a treatment's column that an effect compares."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from risa_torch.coding.coding import Coding
from risa_torch.columns.column import Column
from risa_torch.columns.levels import as_categories
from risa_torch.errors import InputError
from risa_torch.reading.names import find_name, fold, quote
from risa_torch.table_spec import spelt


def resolve(coding: Coding, column: str | None, given: Sequence[Any] | None) -> tuple[str, list[Any]]:
    """The column, by default the varying formula's first, and the values from and to which it changes."""
    columns = coding.varying.columns
    if not columns:
        raise InputError("The varying formula has no effect to predict. Fit with the treatment in it.")
    column = columns[0 if column is None else find_name(column, columns, "varying covariate")]
    for design in (coding.common, coding.membership):
        if fold(column) in map(fold, design.columns):
            raise InputError(
                f"{column!r} is in the {design.role} formula too, so the varying formula does not hold its "
                "whole effect. Fit with all its terms in the varying formula."
            )
    known: list[Any] = [*coding.levels.get(column, ())] or coding.pairs.get(column, [])
    if given is None:
        if len(known) != 2:
            kind = f"has the levels {quote(known)}" if known else "is not known to have just two values"
            raise InputError(f"{column!r} {kind}. Name the two to compare with {spelt('contrast')}.")
        return column, known
    values = [] if isinstance(given, str) or not pd.api.types.is_list_like(given) else list(given)
    if len(values) != 2 or not all(pd.api.types.is_scalar(v) and pd.notna(v) for v in values):
        raise InputError(
            f"The contrast is {given!r}. Name two values of {column!r} with {spelt('contrast')}."
        )
    for value in values:
        try:
            _check(coding, column, value)
        except InputError:
            kind = f"one of {quote(known)}" if column in coding.levels else "a number"
            raise InputError(f"The contrast has {value!r}, but {column!r} must be {kind}.") from None
    return column, values


def _check(coding: Coding, column: str, value: Any) -> None:
    cell = Column(pd.Series([value], name=column))
    if column in coding.levels:
        as_categories(cell, coding.levels[column])
    elif column in coding.varying.names:
        cell.numbers()


def position_in(frame: pd.DataFrame, column: str) -> int | None:
    """Where the frame has the column, if it does."""
    try:
        return find_name(column, list(frame.columns))
    except InputError:
        return None


def with_value(frame: pd.DataFrame, column: str, value: Any) -> pd.DataFrame:
    """A copy in which every subject has one value in the column, which the frame may lack."""
    position, changed = position_in(frame, column), frame.copy()
    changed[column if position is None else frame.columns[position]] = value
    return changed
