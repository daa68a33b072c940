"""One comparison of two arms, as it is shown: its hazard ratio and its differences, by subgroup."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import pandas as pd

from risa_torch.model.average import ABSOLUTE_SCALES, INCIDENCE, AverageEffect, Interaction, Level
from risa_torch.model.hazard_ratio import HazardRatio
from risa_torch.report.formats import figure, p_is
from risa_torch.report.shown_effects import HAZARD, ShownEffect, alike, as_row, scale_title
from risa_torch.report.terms import CodedColumn

_VAST = 1e4  # a hazard ratio whose limits are so many times apart says nothing


class Panel(NamedTuple):
    """The effects on one scale: a row for all subjects, and then one for each subgroup."""

    title: str
    rows: list[ShownEffect]
    shrunk: list[ShownEffect]  # empty for the hazard ratio
    tests: dict[str, Interaction]  # by covariate

    def tested(self, covariate: str) -> str:
        test = self.tests[covariate]
        adjusted = p_is(test.p_adjusted).lstrip("p =")
        return "no test" if math.isnan(test.p) else f"{p_is(test.p)}, adj. {adjusted}"


@dataclass(frozen=True)
class ByHazard:
    """A comparison by Cox regression alone, as where the treatment changes during follow-up."""

    hazard: HazardRatio | None  # None for events that are known only to intervals
    column: CodedColumn

    @property
    def title(self) -> str:
        """Such as ``arm = drug, against placebo``."""
        low, high = self.column.arms
        return f"{high}, against {low.removeprefix(high.partition(' = ')[0] + ' = ')}"

    @property
    def is_unadjusted(self) -> bool:
        return False

    @property
    def stated(self) -> tuple[str, ...]:
        """The absolute scales of the findings. The first is that of the forest plot."""
        return ()

    @property
    def scales(self) -> list[str]:
        return []

    @property
    def levels(self) -> list[Level]:
        return self.hazard.levels if self.hazard else []

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(level.covariate for level in self.levels))

    @property
    def further_adjusted(self) -> ShownEffect | None:
        """The hazard ratio with the terms that joined, if they move it by over half a standard error."""
        if self.hazard is None or (found := self.hazard.further_adjusted) is None or not found.lower:
            return None
        if self.column.is_randomised:  # then they cannot confound
            return None
        gap = abs(math.log(found.estimate / self.hazard.ratios[0].estimate))
        return (
            ShownEffect(**vars(found), decimals=2) if 8 * gap > math.log(found.upper / found.lower) else None
        )

    def panel(self, scale: str) -> Panel:
        assert self.hazard is not None and scale == HAZARD
        whole, *others = (ShownEffect(**vars(ratio), decimals=2) for ratio in self.hazard.ratios)
        rows = [whole, *itertools.compress(others, map(self.levels.__contains__, self.hazard.levels))]
        rows = [row if row.upper < _VAST * row.lower else row._replace(estimate=math.nan) for row in rows]
        tests = {test.covariate: test for test in self.hazard.tests}
        return Panel(scale_title(HAZARD, 0, self.column.coding), rows, [], tests)

    def panels(self, *scales: str) -> list[Panel]:
        """The hazard ratio's, and those of these scales or else of the forest plot's."""
        return [self.panel(one) for one in (*[HAZARD] * bool(self.hazard), *(scales or self.stated[:1]))]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each scale and subgroup, with the numbers unrounded."""
        subgroups = [("", "All subjects"), *((one.covariate, one.words) for one in self.levels)]
        table = pd.DataFrame(subgroups, columns=["covariate", "subgroup"])
        for arm, name in ((1, "treated"), (0, "control")) if self.column.sides else ():
            table[[f"events_{name}", f"subjects_{name}"]] = self.counts(arm)
        parts = {}
        for title, rows, shrunk, tests in self.panels(*self.scales):
            part = parts[self.title, title + ", unadjusted" * self.is_unadjusted] = table.copy()
            part[["estimate", "lower", "upper"]] = [row[1:4] for row in rows]
            part[["shrunk", "shrunk_lower", "shrunk_upper"]] = [row[1:4] for row in shrunk] or math.nan
            p = {name: (test.p, test.p_adjusted) for name, test in tests.items()}
            part[["p_interaction", "p_adjusted"]] = [p.get(name, [math.nan] * 2) for name, _ in subgroups]
        return pd.concat(parts, names=["comparison", "measure"]).reset_index([0, 1])

    def counts(self, arm: int) -> list[tuple[int, int]]:
        """One arm's events and subjects in each row of a panel."""
        every = self.hazard.levels if self.hazard else self.levels
        first = [one for one in every if one.covariate == self.covariates[0]]
        whole = sum(one.events_by_arm[arm] for one in first), sum(one.subjects_by_arm[arm] for one in first)
        return [whole, *((one.events_by_arm[arm], one.subjects_by_arm[arm]) for one in self.levels)]


@dataclass(frozen=True)
class Overall(ByHazard):
    """With the average effects."""

    found: AverageEffect

    @property
    def shown(self) -> AverageEffect:
        """Where the arms do not overlap, the unadjusted comparison."""
        return self.found.unadjusted or self.found

    @property
    def is_unadjusted(self) -> bool:
        return bool(self.found.separated_by)

    @property
    def stated(self) -> tuple[str, ...]:
        """Under competing events the others are cause-specific."""
        return (INCIDENCE,) if self.column.coding.competing_codes else ABSOLUTE_SCALES

    @property
    def scales(self) -> list[str]:
        return list(dict.fromkeys([self.stated[0], *(row.scale for row in self.shown.effects)]))

    @property
    def levels(self) -> list[Level]:
        """With the counts of all their subjects, which poor overlap reduces only for the differences."""
        kept = {level.words for level in self.shown.levels}
        return [level for level in (self.hazard or self.shown).levels if level.words in kept]

    def panel(self, scale: str) -> Panel:
        if scale == HAZARD:
            return super().panel(scale)
        effects = [one for one in self.shown.effects if one.scale == scale]
        rows = alike([as_row(one) for one in effects])
        if rows[0].upper - rows[0].lower >= 0.5:
            rows = [row._replace(decimals=min(row.decimals, 1)) for row in rows]
        drawn = (replace(e, estimate=e.shrunk, lower=e.shrunk_lower, upper=e.shrunk_upper) for e in effects)
        tests = {test.covariate: test for test in self.shown.tests if test.scale == scale}
        title = scale_title(scale, self.found.horizon, self.column.coding)
        return Panel(title, rows, [as_row(one, rows[0].decimals) for one in drawn], tests)

    @property
    def bound(self) -> str | None:
        """What is known of the time ratio, if an arm has no event."""
        (low, high), (least, most) = self.column.arms, self.found.ratio_bounds or (0, math.inf)
        if (least, most) == (0, math.inf):
            return None
        who, limit = (high, f"at least {figure(least)}") if least else (low, f"at most {figure(most)}")
        limit += " (one-sided 95% bound)"
        return f"no subject with {who} has an event, and the time ratio for {self.title}, is {limit}"
