"""From a frame's columns to what was seen of each subject."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from risa_torch.errors import InputError, RISAWarning
from risa_torch.formulas import dates, outcomes, study
from risa_torch.formulas.columns import rows_where
from risa_torch.reading.names import find_column

UNIT_REMEDY = "The model was fitted to plain numbers, whose unit it does not know: pass numbers in that unit."


@dataclass
class OutcomeCoding:
    """The outcome's columns, and how they are read.

    Attributes:
        origin_col, date_format: Where the columns of times hold dates, those from which they count.
        in_days: Whether the times came from dates or timedeltas, so that their unit is known.
        lower_col: The lower bounds of intervals, whose upper bounds ``duration_col`` then holds.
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

    @property
    def outcome_columns(self) -> dict[str, Any]:
        """The columns that say what was seen of a subject, by role."""
        roles = {"origin": self.origin_col, "time": self.duration_col, "event": self.event_col}
        roles |= {"entry": self.entry_col, "lower bound": self.lower_col}
        return {role: name for role, name in roles.items() if name is not None}

    def learn_outcome(self, frame: pd.DataFrame, event_values: Sequence[object]) -> None:
        """Fix the unit and the event codes from a frame with no missing values."""
        if self.date_format is not None and self.origin_col is None:
            raise InputError("A date format was given without an origin. Name the column of first dates too.")
        self.in_days = self.origin_col is not None or self._holds_spans(frame, self.duration_col)
        if self.lower_col is None and self.entry_col is None:
            self._durations(frame)
        if self.event_col is not None:
            self.event_codes = outcomes.learn_event_codes(find_column(frame, self.event_col), event_values)
        elif event_values:
            raise InputError("An event value was given without an event column. Name the column too.")
        if self.lower_col is not None:
            self._learn_bounds(frame)

    def outcome(self, frame: pd.DataFrame) -> study.Outcome:
        """What was seen of the subjects of a complete frame."""
        event = None if self.event_col is None else self._events(frame)
        if self.lower_col is None and self.entry_col is None:
            time = self._durations(frame)
            return study.Outcome(np.ones(len(frame), dtype=bool) if event is None else event, time)
        columns, times = self._times(frame)
        if self.lower_col is not None:
            seen = study.between(columns[:2], times[0], times[1], event)
        else:
            remedy = "The model takes logarithms of the time since the origin: correct or remove those rows."
            study.refuse(columns[0], ~(times[0] > 0), "is infinite or not after the origin", remedy)
            seen = study.Outcome(np.ones(len(frame), dtype=bool) if event is None else event, times[0])
        return seen if self.entry_col is None else study.entering(seen, columns[-1], times[-1])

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
                    stacklevel=6,
                )
            self.event_col, self.event_codes = None, {}
        if (blank := np.isnan(lower) & (closed if self.event_col is None else self._events(frame))).any():
            warnings.warn(
                f"Column {columns[1].name!r} is empty in {rows_where(frame, blank)}, so those events may lie "
                "anywhere before their upper bound. If a time is exact, repeat it as the lower bound.",
                RISAWarning,
                stacklevel=6,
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

    def _durations(self, frame: pd.DataFrame) -> np.ndarray:
        column = self._time_column(frame, self.duration_col)
        return outcomes.as_durations(column, self._origin(frame), self.date_format)

    def _times(self, frame: pd.DataFrame) -> tuple[list[pd.Series], list[np.ndarray]]:
        """The columns of the time, of any lower bound and of any entry, and their values."""
        names = self.duration_col, self.lower_col, self.entry_col
        columns = [self._time_column(frame, name) for name in names if name is not None]
        return columns, study.as_times(columns, self._origin(frame), self.date_format)
