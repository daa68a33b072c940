"""Subjects with several rows: stacked endpoints, a row for each period, or units of a cluster."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from risa_torch.coding.coding import Coding
from risa_torch.coding.outcome import Outcome
from risa_torch.columns.column import Column, Columns
from risa_torch.data.histories import SLACK
from risa_torch.errors import InputError, name_rows
from risa_torch.reading.names import fold, quote
from risa_torch.reading.notation import cell_text
from risa_torch.table_spec import spelt

# The usual names of a column that tells the subjects apart, folded.
_ID_NAMES = (
    *("id", "usubjid", "subjid", "subjectid", "patientid", "patid", "ptid", "participantid", "personid"),
    *("loanid", "loannumber", "accountid", "accountnumber", "contractid", "customerid", "recordid"),
    *("subject", "patient"),
)
_ENDPOINT = re.compile(r"paramcd|param|paramn|endpoint")
_KIND_OF_EVENT = re.compile(r"etype|eventtype|outcometype")  # the endpoint, or else what happened
_MOST_ENDPOINTS = 20
_NEARLY_ALL = 0.9  # of the pairs of rows, to leave room for slips in the table
_MANY = 0.5
_EVIDENCE = 10  # pairs of rows that could have broken a pattern, and did not
_SUBJECTS = 2000  # are enough to show a pattern in a column


def usual_ids(names: Sequence[object]) -> list[int]:
    """The positions of the columns whose names say that they identify the subjects, the likeliest first."""
    folded = [fold(name).replace(".", "") for name in names]
    return [folded.index(name) for name in _ID_NAMES if folded.count(name) == 1]


@dataclass(frozen=True)
class Repeats:
    """What the repeated rows mean for the fit."""

    id_col: Any = None
    subject: np.ndarray | None = None  # from 0; None if each row is one, or a unit of the user's clusters
    goes_on: np.ndarray | None = None  # for start–stop rows: whether the next one only continues this one


@dataclass(frozen=True)
class _Rows:
    """A table by subject. ``before`` and ``after`` pair each row with the subject's next in time."""

    table: Columns
    seen: Outcome
    subject: np.ndarray
    before: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, table: Columns, seen: Outcome, labels: Column) -> "_Rows | None":
        """None if no label repeats, or there is only one. A row without a label is a subject of its own."""
        if labels.cells.nunique() in (1, len(labels)):
            return None
        subject, distinct = pd.factorize(labels.cells if labels.is_numeric else labels.texts)
        subject = np.where(labels.missing(), len(distinct) + np.arange(len(labels)), subject)
        order = np.lexsort((seen.time if seen.entry is None else seen.entry, seen.time, subject))
        same = subject[order[:-1]] == subject[order[1:]]
        return cls(table, seen, subject, order[:-1][same], order[1:][same]) if same.any() else None

    def follow_on(self) -> bool:
        """Whether rows begin when the subject's last one has ended: nearly all, or many at that very time."""
        return bool((self.gaps >= -SLACK).mean() >= _NEARLY_ALL or (abs(self.gaps) <= SLACK).mean() >= _MANY)

    @cached_property
    def gaps(self) -> np.ndarray:
        """From each row's end to the start of the next, as a share of that end."""
        start = 0 if self.seen.entry is None else self.seen.entry[self.after]
        return (start - (end := self.seen.time[self.before])) / end.clip(min=1e-300)

    def as_periods(self, labels: Column, covariates: Sequence[str]) -> Repeats:
        if len(pairs := np.flatnonzero(self.gaps < -SLACK)):
            both = [self.before[pairs[0]], self.after[pairs[0]]]
            raise InputError(
                f"The times at risk of {labels.name} {cell_text(labels.cells.iloc[both[0]])} overlap, in "
                f"{name_rows(labels.index[both])}. Each row must start at or after the end of the last. If "
                f"the rows are separate units, name that column with {spelt('cluster_col')}, and one that "
                f"tells them apart with {spelt('id_col')}."
            )
        goes_on = np.zeros(len(labels), dtype=bool)
        goes_on[self.before] = (
            (self.gaps <= SLACK) & ~self.seen.event[self.before] & ~self.changes(covariates)
        )
        return Repeats(labels.name, self.subject, goes_on)

    def start_column(self) -> object | None:
        """One that holds the time at which the subject's previous row ends."""
        for name, column in self.table.frame.select_dtypes("number").items():
            starts = column.to_numpy(dtype=float, na_value=np.nan)[self.after]
            if (starts == self.seen.time[self.before]).mean() >= _NEARLY_ALL:
                return name
        return None

    def are_periods(self) -> bool:
        """Whether the times rise from row to row as one follow-up does, unlike those of separate units."""
        steps, event = self.seen.time[self.after] - self.seen.time[self.before], self.seen.event
        if (steps > 0).mean() < _NEARLY_ALL or len(steps) < _EVIDENCE:
            return False
        events_come_last = event[self.after].sum() >= _EVIDENCE and not event[self.before].any()
        is_regular = np.isclose(steps, np.median(steps), rtol=0.1).mean() >= _NEARLY_ALL
        last = np.setdiff1d(self.after, self.before)
        recur = event[self.before].all() and event[self.after].sum() >= _EVIDENCE and not event[last].any()
        return bool(events_come_last or recur or is_regular or self.start_column() is not None)

    def are_visits(self, covariates: Sequence[str]) -> bool:
        """Whether each row repeats the outcome, with later covariates or more often the longer it took."""
        time, event = self.seen.time, self.seen.event
        is_same = (time[self.before] == time[self.after]) & (event[self.before] == event[self.after])
        if not is_same.all() or event[self.after].sum() < _EVIDENCE:
            return False
        subjects = pd.Series(time).groupby(self.subject).agg(["size", "first"])
        trend = subjects.corr("spearman").iloc[0, 1] * np.sqrt(len(subjects))  # a z statistic
        return bool(trend > 4 or self.changes(covariates).any())

    def endpoint_column(self, used: set[object], *, by_name: bool) -> Column | None:
        """One whose values each subject has once: named like an endpoint, or else always in one order.

        Overall survival never ends before progression-free survival, whereas either eye may fail first.
        """
        some = np.isin(self.subject, np.unique(self.subject[self.after])[:_SUBJECTS])
        place, strict = (
            some.cumsum() - 1,
            some[self.after] & (self.seen.time[self.before] < self.seen.time[self.after]),
        )
        named = sorted(self.table.frame.items(), key=lambda item: fold(item[0]) != "paramcd")
        for name, column in named:
            is_certain = bool(_ENDPOINT.fullmatch(fold(name)))
            if name in used or bool(is_certain or _KIND_OF_EVENT.fullmatch(fold(name))) != by_name:
                continue
            codes = Column(column[some]).texts.cat.codes.to_numpy().astype(np.int64)
            count = codes.max() + 1
            cells = pd.Index(self.subject[some] * count + codes)
            if is_certain and cells.nunique() > len(np.unique(self.subject[some])):
                return Column(column)
            if count > _MOST_ENDPOINTS or not cells.is_unique or len(self.after) < _EVIDENCE:
                continue
            orders = np.zeros((count, count))
            np.add.at(orders, (codes[place[self.before[strict]]], codes[place[self.after[strict]]]), 1)
            if by_name or (orders.sum() >= 2 * _EVIDENCE and not np.minimum(orders, orders.T).any()):
                return Column(column)
        return None

    def changes(self, names: Sequence[str]) -> np.ndarray:
        """For each pair of rows, whether they differ in any of these columns."""
        found = np.zeros(len(self.after), dtype=bool)
        for column in (self.table[name] for name in names):
            values = column.numbers_or_nan() if column.is_numeric else column.texts.cat.codes.to_numpy()
            first, second = values[self.before], values[self.after]
            found |= (first != second) & ((first == first) | (second == second))
        return found


