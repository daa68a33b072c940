"""From a frame's columns to what was seen of each subject."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from risa_torch.errors import InputError, RISAWarning
from risa_torch.formulas import dates, lookalikes, outcomes, study
from risa_torch.formulas.columns import find_missing, rows_where
from risa_torch.reading.cells import cell_text, to_number
from risa_torch.reading.names import find_column

UNIT_REMEDY = "The model was fitted to plain numbers, whose unit it does not know: pass numbers in that unit."
_LAST_TIME_REMEDY = (
    "Give each subject's last time without the event. If all were followed equally long, name that time with "
    "--cutoff (cutoff= in Python)."
)


@dataclass
class OutcomeCoding:
    """The outcome's columns, and how they are read.

    Attributes:
        origin_col, date_format: Where the columns of times hold dates, those from which they count.
        in_days: Whether the times came from dates or timedeltas, so that their unit is known.
        lower_col: The lower bounds of intervals, whose upper bounds ``duration_col`` then holds.
        competing_codes: Those of the ``event_codes`` that mean a competing event.
        cutoff: The date, as in 2024-01-31, or without an origin the time, at which follow-up ends.
    """

    duration_col: Any
    event_col: Any
    _: KW_ONLY
    event_codes: dict[str, bool] = field(default_factory=dict)
    origin_col: Any = None
    date_format: str | None = None
    in_days: bool = False
    entry_col: Any = None
    lower_col: Any = None
    competing_codes: list[str] = field(default_factory=list)
    cutoff: str | None = None

    @property
    def outcome_columns(self) -> dict[str, Any]:
        """The columns that say what was seen of a subject, by role."""
        roles = {"origin": self.origin_col, "time": self.duration_col, "event": self.event_col}
        roles |= {"entry": self.entry_col, "lower bound": self.lower_col}
        return {role: name for role, name in roles.items() if name is not None}

    @property
    def cutoff_remedy(self) -> str:
        """What to do about subjects who have no true end."""
        if self.lower_col is not None:
            return "Leave the upper bound empty where the event was never seen."
        return dates.CUTOFF_REMEDY if self.origin_col is not None else _LAST_TIME_REMEDY

    @property
    def other_endings(self) -> list[str]:
        """The values besides the named event, unless a name such as CNSR says that they are censoring."""
        is_usual = outcomes.expected_codes([]).keys() <= self.event_codes.keys()
        if is_usual or outcomes.says_no_event(self.event_col):
            return []
        return [code for code, is_event in self.event_codes.items() if not is_event]

    @property
    def survival(self) -> str:
        """What the model's survival is called."""
        return "cause-specific survival" if self.competing_codes else "survival"

    def set_cutoff(self, value: object) -> None:
        if value is None:
            return
        if self.origin_col is not None:
            self.cutoff = str(dates.as_date(value, self.date_format, "The cut-off").date())
        elif 0 < (time := to_number(cell_text(value))) < np.inf:
            self.cutoff = cell_text(time)
        else:
            raise InputError(
                f"The cut-off is {value!r}, which is no positive time. If it is a date, the times must be "
                f"dates too. {dates.ORIGIN_REMEDY}"
            )

    def expect_events(self, event_values: Sequence[object], competing_values: Sequence[object]) -> None:
        """Take the event codes from the user's word, until they are learned."""
        if self.event_col is not None:
            self.event_codes = outcomes.expected_codes(event_values)
            self.competing_codes = list(outcomes.expected_codes(competing_values)) if competing_values else []

    def stated_events(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """In any frame, which rows have a value in the event column, and which have an event there."""
        if self.event_col is None:
            return np.zeros(len(frame), dtype=bool), np.zeros(len(frame), dtype=bool)
        column = find_column(frame, self.event_col)
        events = [code for code, is_event in self.event_codes.items() if is_event]
        return ~find_missing(column), outcomes.has_code(column, events)

    def learn_outcome(
        self, frame: pd.DataFrame, event_values: Sequence[object], competing_values: Sequence[object] = ()
    ) -> None:
        """Fix the unit and the event codes from a frame with no missing values."""
        if self.date_format is not None and self.origin_col is None:
            raise InputError("A date format was given without an origin. Name the column of first dates too.")
        self.in_days = self.origin_col is not None or self._holds_spans(frame, self.duration_col)
        if self.lower_col is None and self.entry_col is None and self.cutoff is None:
            self.durations(frame)
        if self.event_col is not None:
            column = find_column(frame, self.event_col)
            column = column if self.cutoff is None else column[~find_missing(column)]
            self.event_codes, self.competing_codes = outcomes.learn_event_codes(
                column, event_values, competing_values
            )
        elif event_values or competing_values:
            raise InputError("An event value was given without an event column. Name the column too.")
        if self.lower_col is not None:
            self._learn_bounds(frame)

    def outcome(self, frame: pd.DataFrame) -> study.Outcome:
        """What was seen of the subjects of a complete frame."""
        if self.lower_col is None and self.entry_col is None and self.cutoff is None:
            return self._ending_at(frame, self.durations(frame))
        columns, times = self._times(frame)
        if self.lower_col is not None:
            event = None if self.event_col is None else self._events(frame)
            seen = study.between(columns[:2], times[0], times[1], event)
        else:
            is_bad = times[0] < 0 if self.cutoff else ~(times[0] >= 0)
            study.refuse(
                columns[0], is_bad, "is infinite or before the origin", "Correct or remove those rows."
            )
            seen = self._until_cutoff(frame, times[0]) if self.cutoff else self._ending_at(frame, times[0])
        return seen if self.entry_col is None else study.entering(seen, columns[-1], times[-1])

    def durations(self, frame: pd.DataFrame) -> np.ndarray:
        """The times of a frame in which none is missing, without regard to any cut-off."""
        column = self._time_column(frame, self.duration_col)
        return outcomes.as_durations(column, self._origin(frame), self.date_format)

    def after_cutoff(self, frame: pd.DataFrame) -> np.ndarray:
        """Which subjects came under observation no earlier than the cut-off."""
        return self._to_cutoff(frame) <= (0 if self.entry_col is None else self._times(frame)[1][-1])

    def _to_cutoff(self, frame: pd.DataFrame) -> np.ndarray:
        """The days from each origin. The other columns are read too, since they may show the dates' order."""
        if self.origin_col is None:
            return np.full(len(frame), float(str(self.cutoff)))
        day = pd.Series(self.cutoff, index=frame.index, name="cut-off")
        columns = [day, *self._time_columns(frame)]
        return study.as_times(columns, self._origin(frame), self.date_format, allow_far=True)[0]

    def _ending_at(self, frame: pd.DataFrame, time: np.ndarray) -> study.Outcome:
        if self.event_col is None:
            return study.Outcome(np.ones(len(frame), dtype=bool), time)
        column, codes = find_column(frame, self.event_col), self.competing_codes
        return study.Outcome(
            self._events(frame), time, competing=outcomes.has_code(column, codes) if codes else None
        )

    def _until_cutoff(self, frame: pd.DataFrame, time: np.ndarray) -> study.Outcome:
        """Subjects with no end, or one after the cut-off, are censored there. A date lasts the whole day."""
        limit, ends = self._to_cutoff(frame), find_column(frame, self.duration_col)
        remedy = "The model's outcomes end there, so leave those rows out."
        study.refuse(self._origin(frame), limit <= 0, f"is not before the cut-off, {self.cutoff},", remedy)
        study.refuse(ends, np.isnan(time) & self.stated_ends(frame), "is empty for an event", "Fill it in.")
        ended = time < limit + (self.origin_col is not None)
        ended |= (time == limit) & (self.event_col is not None)
        seen = self._ending_at(frame[ended], time[ended])

        def for_all(flags: np.ndarray) -> np.ndarray:
            found = ended.copy()
            found[ended] = flags
            return found

        competing = None if seen.competing is None else for_all(seen.competing)
        return replace(
            seen, event=for_all(seen.event), time=np.where(ended, time, limit), competing=competing
        )

    def stated_ends(self, frame: pd.DataFrame) -> np.ndarray:
        """Which rows have an event of either kind in the event column."""
        event = self.stated_events(frame)[1]
        if not self.competing_codes:
            return event
        return event | outcomes.has_code(find_column(frame, self.event_col), self.competing_codes)

    def open_ends(self, frame: pd.DataFrame) -> np.ndarray:
        """Which rows have neither an end date nor an event of either kind."""
        return find_missing(find_column(frame, self.duration_col)) & ~self.stated_ends(frame)

    def seem_followed(self, frame: pd.DataFrame) -> np.ndarray:
        """Which subjects have no end and no event, where no cut-off or lower bound gives that a meaning."""
        empty, origin = find_missing(find_column(frame, self.duration_col)), self._origin(frame)
        if self.cutoff is not None or self.lower_col is not None or not empty.any():
            return np.zeros(len(frame), dtype=bool)
        return self.open_ends(frame) & (
            self.stated_events(frame)[0] if origin is None else ~find_missing(origin)
        )

    def are_many(self, frame: pd.DataFrame, followed: np.ndarray) -> bool:
        """Whether those are too many for gaps at random, which events would have too."""
        if followed.sum() < 5:
            return False
        empty, ended = find_missing(find_column(frame, self.duration_col)), self.stated_ends(frame)
        return bool(followed[~ended].mean() > 0.1 + 3 * empty[ended].sum() / max(ended.sum(), 1))

    def refuse_placeholders(self, frame: pd.DataFrame, seen: study.Outcome) -> None:
        """Refuse ends such as 9999 or 2099-12-31, unless a cut-off says when follow-up ended."""
        ends, *others = self._time_columns(frame)
        if self.origin_col is None:
            lookalikes.refuse_placeholder_times(ends, seen, self.cutoff is not None, self.cutoff_remedy)
        elif self.cutoff is None:
            columns = [column[~study.find_open(column)] for column in (ends, *others)]
            starts, last, *_ = dates.as_dates([self._origin(frame), *columns], self.date_format)
            far = lookalikes.find_placeholder_dates(last, starts)
            dates.refuse_placeholders(columns[0], far, self.cutoff_remedy)

    def _learn_bounds(self, frame: pd.DataFrame) -> None:
        """In lifelines an event column marks the exact times, which the bounds already tell."""
        columns, (upper, lower, *_) = self._times(frame)
        closed, exact = ~np.isnan(upper), upper == lower
        if self.event_col is not None and (closed & ~exact).any() and (self._events(frame) == exact).all():
            if closed.all() and exact.any():
                warnings.warn(
                    f"Column {self.event_col!r} marks just the rows with equal bounds, so, as in lifelines, "
                    "the others were read as events between their bounds. If they are censored, fit "
                    "without the lower bound. If not, leave out the event column.",
                    RISAWarning,
                    stacklevel=7,
                )
            self.event_col, self.event_codes = None, {}
        if (blank := np.isnan(lower) & (closed if self.event_col is None else self._events(frame))).any():
            warnings.warn(
                f"Column {columns[1].name!r} is empty in {rows_where(frame, blank)}, so those events may lie "
                "anywhere before their upper bound. If a time is exact, repeat it as the lower bound.",
                RISAWarning,
                stacklevel=7,
            )

    def _events(self, frame: pd.DataFrame) -> np.ndarray:
        return outcomes.as_events(find_column(frame, self.event_col), self.event_codes)

    def _holds_spans(self, frame: pd.DataFrame, name: Any) -> bool:
        column = find_column(frame, name)
        given = column if self.lower_col is None else column[~study.find_open(column)]
        return len(given) > 0 and dates.span_in_days(given) is not None

    def _time_column(self, frame: pd.DataFrame, name: Any) -> pd.Series:
        if not self.in_days and self._holds_spans(frame, name):
            raise InputError(f"Column {name!r} holds timedeltas. {UNIT_REMEDY}")
        return find_column(frame, name)

    def _origin(self, frame: pd.DataFrame) -> pd.Series | None:
        return None if self.origin_col is None else find_column(frame, self.origin_col)

    def _time_columns(self, frame: pd.DataFrame) -> list[pd.Series]:
        """Those of the time, of any lower bound and of any entry."""
        names = self.duration_col, self.lower_col, self.entry_col
        return [self._time_column(frame, name) for name in names if name is not None]

    def _times(self, frame: pd.DataFrame) -> tuple[list[pd.Series], list[np.ndarray]]:
        """The ``_time_columns``, and their values."""
        columns, allow_far = self._time_columns(frame), self.cutoff is not None
        return columns, study.as_times(columns, self._origin(frame), self.date_format, allow_far=allow_far)
