"""From a frame to the model's arrays, the same way at the fit and for every later prediction."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from risa_torch.errors import InputError, RISAWarning
from risa_torch.formulas import dates, meaning, outcomes
from risa_torch.formulas.columns import distinct_texts, find_missing, rows_where
from risa_torch.formulas.design import Design
from risa_torch.reading import cells
from risa_torch.reading.names import find_column
from risa_torch.reading.table import ERROR_CELLS, UNREAD

DROP_REMEDY = "Fill them in, or drop those rows with --drop-missing (drop_missing=True in Python)."
UNIT_REMEDY = "The model was fitted to plain numbers, whose unit it does not know: pass numbers in that unit."


@dataclass
class Coding:
    """The outcome's columns and the three formulas. ``dataclasses.asdict`` gives it as JSON's types.

    Attributes:
        origin_col, date_format: Where ``duration_col`` holds dates, those from which they count.
        in_days: Whether the times came from dates or timedeltas, so that their unit is known.
        baselines, steps: How to read some of the coded columns' coefficients; see ``meaning``.
    """

    duration_col: Any
    event_col: Any
    varying: Design
    common: Design
    membership: Design
    event_codes: dict[str, bool] = field(default_factory=dict)
    origin_col: Any = None
    date_format: str | None = None
    in_days: bool = False
    baselines: dict[str, float] = field(default_factory=dict)
    steps: dict[str, float] = field(default_factory=dict)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        """The inverse of ``dataclasses.asdict``. The formulas are vetted again."""
        designs: dict[str, Any] = {
            role: Design(**saved[role]) for role in ("varying", "common", "membership")
        }
        for design in designs.values():
            design.check_learned()
        # A file that lacks these means their defaults.
        optional: dict[str, Any] = {
            key: saved[key] for key in ("origin_col", "date_format", "in_days") if key in saved
        }
        for key in ("baselines", "steps"):
            optional[key] = {name: float(value) for name, value in dict(saved.get(key, {})).items()}
        codes = dict(saved["event_codes"])
        return cls(saved["duration_col"], saved["event_col"], event_codes=codes, **designs, **optional)

    @property
    def designs(self) -> dict[str, Design]:
        """The formulas under the names of the model's arguments."""
        return {"z": self.varying, "x": self.common, "w": self.membership}

    @property
    def covariate_columns(self) -> list[str]:
        """The columns that the formulas read."""
        return list(dict.fromkeys(name for design in self.designs.values() for name in design.columns))

    @property
    def levels(self) -> dict[str, list[str]]:
        """The columns that the formulas read as categories, with their levels, once learned."""
        return {name: levels for design in self.designs.values() for name, levels in design.levels.items()}

    @property
    def outcome_columns(self) -> list[Any]:
        """The time column, and the event and origin columns if there are any."""
        return [name for name in (self.duration_col, self.event_col, self.origin_col) if name is not None]

    def complete_rows(self, frame: pd.DataFrame, *, outcome: bool, remedy: str | None) -> np.ndarray:
        """Which rows have every value needed. Given a ``remedy``, any other row is an error."""
        if not len(frame):
            raise InputError("The table has no rows. Give it one for each subject.")
        needed = [
            find_column(frame, name) for name in [*self.outcome_columns * outcome, *self.covariate_columns]
        ]
        levels = {find_column(frame, name).name: known for name, known in self.levels.items()}
        gaps = {column.name: find_missing(column, levels.get(column.name, ())) for column in needed}
        complete = ~np.any([np.zeros(len(frame), dtype=bool), *gaps.values()], axis=0)
        found = [_causes(column, gaps[column.name]) for column in needed if gaps[column.name].any()]
        causes = list(dict.fromkeys(cause for column in found for cause in column))
        if not complete.any() or (remedy and not complete.all()):
            places = [f"{name!r} in {rows_where(frame, gap)}" for name, gap in gaps.items() if gap.any()]
            advice = remedy if complete.any() else "No row is complete: fill them in or use other columns."
            remedies = causes if all(found) else [*causes, str(advice)]
            raise InputError(f"Values are missing: {'; '.join(places)}. {' '.join(remedies)}")
        for cause in causes:
            warnings.warn(cause, RISAWarning, stacklevel=3)
        return complete

    def learn(self, frame: pd.DataFrame, event_values: Sequence[object]) -> None:
        """Fix the event codes and the formulas' columns from a frame with no missing values."""
        outcome_names = [find_column(frame, name).name for name in self.outcome_columns]
        if len(set(outcome_names)) < len(outcome_names):
            twice = max(outcome_names, key=outcome_names.count)
            roles = (
                "the time and the event" if self.origin_col is None else "the origin and the time or event"
            )
            raise InputError(f"Column {twice!r} is both {roles}. Name two columns.")
        for name in self.covariate_columns:
            if find_column(frame, name).name in outcome_names:
                raise InputError(f"Column {name!r} is part of the outcome. Remove it from the formulas.")
        if self.date_format is not None and self.origin_col is None:
            raise InputError("A date format was given without an origin. Name the column of first dates too.")
        self.in_days = self.origin_col is not None or self._holds_spans(frame)
        self._durations(frame)
        if self.event_col is not None:
            self.event_codes = outcomes.learn_event_codes(find_column(frame, self.event_col), event_values)
        elif event_values:
            raise InputError("An event value was given without an event column. Name the column too.")

        self.varying.learn(frame)
        if not self.varying.names:
            raise InputError(
                "The varying formula is empty. Name a column, or write 1 for subgroup intercepts."
            )
        self.common.learn(frame, allow_constant="Intercept" not in self.varying.names)
        self.membership.learn(frame, allow_constant=False)
        for name in self.common.names:
            if name in self.varying.names:
                raise InputError(f"{name!r} is in both the varying and the common formula. Keep it in one.")

    def learn_meaning(self, covariates: dict[str, Any]) -> None:
        """Fix ``baselines`` and ``steps`` from ``covariates`` that the model has accepted."""
        blocks = {key: block for key, block in covariates.items() if block is not None}
        effects = np.hstack([blocks[key] for key in "zx" if key in blocks])
        self.baselines = meaning.find_baselines(effects, [*self.varying.names, *self.common.names])
        for key, block in blocks.items():
            self.steps |= meaning.find_steps(block, self.designs[key].names)

    def refuse_eventless(self, frame: pd.DataFrame, event: np.ndarray) -> None:
        """Name a level without events. If it is the reference, no coded column bears its name."""
        for design in (self.varying, self.common):
            if level := design.find_eventless(frame, event):
                raise InputError(
                    f"No subject at {level} has an event, so effects cannot be estimated for it or against "
                    "it. Merge it with another level, or leave those subjects out."
                ) from None

    def covariates(self, frame: pd.DataFrame) -> dict[str, Any]:
        """``z``, ``x`` and ``w`` for a complete frame; ``None`` for a formula with no columns."""
        return {key: design.matrix(frame) if design.names else None for key, design in self.designs.items()}

    def outcome(self, frame: pd.DataFrame) -> dict[str, Any]:
        """``event`` and ``time`` for a complete frame."""
        time = self._durations(frame)
        if self.event_col is None:
            return {"event": np.ones(len(frame), dtype=bool), "time": time}
        return {
            "event": outcomes.as_events(find_column(frame, self.event_col), self.event_codes),
            "time": time,
        }

    def _holds_spans(self, frame: pd.DataFrame) -> bool:
        return dates.span_in_days(find_column(frame, self.duration_col)) is not None

    def _durations(self, frame: pd.DataFrame) -> np.ndarray:
        if not self.in_days and self._holds_spans(frame):
            raise InputError(f"Column {self.duration_col!r} holds timedeltas. {UNIT_REMEDY}")
        origin = None if self.origin_col is None else find_column(frame, self.origin_col)
        return outcomes.as_durations(find_column(frame, self.duration_col), origin, self.date_format)


def _causes(column: pd.Series, gap: np.ndarray) -> list[str]:
    """Why cells that look filled in a spreadsheet have no value."""
    failed = {text.casefold() for text in distinct_texts(column[gap])} & cells.ERRORS
    written = (
        [f"Column {column.name!r} has {ERROR_CELLS.format(f'such as {min(failed).upper()}')}"]
        if failed
        else []
    )
    return column.attrs.get(UNREAD, {}).get(column.name, written)
