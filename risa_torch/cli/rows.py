"""The tables with one row for each row of the user's file: memberships and predictions."""

import math
import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from risa_torch.errors import InputError, RISAWarning, name_rows
from risa_torch.formulas import contrast
from risa_torch.formulas.coding import DROP_REMEDY
from risa_torch.formulas.columns import find_missing
from risa_torch.model.validation import GROUPS
from risa_torch.reading.names import find_name, fold
from risa_torch.reading.table import read_cells
from risa_torch.tables import RISAFitter


def read(path: Path, id_column: str | None, **options: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table, and the columns that name its rows: the row number, and the id as it is written."""
    frame, written = read_cells(path, **options)
    ids = pd.DataFrame({"row": frame.index}, index=frame.index)
    if id_column is not None or [fold(name) for name in frame.columns].count("id") == 1:
        position = find_name(id_column or "id", list(frame.columns))
        ids.insert(0, frame.columns[position], written(position), allow_duplicates=True)
    return frame, ids


def warn_of_repeated_ids(ids: pd.DataFrame) -> None:
    """Rows of one subject are not independent, and counting them as such narrows every interval."""
    if ids.shape[1] == 1:
        return
    column = ids.iloc[:, 0]
    repeats = column[column.duplicated()]
    repeats = repeats[~find_missing(repeats)]
    if len(repeats):
        warnings.warn(
            f"Column {column.name!r} repeats an earlier id, such as {repeats.iloc[0]!r}, in "
            f"{name_rows(repeats.index)}. Each row counts as an independent subject, so the intervals may "
            "be too narrow and the groups false. Remove the copies, or pass "
            f"--cluster {shlex.quote(str(column.name))}.",
            RISAWarning,
            stacklevel=2,
        )


def parse_numbers(option: str, arguments: Sequence[str]) -> list[float]:
    """The numbers in each use of a comma-separated option, without repeats."""
    try:
        numbers = [float(text) for argument in arguments for text in argument.split(",")]
    except ValueError:
        numbers = [math.nan]
    if not all(0 <= number < math.inf for number in numbers):
        raise InputError(f"{option} is {','.join(arguments)!r}. Give numbers from 0 up, such as 6,12.5,24.")
    return list(dict.fromkeys(numbers))


def memberships(fitter: RISAFitter, ids: pd.DataFrame) -> pd.DataFrame:
    """Each fitted subject's group, and how far the data support it."""
    table = _group_columns(fitter.membership_, fitter.informative_)
    if fitter.validation_ is not None:
        table["validation_group"] = [(*GROUPS, None)[k] for k in fitter.validation_.assigned.tolist()]
    return _beside(ids, table)


def predictions(
    fitter: RISAFitter,
    frame: pd.DataFrame,
    ids: pd.DataFrame,
    times: Sequence[float],
    effects: dict[str, Any] | None,
    *,
    use_outcome: bool,
    drop_missing: bool,
) -> pd.DataFrame:
    """Each new subject's median time, survival at ``times`` and group probabilities.

    ``effects`` holds the arguments of ``predict_effect``. For that alone, the treatment may be undecided.
    """
    coding, undecided = fitter._coding, False
    if effects is not None:
        column, values = contrast.resolve(coding, effects["effect_of"], effects["contrast"])
        undecided = contrast.position_in(frame, column) is None and not (times or use_outcome)
        frame = contrast.with_value(frame, column, values[0]) if undecided else frame
    complete = coding.complete_rows(frame, outcome=use_outcome, remedy=None if drop_missing else DROP_REMEDY)
    if not complete.all():
        dropped = list(frame.index[~complete])
        warnings.warn(
            f"Dropped {len(dropped):,} with missing values: {name_rows(dropped)}.", RISAWarning, stacklevel=2
        )
    frame = frame[complete]
    parts = [] if undecided else [fitter.predict_median(frame).rename("median_time")]
    if never := sum(int((medians == math.inf).sum()) for medians in parts):
        warnings.warn(
            f"The median time is infinite for {never:,} subjects, since half or more of those like them are "
            "estimated never to have the event. Compare them by their survival at --times.",
            RISAWarning,
            stacklevel=2,
        )
    if times:
        survival = fitter.predict_survival_function(frame, times).T
        parts.append(survival.rename(columns=lambda time: f"survival_at_{time:.15g}"))
    if effects is not None:
        parts.append(fitter.predict_effect(frame, **effects))
    informative = None
    if use_outcome:
        varying = coding.varying.matrix(frame)[:, fitter.model_.varies_.tolist()]
        informative = pd.Series(
            varying.any(1) | (("spread", "group 0") in fitter.summary.index), index=frame.index
        )
    parts.append(_group_columns(fitter.predict_membership(frame, use_outcome=use_outcome), informative))
    return _beside(ids, pd.concat(parts, axis=1))


def _group_columns(probabilities: pd.DataFrame, informative: pd.Series | None) -> pd.DataFrame:
    """The probabilities, after the likeliest group where an outcome was there to inform it."""
    table = probabilities.rename(columns=lambda name: f"probability_{name.replace(' ', '_')}")
    if informative is not None:
        table.insert(0, "group", pd.array(probabilities.to_numpy().argmax(1), dtype="Int64"))
        table.insert(1, "informative", informative.astype("boolean"))
    return table


def _beside(ids: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """Keep every row of the file, in order, so that the result can be pasted beside it."""
    table = results.reindex(ids.index).assign(dropped=~ids.index.isin(results.index))
    table = pd.concat([ids, table], axis=1)
    if not table.columns.is_unique:  # The user's id column has the name of one of these.
        table.columns = ["id", *table.columns[1:]]
    return table
