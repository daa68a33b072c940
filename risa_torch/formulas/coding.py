"""From a frame to the model's arrays, the same way at the fit and for every later prediction."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from risa_torch.errors import InputError, RISAWarning
from risa_torch.formulas import filling, meaning, study
from risa_torch.formulas.columns import find_missing, refuse_unread, rows_where, unread_causes
from risa_torch.formulas.design import Design
from risa_torch.formulas.observed import OutcomeCoding
from risa_torch.reading.names import find_column, fold

DROP_REMEDY = "Fill them in, or drop those rows with --drop-missing (drop_missing=True in Python)."
_IMPUTE_REMEDY = "In a randomised trial, --impute-missing (impute_missing=True in Python) can keep them."


@dataclass
class Coding(OutcomeCoding):
    """The outcome's columns and the three formulas. ``dataclasses.asdict`` gives it as JSON's types.

    Attributes:
        baselines, steps: How to read some of the coded columns' coefficients; see ``meaning``.
        open_cure: The terms of the cured share whose odds ratios have no finite estimate.
        pairs: The lower and the higher value of each coded column that has only two.
        randomised: Whether the user said that the first column of the varying formula was.
        impute_missing, fills: Whether to fill in missing covariates, and for each column how.
        n_distinct: The number of subjects, where they have several rows.
    """

    varying: Design
    common: Design
    membership: Design
    weights_col: Any = None
    cluster_col: Any = None
    baselines: dict[str, float] = field(default_factory=dict)
    steps: dict[str, float] = field(default_factory=dict)
    open_cure: list[str] = field(default_factory=list)
    pairs: dict[str, list[float]] = field(default_factory=dict)
    randomised: bool = False
    counts_col: Any = None
    impute_missing: bool = False
    fills: dict[str, filling.Fill] = field(default_factory=dict)
    n_distinct: int | None = None

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        """The inverse of ``dataclasses.asdict``. The formulas are vetted again."""
        designs: dict[str, Any] = {
            role: Design(**saved[role]) for role in ("varying", "common", "membership")
        }
        for design in designs.values():
            design.check_learned()
        # A file that lacks these means their defaults.
        plain = "origin_col", "date_format", "in_days", "entry_col", "lower_col", "weights_col", "cluster_col"
        later = "cutoff", "counts_col", "impute_missing", "n_distinct"
        optional: dict[str, Any] = {key: saved[key] for key in (*plain, *later) if key in saved}
        optional["competing_codes"] = list(saved.get("competing_codes", []))
        optional["fills"] = {
            name: filling.Fill(**fill) for name, fill in dict(saved.get("fills", {})).items()
        }
        for key in ("baselines", "steps"):
            optional[key] = {name: float(value) for name, value in dict(saved.get(key, {})).items()}
        optional["open_cure"] = list(saved.get("open_cure", []))
        pairs = dict(saved.get("pairs", {})).items()
        optional["pairs"] = {name: [float(low), float(high)] for name, (low, high) in pairs}
        optional["randomised"] = saved.get("randomised") is True
        codes = dict(saved["event_codes"])
        return cls(saved["duration_col"], saved["event_col"], event_codes=codes, **designs, **optional)

    @property
    def designs(self) -> dict[str, Design]:
        """The formulas under the names of the model's arguments."""
        return {"z": self.varying, "x": self.common, "w": self.membership}

    @property
    def covariate_columns(self) -> list[str]:
        """The user's columns that the formulas read."""
        names = dict.fromkeys(name for design in self.designs.values() for name in design.columns)
        added = set(map(filling.indicator_of, self.fills))
        return [name for name in names if name not in added]

    @property
    def fillable(self) -> list[str]:
        """The columns that only the common and membership formulas read, each once."""
        roles = [*self.varying.columns, *self.outcome_columns.values()]
        kept = set(map(fold, [*roles, self.weights_col, self.cluster_col, self.counts_col]))
        names = {fold(name): name for name in reversed(self.covariate_columns)}
        return [name for folded, name in reversed(names.items()) if folded not in kept]

    @property
    def levels(self) -> dict[str, list[str]]:
        """The columns that the formulas read as categories, with their levels, once learned."""
        return {name: levels for design in self.designs.values() for name, levels in design.levels.items()}

    def complete_rows(
        self, frame: pd.DataFrame, *, outcome: bool, remedy: str | None, also: Sequence[Any] = ()
    ) -> np.ndarray:
        """Which rows have every value needed. Given a ``remedy``, any other row is an error."""
        if not len(frame):
            raise InputError("The table has no rows. Give it one for each subject.")
        fillable = {find_column(frame, name).name for name in self.fillable}
        spared = fillable if self.impute_missing else set()
        covariates = [name for name in self.covariate_columns if find_column(frame, name).name not in spared]
        names = [*self.outcome_columns.values()] * outcome + [*covariates, *also]
        needed = [find_column(frame, name) for name in names if name is not None]
        levels = {find_column(frame, name).name: known for name, known in self.levels.items()}
        gaps = {column.name: find_missing(column, levels.get(column.name, ())) for column in needed}
        if outcome and (self.lower_col is not None or self.cutoff is not None):
            ends = find_column(frame, self.duration_col)
            other = self.event_col if self.lower_col is None else self.lower_col
            pair = [ends] if other is None else [ends, find_column(frame, other)]
            for column in pair:
                refuse_unread(column)
            if self.lower_col is None:  # A subject who is still followed has no end and no event yet.
                gaps |= {column.name: gaps[column.name] & ~self.open_ends(frame) for column in pair}
            else:  # One empty bound is an open one.
                gaps[ends.name] = gaps[pair[1].name] = study.find_open(ends) & gaps[pair[1].name]
        followed = self.seem_followed(frame) if outcome else np.zeros(0)
        has_open = self.are_many(frame, followed)
        complete = ~np.any([np.zeros(len(frame), dtype=bool), *gaps.values()], axis=0)
        found = [unread_causes(column, gaps[column.name]) for column in needed if gaps[column.name].any()]
        causes = list(dict.fromkeys(cause for column in found for cause in column))
        if has_open or not complete.any() or (remedy and not complete.all()):
            places = [f"{name!r} in {rows_where(frame, gap)}" for name, gap in gaps.items() if gap.any()]
            advice = remedy if complete.any() else "No row is complete: fill them in or use other columns."
            if has_open:
                advice = f"{self.cutoff_remedy} Dropping them would bias every result."
            elif followed.any() and self.origin_col is not None:
                advice = f"{self.cutoff_remedy} Otherwise: {advice}"
            elif not self.varying.names and all(name in fillable for name, gap in gaps.items() if gap.any()):
                advice = f"{advice} {_IMPUTE_REMEDY}"
            remedies = causes if all(found) else [*causes, str(advice)]
            raise InputError(f"Values are missing: {'; '.join(places)}. {' '.join(remedies)}")
        for cause in causes:
            warnings.warn(cause, RISAWarning, stacklevel=5)
        return complete

    def learn(
        self,
        frame: pd.DataFrame,
        event_values: Sequence[object],
        competing_values: Sequence[object] = (),
        counts: np.ndarray | None = None,
    ) -> None:
        """Fix the event codes, the fill values and the formulas' columns from the complete rows."""
        roles: dict[Any, str] = {}
        for role, name in (
            self.outcome_columns | {"weight": self.weights_col, "count": self.counts_col}
        ).items():
            first = role if name is None else roles.setdefault(find_column(frame, name).name, role)
            if first != role and (first, role) != ("entry", "lower bound"):  # as with one later visit
                raise InputError(f"Column {name!r} is both the {first} and the {role}. Name two columns.")
        for name in self.covariate_columns:
            if roles.get(find_column(frame, name).name) not in (None, "entry", "weight", "count"):
                raise InputError(f"Column {name!r} is part of the outcome. Remove it from the formulas.")
        self.learn_outcome(frame, event_values, competing_values)
        for name in ("randomised", "impute_missing"):
            if (flag := getattr(self, name)) not in (True, False):
                raise InputError(f"{name} is {flag!r}: pass True or False.")
            setattr(self, name, bool(flag))
        self._learn_formulas(frame if counts is None else frame.iloc[np.arange(len(frame)).repeat(counts)])

    def _learn_formulas(self, frame: pd.DataFrame) -> None:
        if self.impute_missing:
            self.fills = {name: filling.Fill.of(find_column(frame, name)) for name in self.fillable}
            frame = self.filled(frame)
        self.varying.learn(frame)
        if not self.varying.names:
            raise InputError(
                "The varying formula is empty. Name a column, or write 1 for subgroup intercepts."
            )
        if self.randomised and not self.varying.columns:
            raise InputError("A constant cannot be randomised. Put the treatment in the varying formula.")
        self.common.learn(frame, allow_constant="Intercept" not in self.varying.names)
        self.membership.learn(frame, allow_constant=False)
        for name in self.common.names:
            if name in self.varying.names:
                raise InputError(f"{name!r} is in both the varying and the common formula. Keep it in one.")
        if any(fill.count for fill in self.fills.values()):
            # An indicator without events would predict that no subject with that gap ever has one.
            failed = frame[self.outcome(frame).event]
            filling.add_indicators(self.common, failed, self.fills, beside=[self.varying])
            filling.add_indicators(self.membership, failed, self.fills, beside=[])

    def filled(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame that the formulas read."""
        return filling.filled(frame, self.fills, self.levels) if self.fills else frame

    def count_fills(self, frame: pd.DataFrame) -> dict[str, int]:
        """How many values are filled in each column that lacks any."""
        counts = {k: find_missing(find_column(frame, k), self.levels.get(k, ())).sum() for k in self.fills}
        return {name: int(count) for name, count in counts.items() if count}

    def learn_meaning(
        self, covariates: dict[str, Any], cure: pd.DataFrame | None = None, learnt: pd.DataFrame | None = None
    ) -> None:
        """Fix how to read the coefficients, from a fit's ``covariates`` and its summary's ``cure`` rows.

        ``learnt`` holds a network's outputs, if they took the place of the common columns.
        """
        blocks = {key: block for key, block in covariates.items() if block is not None}
        labels = {key: design.names for key, design in self.designs.items()}
        if learnt is not None:
            blocks["x"], labels["x"] = learnt.to_numpy(), list(learnt.columns)
        effects, names = np.hstack([blocks[key] for key in "zx" if key in blocks]), labels["z"] + labels["x"]
        self.baselines = meaning.find_baselines(effects, names)
        self.open_cure = [] if cure is None else meaning.find_separated(effects, names, cure)
        for key, block in blocks.items():
            if key != "x" or learnt is None:
                self.steps |= meaning.find_steps(block, labels[key])
                self.pairs |= meaning.find_pairs(block, labels[key])

    def refuse_eventless(self, frame: pd.DataFrame, event: np.ndarray) -> None:
        """Name a level without events. If it is the reference, no coded column bears its name."""
        for design in (self.varying, self.common):
            if level := design.find_eventless(self.filled(frame), event):
                raise InputError(
                    f"No subject at {level} has an event, so effects cannot be estimated for it or against "
                    "it. Merge it with another level, or leave those subjects out."
                ) from None

    def covariates(self, frame: pd.DataFrame) -> dict[str, Any]:
        """``z``, ``x`` and ``w`` for a complete frame; ``None`` for a formula with no columns."""
        frame = self.filled(frame)
        return {key: design.matrix(frame) if design.names else None for key, design in self.designs.items()}
