"""From a user's table to the subjects of a fit, with the checks that need the table as a whole."""

import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from risa_torch.errors import InputError, RISAWarning
from risa_torch.formulas import lookalikes, study
from risa_torch.formulas.coding import Coding
from risa_torch.formulas.columns import find_missing, numbers_or_nan, rows_where
from risa_torch.formulas.repeats import Repeats, check_repeats
from risa_torch.reading.names import find_column, fold

_COUNT_NAME = re.compile(r"n|counts?|freq(uency)?|(n|num|number|numberof)(subjects|patients|loans|accounts)")
# The ratio between dropped and kept rows, and its z statistic, that call for a warning.
_GROSS, _SURE = 2.0, 3.0
_EVENTS = 400  # are enough to show that a covariate is the time


@dataclass(frozen=True)
class Subjects:
    """The rows that are fitted, and what was read from them."""

    frame: pd.DataFrame
    dropped: pd.Index  # the rows that were left out for missing values
    covariates: dict[str, Any]
    outcome: study.Outcome
    weights: np.ndarray | None
    cluster: np.ndarray | None
    counts: np.ndarray | None
    repeats: Repeats

    @property
    def arrays(self) -> dict[str, Any]:
        """Under the names of the arguments of ``RISAModel.fit``."""
        sampling = {"case_weights": self.weights, "cluster": self.cluster, "counts": self.counts}
        return self.covariates | vars(self.outcome) | sampling

    def one_each(self, values: np.ndarray | None) -> np.ndarray | None:
        """A row's values once for each of its subjects."""
        return values if values is None or self.counts is None else values.repeat(self.counts, axis=0)


def read_subjects(
    table: pd.DataFrame,
    coding: Coding,
    *,
    event_value: object,
    remedy: str | None,
    competing_value: object = None,
    id_col: object = None,
    also: Sequence[Any] = (),
) -> Subjects:
    """Let ``coding`` learn from the table. Without a ``remedy``, rows with missing values are dropped.

    ``also`` names further columns that must be complete.
    """
    values = _listed(event_value), _listed(competing_value)
    sampling = [coding.weights_col, coding.cluster_col, coding.counts_col]
    coding.expect_events(*values)
    strays = lookalikes.find_non_subjects(
        table, next(iter(coding.outcome_columns.values())), coding.event_col
    )
    if strays and remedy is not None:
        raise InputError(next(iter(strays.values())))
    complete = coding.complete_rows(table, outcome=True, remedy=remedy, also=[*sampling, *also])
    if kept := [message for place, message in strays.items() if complete[place]]:
        raise InputError(kept[0])
    frame = _with_subjects(table[complete], coding).copy()
    readers = study.as_weights, study.as_clusters, study.as_counts
    weights, cluster, counts = (
        None if name is None else read(find_column(frame, name))
        for name, read in zip(sampling, readers, strict=True)
    )
    coding.learn(frame, *values, counts)
    outcome, covariates = coding.outcome(frame), coding.covariates(frame)
    coding.refuse_placeholders(frame, outcome)
    _check_covariates(frame, outcome, covariates, coding)
    if not complete.all():
        _check_dropped(table[~complete], outcome, coding)
    if weights is not None and counts is None:
        _check_weights(weights, outcome, covariates, coding.weights_col)
    repeats = check_repeats(frame, outcome, coding, id_col) if counts is None else Repeats()
    if cluster is None and repeats.subject is not None:
        coding.cluster_col, cluster = repeats.id_col, repeats.subject
    coding.n_distinct = None if repeats.subject is None else int(repeats.subject.max()) + 1
    return Subjects(frame, table.index[~complete], covariates, outcome, weights, cluster, counts, repeats)


def _listed(value: object) -> list[object]:
    return [] if value is None else list(np.atleast_1d(np.array(value, dtype=object)))


