"""RISAFitter's average effects: those that the user asks for, and those with which a summary begins."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from risa_torch.columns.column import Column
from risa_torch.columns.levels import as_categories, find_levels
from risa_torch.errors import InputError
from risa_torch.model.average import AverageEffect
from risa_torch.model.validation import Validation
from risa_torch.reading.names import find_column
from risa_torch.report.findings import Findings
from risa_torch.report.terms import MOST_ARMS, CodedColumn, effect_named, in_other_formula, treatment_columns
from risa_torch.tables.frames import on_index
from risa_torch.tables.predictor import TablePredictor


class TableAverages(TablePredictor):
    data_: pd.DataFrame
    average_effect_: AverageEffect | None = None
    validation_: Validation | None = None
    _asked: tuple[AverageEffect, ...] = ()  # the latest for each column
    _summarised: Findings | None = None  # kept until another analysis is asked for

    def average_effect(
        self,
        horizon: Any = None,
        *,
        by: str | Sequence[str] | None = None,
        effect_of: str | None = None,
        propensity: Any = None,
    ) -> AverageEffect:
        """The treatment's doubly robust average effect, as ``RISAModel.average_effect`` gives it.

        The ``AverageEffect`` is kept as ``average_effect_``, and leads the printed summary and the report.

        Args:
            horizon: The time at which to compare the arms. By default a tenth of each arm reaches it.
            by: Columns of the fitted frame, in the formulas or not, whose levels each get an effect.
            effect_of: A varying covariate, by default the first. Of three or more arms, one is compared with
                the reference; name it as ``summary`` does.
            propensity: The known chance of this arm rather than the reference: a number or a column.
        """
        name = effect_named(self._coding, effect_of, "to average")
        if role := in_other_formula(name, self._coding):
            raise InputError(
                f"{name!r} is made from a column that is in the {role} formula too, so it cannot change "
                "while the covariates stay. Fit with all its terms in the varying formula."
            )
        found = self.model_.average_effect(
            self._one_time(horizon),
            by=self._subgroup_values(by),
            effect_of=name,
            propensity=self._propensity(propensity),
            randomised=CodedColumn.of(name, self._coding).is_randomised,
        )
        self.average_effect_, self._summarised = found, None
        self._asked = (*(other for other in self._asked if other.effect_of != name), found)
        return found

    def _each_arm(self) -> list[AverageEffect]:
        """Those that were not asked for share a horizon with whatever was."""
        model, coding, found = self.model_, self._coding, {one.effect_of: one for one in self._asked}
        names, latest = treatment_columns(coding), self.average_effect_ or self.validation_
        every = treatment_columns(coding, np.inf)
        if not names and any(map(model._is_separated, every[:MOST_ARMS])):  # as many grades of risk may be
            names = every
        horizon = latest.horizon if latest else min(map(model._default_horizon, names), default=None)
        for name in set(names) - set(found):
            randomised = CodedColumn.of(name, coding).is_randomised
            found[name] = model._average_effect(horizon, None, name, None, randomised)
        return [found[name] for name in coding.varying.names if name in found]

    def _subgroup_values(self, by: str | Sequence[str] | None) -> dict[str, pd.Series] | None:
        if by is None:
            return None
        names = list(by) if isinstance(by, list | tuple) else [by]
        if not all(map(pd.api.types.is_scalar, names)):
            raise InputError(
                "by must name columns of the fitted frame. Add yours to the frame before the fit."
            )
        coding, found = self._coding, [find_column(self.data_, name) for name in names]
        outcome = [
            name
            for name in (coding.spec.duration_col, coding.spec.event_col, coding.spec.lower_col)
            if name is not None
        ]
        for column in found:
            if any(column.name == find_column(self.data_, name).name for name in outcome):
                raise InputError(
                    f"Column {column.name!r} is part of the outcome. Name a baseline covariate in by."
                )
        factors = {find_column(self.data_, name).name: levels for name, levels in coding.levels.items()}
        return {str(column.name): subgroup_values(column, factors.get(column.name)) for column in found}

    def _propensity(self, given: Any) -> Any:
        if isinstance(given, str):
            return Column(find_column(self.data_, given)).numbers_or_nan()
        return on_index(given, self.data_.index, "propensity") if isinstance(given, pd.Series) else given


def subgroup_values(column: pd.Series, levels: list[str] | None = None) -> pd.Series:
    """Numbers or categories, as a formula would read them, with NaN where a value is missing."""
    missing = (whole := Column(column)).missing(levels or ())
    present = whole[~missing]
    if missing.all():
        raise InputError(f"Column {column.name!r} is empty, so it makes no subgroups. Name another.")
    if present.holds_dates:
        raise InputError(f"Column {column.name!r} holds dates. Make subgroups from it first, such as years.")
    if pd.api.types.is_bool_dtype(column) or (levels and pd.api.types.is_numeric_dtype(column)):
        return column.astype("category")
    if levels is None and present.is_quantity:
        return pd.Series(whole.numbers_or_nan())
    levels, codes = levels or find_levels(present, declared=True), np.full(len(column), -1)
    codes[~missing] = as_categories(present, levels).codes
    return pd.Series(pd.Categorical.from_codes(codes, levels))
