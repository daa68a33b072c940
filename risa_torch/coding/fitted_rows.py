"""From a user's table to the subjects of a fit, with the checks that need the table as a whole."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from risa_torch.coding import lookalikes, missing
from risa_torch.coding.coding import Coding
from risa_torch.coding.outcome import Outcome
from risa_torch.coding.repeats import Repeats, check_repeats
from risa_torch.coding.times import Times, read_times
from risa_torch.coding.weights import as_clusters, as_counts, as_strata, as_weights, warn_if_counts
from risa_torch.columns.column import Columns, rows_where
from risa_torch.errors import InputError, RISAWarning
from risa_torch.table_spec import TableSpec

# For each option that names a column of row values: the argument of ``RISAModel.fit``, and the reader.
_ROW_VALUES = {
    "weights_col": ("case_weights", as_weights),
    "cluster_col": ("cluster", as_clusters),
    "counts_col": ("counts", as_counts),
    "strata_col": ("strata", as_strata),
}


@dataclass(frozen=True)
class FittedRows:
    """The rows that are fitted, and what was read from them."""

    coding: Coding
    table: Columns
    dropped: pd.Index  # the rows that were left out for missing values
    outcome: Outcome
    arrays: dict[str, Any]  # under the names of the arguments of ``RISAModel.fit``
    repeats: Repeats

    def one_each(self, values: np.ndarray | None) -> Any:
        """A row's values once for each of its subjects."""
        counts = self.arrays.get("counts")
        return values if values is None or counts is None else values.repeat(counts, axis=0)

    @property
    def covariates(self) -> dict[str, Any]:
        """``z``, ``x`` and ``w`` with a row for each subject."""
        return {key: self.one_each(self.arrays[key]) for key in self.coding.designs}


def read_frame(frame: pd.DataFrame, spec: TableSpec, also: Sequence[Any] = ()) -> FittedRows:
    """Learn a coding from the frame, and code it. ``also`` names further columns that must be complete."""
    coding, whole = Coding.of(spec), Columns(frame)
    spec = coding.spec
    strays = lookalikes.find_non_subjects(whole, spec)
    if strays and not spec.drop_missing:
        raise InputError(next(iter(strays.values())))
    remedy = missing.drop_remedy(spec.drop_missing)
    complete = missing.complete_rows(whole, coding, outcome=True, remedy=remedy, also=[*spec.needed, *also])
    if kept := [message for place, message in strays.items() if complete[place]]:
        raise InputError(kept[0])
    _check_roles(whole, coding)

    table, times = _at_risk(whole.rows(complete), spec)
    named = spec.columns
    values = {name: read(table[named[key]]) for key, (name, read) in _ROW_VALUES.items() if key in named}
    outcome, counts = coding.learn_outcome(table, times), values.get("counts")
    lookalikes.refuse_placeholders(table, spec, outcome, times)
    is_checked = counts is None or None not in (spec.id_col, spec.entry_col)
    repeats = check_repeats(table, outcome, coding) if is_checked else Repeats()
    each = np.ones(len(table), dtype=bool) if repeats.goes_on is None else ~repeats.goes_on
    each = each if counts is None else np.arange(len(table)).repeat(counts)
    coding.learn_formulas(table.rows(each), outcome.event[each])
    covariates = coding.covariates(table)

    lookalikes.refuse_time_as_covariate(table, coding, outcome, covariates)
    if not complete.all():
        missing.check_dropped(whole.rows(~complete), outcome, coding)
    if spec.weights_col is not None and counts is None and repeats.goes_on is None:
        blocks = [block for block in covariates.values() if block is not None]
        warn_if_counts(table[spec.weights_col], outcome.time, [outcome.event, *blocks])
    if repeats.subject is not None and repeats.goes_on is not None:
        coding.subject_col, values["subject"] = repeats.id_col, repeats.subject
    elif repeats.subject is not None:
        coding.n_distinct = int(repeats.subject.max()) + 1
        if spec.cluster_col is None:
            coding.spec, values["cluster"] = replace(coding.spec, cluster_col=repeats.id_col), repeats.subject
    arrays = covariates | vars(outcome) | values
    return FittedRows(coding, table, frame.index[~complete], outcome, arrays, repeats)


def _check_roles(table: Columns, coding: Coding) -> None:
    spec, roles = coding.spec, dict[Any, str]()
    for role, name in (spec.outcome_columns | {"weight": spec.weights_col, "count": spec.counts_col}).items():
        first = role if name is None else roles.setdefault(table[name].name, role)
        if first != role and (first, role) != ("entry", "lower bound"):  # as with one later visit
            raise InputError(f"Column {name!r} is both the {first} and the {role}. Name two columns.")
    if spec.strata_col is not None and roles.get(table[spec.strata_col].name) in ("time", "event"):
        raise InputError(f"Column {spec.strata_col!r} is part of the outcome, so it cannot be the strata.")
    for name in coding.covariate_columns:
        if roles.get(table[name].name) not in (None, "entry", "weight", "count"):
            raise InputError(f"Column {name!r} is part of the outcome. Remove it from the formulas.")


def _at_risk(table: Columns, spec: TableSpec) -> tuple[Columns, Times]:
    """Without the rows whose count is 0, and those whose follow-up starts at the cut-off or later."""
    if spec.counts_col is not None:
        table = table.rows(as_counts(table[spec.counts_col]) > 0)
    times = read_times(table, spec)
    if (
        times.cutoff is None
        or not (late := times.cutoff <= (0 if times.entry is None else times.entry)).any()
    ):
        return table, times
    if late.all():
        raise InputError(f"No subject was followed before the cut-off, {spec.cutoff}. Check that date.")
    note = f"Left out, since their follow-up starts on or after the cut-off: {rows_where(table, late)}."
    warnings.warn(note, RISAWarning, stacklevel=5)
    return (table := table.rows(~late)), read_times(table, spec)
