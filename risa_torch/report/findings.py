"""All that a fit to a table found, as plain data. The text, the JSON and the page are made from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd

from risa_torch.coding.coding import Coding
from risa_torch.inference.modifiers import LEVEL, ModifierTest
from risa_torch.model import RISAModel
from risa_torch.model.average import AverageEffect
from risa_torch.model.profiles import Rule
from risa_torch.model.validation import Validation
from risa_torch.report.courses import Course
from risa_torch.report.overall import ByHazard, Overall
from risa_torch.report.ratio_table import stated, stated_summary
from risa_torch.report.structure import Structure, log_effect_bound, log_ratio_limits
from risa_torch.report.terms import CodedColumn, effect_columns, interactions, listed


@dataclass(frozen=True)
class Findings:
    coding: Coding
    dropped: list[object]  # the labels of the rows that lacked a value
    model: Structure
    coefficients: pd.DataFrame
    contrasts: pd.DataFrame | None  # between the groups
    courses: dict[str, Course]  # of the effects that change with time
    log_bound: list[float] | None  # on how far two hidden groups could differ, for each varying column
    comparisons: Sequence[ByHazard]  # each arm against the reference
    objection: str | None  # why the model's groups and ratios are no findings, if they are none
    test: ModifierTest | None
    modified: str | None  # the effect that the strongest candidate modifies
    rule: Rule | None  # who gains most
    validation: Validation | None
    n_validated: int  # the subjects to whom it gave a group

    @classmethod
    def of(
        cls,
        fitted: RISAModel,
        coding: Coding,
        comparisons: Sequence[ByHazard],
        test: ModifierTest | None,
        validation: Validation | None,
        n_validated: int,
        dropped: list[object] | None,
    ) -> "Findings":
        """``dropped`` is None for a loaded model, which holds no subjects."""
        model = Structure.of(fitted, effect_columns(coding))
        averages = [one.found for one in comparisons if isinstance(one, Overall)]
        objection, modified, rule, courses = _objection(model, averages), None, None, {}
        if test is not None:
            modified = name if (name := test.modifiers[0].effect_of) in model.effects else model.effects[0]
            rule = None if objection or dropped is None else fitted.membership_rule(effect_of=modified)
        for name in model.changing:
            assert model.over_time is not None
            column, limits = CodedColumn.of(name, coding), partial(log_ratio_limits, fitted)
            courses[name] = Course.of(column, model.over_time, model.time_ratios, limits)
        return cls(
            coding=coding,
            dropped=dropped or [],
            model=model,
            coefficients=stated_summary(model, coding),
            contrasts=stated(model.contrasts, coding) if model.n_groups > 1 else None,
            courses=courses,
            log_bound=None if model.settings["n_groups"] or objection else log_effect_bound(fitted),
            comparisons=comparisons,
            objection=objection,
            test=test,
            modified=modified,
            rule=rule,
            validation=validation,
            n_validated=n_validated,
        )

    def column(self, name: str) -> CodedColumn:
        return CodedColumn.of(name, self.coding)

    @property
    def overall(self) -> list[Overall]:
        """The comparisons that have an average effect."""
        return [one for one in self.comparisons if isinstance(one, Overall)]

    @property
    def is_separated(self) -> bool:
        """Whether some arms do not overlap."""
        return any(one.found.separated_by for one in self.overall)

    @property
    def has_eventless_arm(self) -> bool:
        return any(one.found.ratio_bounds for one in self.overall)

    @property
    def undetermined(self) -> list[str]:
        """The treatments that only Cox regression could compare, and for which it finds no ratio."""
        by_cox = [one for one in self.comparisons if not isinstance(one, Overall)]
        return [one.column.name for one in by_cox if one.hazard and math.isnan(one.hazard.ratios[0].estimate)]

    @property
    def could_show_groups(self) -> bool:
        """Whether groups were looked for, in data that bear on every effect."""
        return self.model.was_searched and not (self.has_eventless_arm or self.undetermined)

    @property
    def differing(self) -> dict[str, float]:
        """The covariates of ``by`` whose adjusted p is significant: that, times the arms and scales."""
        panels = [panel for one in self.comparisons for panel in one.panels(*one.stated) if panel.tests]
        tests = [test for panel in panels for test in panel.tests.values() if test.p_adjusted <= LEVEL]
        tests.sort(key=lambda test: -test.p_adjusted)
        return {test.covariate: test.p_adjusted * len(panels) for test in tests}

    @property
    def interacting(self) -> dict[str, float]:
        """The formulas' significant interactions with a varying column, each with its least p."""
        p = self.model.summary["p"].groupby(level=1).min()
        return {
            name: p[name]
            for name in interactions(self.coding)
            if p.get(name, 1) <= LEVEL and not self.objection
        }


def _objection(model: Structure, averages: list[AverageEffect]) -> str | None:
    if apart := [one for one in averages if one.separated_by]:
        own = listed(one.effect_of for one in apart)
        others = listed(name for one in apart for name in one.separated_by)
        return f"The model cannot tell the effect of {own} from that of {others}"
    return "The best model found does not fit these data" if model.misfits else None