def check_repeats(table: Columns, seen: Outcome, coding: Coding) -> Repeats:
    """Find the subjects, and refuse rows of one that cover the same time at risk."""
    spec, names = coding.spec, list(table.frame.columns)
    used = {table[name].name for name in [*spec.outcome_columns.values(), *coding.covariate_columns]}
    usual = [names[position] for position in usual_ids(names) if names[position] not in used]
    # Beside a likelier id, a "subject" of a few values is rather a category.
    usual[1:] = [name for name in usual[1:] if table[name].cells.nunique() >= _EVIDENCE]
    for name in [*usual, spec.cluster_col] if spec.id_col is None else [spec.id_col]:
        if name is not None and (rows := _Rows.of(table, seen, labels := table[name])) is not None:
            break
    else:
        for codes in (table[name] for name in names if fold(name) == "paramcd" and name not in used):
            if spec.id_col is None and len(codes.distinct) > 1:  # though no id shows whose they are
                raise InputError(_about_endpoints("The rows", codes))
        return Repeats()

    what, has_starts = f"The rows of one {labels.name!r}", seen.entry is not None
    if has_starts and rows.follow_on():
        return rows.as_periods(labels, coding.covariate_columns)
    endpoints = rows.endpoint_column(used, by_name=True)
    if has_starts and endpoints is None and spec.id_col is not None and spec.cluster_col is None:
        return rows.as_periods(labels, coding.covariate_columns)
    if endpoints is None and rows.are_periods():
        start = "" if (column := rows.start_column()) is None else f", {column!r},"
        raise InputError(
            f"{what} look like periods of one follow-up, but each counts from the same start, so a subject's "
            f"times at risk overlap. Name the column of the periods' starts{start} with "
            f"{spelt('entry_col')}, or keep one row for each subject. If each row is a subject of its own, "
            f"name a column that tells them apart with {spelt('id_col')}."
        )
    if endpoints is None and rows.are_visits(coding.covariate_columns):
        raise InputError(
            f"{what} repeat one outcome, as visits do, so later rows would foretell it. Keep each subject's "
            f"first row, as with {spelt('where')}."
        )
    endpoints = rows.endpoint_column(used, by_name=False) if endpoints is None else endpoints
    if endpoints is not None:
        raise InputError(_about_endpoints(what, endpoints))
    return (
        Repeats(labels.name, np.unique(rows.subject, return_inverse=True)[1])
        if spec.cluster_col is None
        else Repeats()
    )


def _about_endpoints(what: str, column: Column) -> str:
    name, values = str(column.name), sorted(column.distinct)
    value = values[0] if column.is_numeric else repr(values[0])
    condition = f"{name if name.isidentifier() else f'`{name}`'} == {value}"
    return (
        f"{what} differ in {name!r} ({quote(values)}), so they seem to be different endpoints, whose times "
        f'at risk overlap. Fit one at a time, as with {spelt("where")} "{condition}". '
        "If they are separate units, put that column in a formula."
    )