def _check_covariates(
    frame: pd.DataFrame, seen: study.Outcome, covariates: dict[str, Any], coding: Coding
) -> None:
    """Only events are compared, since among censored rows the date of entry can fix the time."""
    rows, found = np.flatnonzero(seen.event)[:: seen.event.sum() // _EVENTS + 1], {}
    for name in coding.covariate_columns:
        with suppress(InputError):
            found[name] = numbers_or_nan(find_column(frame, name).iloc[rows])
    for key, design in coding.designs.items():
        found |= {name: covariates[key][rows, j] for j, name in enumerate(design.names) if name not in found}
    for name, values in found.items():
        part = seen.rows(rows[known := np.isfinite(values)])
        if lookalikes.is_the_time(values[known], part.time, part.entry):
            raise InputError(
                f"{name!r} is the time itself, in another unit or rounded, and so is part of the outcome. "
                "Remove it from the formulas."
            )


def _with_subjects(frame: pd.DataFrame, coding: Coding) -> pd.DataFrame:
    """Without the rows whose count is 0, and those whose follow-up starts at the cut-off or later."""
    if coding.counts_col is not None:
        frame = frame[study.as_counts(find_column(frame, coding.counts_col)) > 0]
    if coding.cutoff is not None and (late := coding.after_cutoff(frame)).any():
        if late.all():
            raise InputError(f"No subject was followed before the cut-off, {coding.cutoff}. Check that date.")
        _warn(f"Left out, since their follow-up starts on or after the cut-off: {rows_where(frame, late)}.")
        return frame[~late]
    return frame


def _check_dropped(dropped: pd.DataFrame, kept: study.Outcome, coding: Coding) -> None:
    """Dropping rows is harmless only if their outcomes are like the others'."""
    known, event = coding.stated_events(dropped)
    no_time = find_missing(find_column(dropped, coding.duration_col))
    differences = []
    if known.any() and _shares_differ(event[known], kept.event):
        differences.append(f"{event[known].mean():.0%} have the event, against {kept.event.mean():.0%}")
    with suppress(InputError):  # The dropped rows need not be clean.
        has_times = coding.lower_col is None and not no_time.all()
        if has_times and _times_differ(time := coding.durations(dropped[~no_time]), kept.time):
            differences.append(
                f"the median time is {np.median(time):.3g}, against {np.median(kept.time):.3g}"
            )
    if differences:
        _warn(
            f"The {len(dropped):,} dropped rows differ from the rest: {', and '.join(differences)}. Dropping "
            "them may bias every result. Find out why their values are missing."
        )


def _shares_differ(first: np.ndarray, second: np.ndarray) -> bool:
    """In the share with the event, or in the share without."""
    low, high = sorted([first.mean(), second.mean()])
    pooled = (first.sum() + second.sum()) / (len(first) + len(second))
    error = math.sqrt(pooled * (1 - pooled) * (1 / len(first) + 1 / len(second)))
    return bool(high - low > _SURE * error and (high > _GROSS * low or 1 - low > _GROSS * (1 - high)))


def _times_differ(first: np.ndarray, second: np.ndarray) -> bool:
    """In their medians, and by Wilcoxon's rank-sum test."""
    ranks = pd.Series(np.concatenate([first, second])).rank(pct=True).to_numpy()
    gap = abs(ranks[: len(first)].mean() - ranks[len(first) :].mean())
    low, high = sorted([np.median(first), np.median(second)])
    return bool(high > _GROSS * low and gap > _SURE * math.sqrt((1 / len(first) + 1 / len(second)) / 12))


def _check_weights(
    weights: np.ndarray, seen: study.Outcome, covariates: dict[str, Any], name: object
) -> None:
    """Counts are whole numbers, on rows that each fill one cell of a table of few times and levels."""
    if (weights % 1).any() or weights.max() == 1:
        return
    parts = [seen.time, seen.event, *(block for block in covariates.values() if block is not None)]
    rows = pd.DataFrame(np.column_stack(parts))
    sizes = rows.nunique().tolist()
    is_table = sizes[0] < len(rows) and math.prod(sizes) <= 10 * len(rows) and not rows.duplicated().any()
    if is_table or _COUNT_NAME.fullmatch(fold(name)):
        _warn(
            f"The weights in {name!r} look like counts of identical subjects, but as sampling weights they "
            f"are worth {len(rows):,} subjects at most, not {weights.sum():,.0f}. If they are counts, name "
            "the column with --counts (counts_col= in Python) instead."
        )


def _warn(message: str) -> None:
    warnings.warn(message, RISAWarning, stacklevel=6)
