"""The tables that users hold, as pandas frames."""

import sys
from typing import Any

import pandas as pd

from risa_torch.columns.column import Columns
from risa_torch.errors import InputError

Table = Any
"""A pandas or polars frame, or one subject as a pandas Series."""


def is_polars(table: object) -> bool:
    """Whether ``table`` is a polars frame. Whoever holds one has imported polars already."""
    polars = sys.modules.get("polars")
    return polars is not None and isinstance(table, polars.DataFrame | polars.LazyFrame)


def as_frame(table: Table) -> pd.DataFrame:
    """A pandas frame of ``table``, which is never changed."""
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, pd.Series):
        return table.to_frame().T.infer_objects()
    if is_polars(table):
        # Unlike an Enum's, the order of a polars Categorical is an accident, and must not pick the reference.
        polars = sys.modules["polars"]
        return table.lazy().cast({polars.Categorical: polars.String}).collect().to_pandas()
    kind = type(table)
    raise InputError(
        f"The data must be a pandas or polars DataFrame, not a {kind.__module__}.{kind.__name__}. "
        "Convert them with pandas.DataFrame, or read a file with risa_torch.tables.read_table."
    )


def as_columns(table: Table) -> Columns:
    """Likewise its columns. ``Columns`` that are passed in keep what was parsed from them."""
    return table if isinstance(table, Columns) else Columns(as_frame(table))


def on_index(values: pd.DataFrame | pd.Series, index: pd.Index, name: str) -> Any:
    """The rows of ``values`` that have the labels in ``index``, in its order."""
    if values.index.equals(index):
        return values
    if values.index.is_unique and index.isin(values.index).all():
        return values.loc[index]
    raise InputError(f"{name} lacks some of the subjects' rows. Give it the index of their table.")
