"""From a table's times and events to what was seen of each subject."""

import warnings
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Self

import numpy as np

from risa_torch.coding import events
from risa_torch.coding.times import Times, check_ends, read_times
from risa_torch.columns.column import Columns, rows_where
from risa_torch.errors import InputError, RISAWarning
from risa_torch.table_spec import TableSpec, spelt


@dataclass(frozen=True)
class Outcome:
    """What was seen of each subject. The fields are ``RISAModel``'s arguments of the same names."""

    event: np.ndarray
    time: np.ndarray
    entry: np.ndarray | None = None
    lower: np.ndarray | None = None  # at least ``entry``, and ``time`` for a censored row
    competing: np.ndarray | None = None

    def rows(self, index: np.ndarray) -> Self:
        return replace(self, **{name: part[index] for name, part in vars(self).items() if part is not None})


@dataclass
class OutcomeCoding:
    """How the outcome's columns are read.

    Attributes:
        spec: The options as they were understood. With ``lower_col``, ``duration_col`` holds upper bounds.
        event_codes: Whether each value means an event. Until they are learned, they are the user's word.
        competing_codes: Those of them that mean a competing event.
        in_days: Whether the times came from dates or timedeltas, so that their unit is known.
    """

    spec: TableSpec
    _: KW_ONLY
    event_codes: dict[str, bool] = field(default_factory=dict)
    competing_codes: list[str] = field(default_factory=list)
    in_days: bool = False

    @property
    def other_endings(self) -> list[str]:
        """The values besides the named event, unless a name such as CNSR says that they are censoring."""
        if events.USUAL_CODES.keys() <= self.event_codes.keys() or events.says_no_event(self.spec.event_col):
            return []
        return [code for code, is_event in self.event_codes.items() if not is_event]

    @property
    def survival(self) -> str:
        """What the model's survival is called."""
        return "cause-specific survival" if self.competing_codes else "survival"

    @property
    def time_unit(self) -> str | None:
        """As it was given, or as dates or the column's name tell it."""
        name = str(self.spec.duration_col).lower().removesuffix("s")
        named = f"{name}s" if name in ("hour", "day", "week", "month", "year") else None
        return "days" if self.in_days else self.spec.time_unit or named

    def stated(self, table: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In any table, which rows have a value in the event column, an event, and a competing event."""
        if self.spec.event_col is None:
            return (np.zeros(len(table), dtype=bool),) * 3
        column = table[self.spec.event_col]
        codes = column.respelt(events.as_code)
        event = codes.isin([code for code, is_event in self.event_codes.items() if is_event])
        return ~column.missing(), event.to_numpy(), codes.isin(self.competing_codes).to_numpy()

    def learn_outcome(self, table: Columns, times: Times) -> Outcome:
        """Fix the unit and the event codes from the complete rows, and return their outcome."""
        spec, self.in_days = self.spec, times.in_days
        if self.in_days and (spec.time_unit or "days").lower() not in ("day", "days"):
            raise InputError(
                f"{spelt('time_unit')} is {spec.time_unit!r}, but dates and timedeltas count in days. Leave "
                "it out, or give the times as numbers in that unit."
            )
        if spec.lower_col is None:
            check_ends(table, spec, times)
        if spec.event_col is not None:
            self.event_codes, self.competing_codes = events.learn_event_codes(
                table[spec.event_col].present, spec.event_value, spec.competing_value
            )
        if times.lower is not None:
            self._learn_bounds(table, times.end, times.lower)
        return self._outcome(table, times)

    def outcome(self, table: Columns) -> Outcome:
        """What was seen of the subjects of another complete table."""
        times = read_times(table, self.spec, self.in_days)
        if self.spec.lower_col is None:
            check_ends(table, self.spec, times)
        return self._outcome(table, times)

    def _outcome(self, table: Columns, times: Times) -> Outcome:
        spec, time, ended = self.spec, times.end, np.ones(len(table), dtype=bool)
        _, event, competing = self.stated(table)
        if (limit := times.cutoff) is not None:
            start = table[spec.duration_col if spec.origin_col is None else spec.origin_col]
            remedy = "The model's outcomes end there, so leave those rows out."
            start.refuse(limit <= 0, f"is not before the cut-off, {spec.cutoff},", remedy)
            lacks_end = np.isnan(time) & (event | competing)
            table[spec.duration_col].refuse(lacks_end, "is empty for an event", "Fill it in.")
            # Subjects with no end, or a later one, are censored there. A date lasts the whole day.
            ended = time < limit + (spec.origin_col is not None)
            ended |= (time == limit) & (spec.event_col is not None)
            time = np.where(ended, time, limit)
        if spec.event_col is None:
            event = ~np.isnan(time)
        else:
            events.refuse_unknown(table[spec.event_col][ended], self.event_codes)
        seen = Outcome(event & ended, time, competing=competing & ended if self.competing_codes else None)
        if times.lower is not None:
            seen = self._between(table, seen.event, time, times.lower)
        return seen if times.entry is None else self._entering(table, seen, times.entry)

    def _between(self, table: Columns, event: np.ndarray, upper: np.ndarray, lower: np.ndarray) -> Outcome:
        """An open upper bound is censoring."""
        top, bottom = table[self.spec.duration_col], table[self.spec.lower_col]
        remedy = "Give the time by which it had happened, or mark the row as censored."
        top.refuse(event & np.isnan(upper), "is empty or infinite for an event", remedy)
        remedy = "The lower bound is the last time without the event. Are the two swapped?"
        bottom.refuse(event & (lower > upper), f"is after {top.name!r}", remedy)
        time = np.where(event, upper, np.fmax(upper, lower))
        remedy = "Such a subject was never seen after time 0: remove those rows."
        top.refuse(
            ~((time > 0) | (event & (time == 0))), f"and {bottom.name!r} hold no positive time", remedy
        )
        return Outcome(event, time, lower=np.where(event, np.nan_to_num(lower), time))

    def _entering(self, table: Columns, seen: Outcome, entry: np.ndarray) -> Outcome:
        table[self.spec.entry_col].refuse(
            ~(entry <= seen.time) | ((entry == seen.time) & seen.event & (entry > 0)),
            "is not before the subject's time",
            "Count both from the same origin, and remove subjects who were never at risk under observation.",
        )
        return replace(seen, entry=entry, lower=None if seen.lower is None else np.maximum(seen.lower, entry))

    def _learn_bounds(self, table: Columns, upper: np.ndarray, lower: np.ndarray) -> None:
        """In lifelines an event column marks the exact times, which the bounds already tell."""
        spec, closed, exact = self.spec, ~np.isnan(upper), upper == lower
        event = closed if spec.event_col is None else self.stated(table)[1]
        if spec.event_col is not None and (closed & ~exact).any() and (event == exact).all():
            if closed.all() and exact.any():
                warnings.warn(
                    f"Column {spec.event_col!r} marks just the rows with equal bounds, so, as in lifelines, "
                    "the others were read as events between their bounds. If they are censored, fit "
                    "without the lower bound. If not, leave out the event column.",
                    RISAWarning,
                    stacklevel=6,
                )
            self.spec, self.event_codes, event = replace(spec, event_col=None, event_value=()), {}, closed
        if (blank := np.isnan(lower) & event).any():
            warnings.warn(
                f"Column {table[spec.lower_col].name!r} is empty in {rows_where(table, blank)}, so those "
                "events may lie anywhere before their upper bound. If a time is exact, repeat it as the "
                "lower bound.",
                RISAWarning,
                stacklevel=6,
            )
