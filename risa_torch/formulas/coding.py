"""From a frame to the model's arrays, the same way at the fit and for every later prediction."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from risa_torch.errors import InputError
from risa_torch.formulas import outcomes
from risa_torch.formulas.columns import find_missing, rows_where
from risa_torch.formulas.design import Design
from risa_torch.reading.names import find_column

DROP_REMEDY = "Fill them in, or drop those rows with --drop-missing (drop_missing=True in Python)."


@dataclass
class Coding:
    """The outcome's columns and the three formulas. ``dataclasses.asdict`` gives it as JSON's types."""

    duration_col: Any
    event_col: Any
    varying: Design
    common: Design
    membership: Design
    event_codes: dict[str, bool] = field(default_factory=dict)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        """The inverse of ``dataclasses.asdict``. The formulas are vetted again."""
        designs = {role: Design(**saved[role]) for role in ("varying", "common", "membership")}
        for design in designs.values():
            design.check_learned()
        return cls(
            saved["duration_col"], saved["event_col"], event_codes=dict(saved["event_codes"]), **designs
        )

    @property
    def designs(self) -> dict[str, Design]:
        """The formulas under the names of the model's arguments."""
        return {"z": self.varying, "x": self.common, "w": self.membership}

    @property
    def covariate_columns(self) -> list[str]:
        """The columns that the formulas read."""
        return list(dict.fromkeys(name for design in self.designs.values() for name in design.columns))

    @property
    def categorical_columns(self) -> list[str]:
        """The columns that the formulas read as categories, once learned."""
        return [name for design in self.designs.values() for name in design.categorical_columns]

    @property
    def outcome_columns(self) -> list[Any]:
        """The time column, and the event column if there is one."""
        return [name for name in (self.duration_col, self.event_col) if name is not None]

    def complete_rows(self, frame: pd.DataFrame, *, outcome: bool, remedy: str | None) -> np.ndarray:
        """Which rows have every value needed. Given a ``remedy``, any other row is an error."""
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"The data must be a pandas DataFrame, not a {type(frame).__name__}.")
        if not len(frame):
            raise InputError("The table has no rows. Give it one for each subject.")
        needed = [
            find_column(frame, name) for name in [*self.outcome_columns * outcome, *self.covariate_columns]
        ]
        gaps = {column.name: find_missing(column) for column in needed}
        complete = ~np.any([np.zeros(len(frame), dtype=bool), *gaps.values()], axis=0)
        if not complete.any() or (remedy and not complete.all()):
            places = [f"{name!r} in {rows_where(frame, gap)}" for name, gap in gaps.items() if gap.any()]
            advice = remedy if complete.any() else "No row is complete: fill them in or use other columns."
            raise InputError(f"Values are missing: {'; '.join(places)}. {advice}")
        return complete

    def learn(self, frame: pd.DataFrame, event_values: Sequence[object]) -> None:
        """Fix the event codes and the formulas' columns from a frame with no missing values."""
        outcome_names = [find_column(frame, name).name for name in self.outcome_columns]
        if len(set(outcome_names)) < len(outcome_names):
            raise InputError(f"Column {outcome_names[0]!r} is both the time and the event. Name two columns.")
        for name in self.covariate_columns:
            if find_column(frame, name).name in outcome_names:
                raise InputError(f"Column {name!r} is part of the outcome. Remove it from the formulas.")
        outcomes.as_durations(find_column(frame, self.duration_col))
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

    def covariates(self, frame: pd.DataFrame) -> dict[str, Any]:
        """``z``, ``x`` and ``w`` for a complete frame; ``None`` for a formula with no columns."""
        return {key: design.matrix(frame) if design.names else None for key, design in self.designs.items()}

    def outcome(self, frame: pd.DataFrame) -> dict[str, Any]:
        """``event`` and ``time`` for a complete frame."""
        time = outcomes.as_durations(find_column(frame, self.duration_col))
        if self.event_col is None:
            return {"event": np.ones(len(frame), dtype=bool), "time": time}
        return {
            "event": outcomes.as_events(find_column(frame, self.event_col), self.event_codes),
            "time": time,
        }
