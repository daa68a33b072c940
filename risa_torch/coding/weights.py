"""The columns that say how subjects were sampled: weights, counts, clusters and strata."""

import math
import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from risa_torch.columns.column import Column
from risa_torch.data.study import check_total
from risa_torch.errors import InputError, RISAWarning
from risa_torch.reading.names import fold
from risa_torch.table_spec import spelt

_COUNT_NAME = re.compile(r"n|counts?|freq(uency)?|(n|num|number|numberof)(subjects|patients|loans|accounts)")


def as_weights(column: Column) -> np.ndarray:
    """A complete column as positive weights."""
    column.refuse(column.numbers() <= 0, "is zero or negative", "Remove the rows that should have no weight.")
    return column.numbers()


def as_counts(column: Column) -> np.ndarray:
    """A complete column as numbers of subjects, from 0 up."""
    counts = column.numbers()
    remedy = f"Give each row's number of subjects. For sampling weights use {spelt('weights_col')}."
    column.refuse((counts < 0) | (counts % 1 != 0), "is not a whole number from 0 up", remedy)
    if not counts.any():
        raise InputError(f"Column {column.name!r} is 0 in every row. {remedy}")
    check_total(counts.sum())
    return counts.astype(np.int64)


def as_clusters(column: Column) -> np.ndarray:
    """A complete column of labels as whole numbers."""
    numbers, distinct = pd.factorize(column.cells if column.is_numeric else column.texts)
    if len(distinct) == 1:
        raise InputError(
            f"The cluster column {column.name!r} has one value only, which leaves no independent replicate. "
            "Name the column that tells the clusters apart."
        )
    return numbers


def as_strata(column: Column) -> np.ndarray:
    """A complete column of labels as text, by which a prediction finds them again."""
    return column.texts.cat.categories.to_numpy(dtype=str)[column.texts.cat.codes]


def warn_if_counts(column: Column, time: np.ndarray, others: Sequence[np.ndarray]) -> None:
    """Counts are whole numbers, on rows that each fill one cell of a table of few times and levels."""
    weights = column.numbers()
    if (weights % 1).any() or weights.max() == 1:
        return
    rows = pd.DataFrame(np.column_stack([time, *others]))
    sizes = rows.nunique().tolist()
    is_table = sizes[0] < len(rows) and math.prod(sizes) <= 10 * len(rows) and not rows.duplicated().any()
    if is_table or _COUNT_NAME.fullmatch(fold(column.name)):
        warnings.warn(
            f"The weights in {column.name!r} look like counts of identical subjects, but as sampling weights "
            f"they are worth {len(rows):,} subjects at most, not {weights.sum():,.0f}. If they are counts, "
            f"name the column with {spelt('counts_col')} instead.",
            RISAWarning,
            stacklevel=5,
        )
