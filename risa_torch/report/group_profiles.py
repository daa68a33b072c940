"""Who is in each group: means and shares, weighted by membership."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from risa_torch.columns.column import MAX_COLUMNS, Column
from risa_torch.columns.levels import as_categories, find_levels
from risa_torch.errors import InputError
from risa_torch.reading.names import find_name

NO_EVIDENCE = "no evidence"
Statistic = tuple[tuple[str, str], np.ndarray]


def group_weights(membership: pd.DataFrame, informative: pd.Series, sampling: np.ndarray) -> pd.DataFrame:
    """Each subject's weight in each group, with a last column for those whose outcome cannot tell.

    Their probabilities only repeat the groups' shares, so counting them would blur every contrast.
    """
    if membership.shape[1] == 1 or informative.all():
        return membership.mul(sampling, axis=0)
    known = informative.to_numpy()
    return membership.mul(known, axis=0).assign(**{NO_EVIDENCE: (~known).astype(float)}).mul(sampling, axis=0)


def select(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The named columns of ``frame``, each once."""
    return frame.iloc[:, list(dict.fromkeys(find_name(name, list(frame.columns)) for name in names))]


def statistics(frame: pd.DataFrame, categorical: set[str]) -> Iterator[Statistic]:
    """For each column, or each of its levels, a label and the values to average; NaN where missing."""
    for position, name in enumerate(frame.columns):
        whole, found = Column(frame.iloc[:, position]), {}
        missing, column = whole.missing(), whole.present
        if len(column) and name not in categorical and column.is_quantity:
            found["mean"] = column.numbers()
        elif len(column):
            levels = find_levels(column, declared=True)
            if len(levels) > MAX_COLUMNS:
                raise InputError(
                    f"Column {name!r} has {len(levels)} categories, and at most {MAX_COLUMNS} can be "
                    "described. Leave it out or merge them."
                )
            codes = as_categories(column, levels).codes
            found = {f"share {level}": codes == code for code, level in enumerate(levels)}
        for label, present in found.items():
            values = np.full(len(frame), np.nan)
            values[~missing] = present
            yield (str(name), label), values
        if missing.any():
            yield (str(name), "share with no value"), missing.astype(float)


def describe(found: Iterable[Statistic], weights: pd.DataFrame) -> pd.DataFrame:
    """One column for each column of ``weights``: its total, then Σ w·v / Σ w for each statistic."""
    matrix = weights.to_numpy()
    labels, rows = [("subjects", "count")], [matrix.sum(0)]
    for label, values in found:
        present = ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            rows.append(np.where(present, values, 0) @ matrix / (present.astype(float) @ matrix))
        labels.append(label)
    index = pd.MultiIndex.from_tuples(labels, names=["column", "statistic"])
    return pd.DataFrame(rows, index=index, columns=weights.columns)
