"""The overall effect, and that in named subgroups, as they are shown: in rows and in words."""

import math
from dataclasses import dataclass, replace

from risa_torch.model.average import ALL, INCIDENCE, AverageEffect
from risa_torch.reading.names import fold, quote
from risa_torch.report.formats import amount, figure, p_is
from risa_torch.report.shown_effects import ShownEffect, alike, as_row, scale_title
from risa_torch.report.terms import CodedColumn, listed

_MOST_NAMED = 6  # of the covariates that were adjusted for


@dataclass(frozen=True)
class Overall:
    """An average effect, with the column that it is the effect of."""

    found: AverageEffect
    column: CodedColumn

    @property
    def shown(self) -> AverageEffect:
        """Where the arms do not overlap, the unadjusted comparison."""
        return self.found.unadjusted or self.found

    @property
    def opening(self) -> str:
        return "Unadjusted" if self.found.unadjusted else "Overall"

    @property
    def title(self) -> str:
        """Such as ``arm = drug, against placebo``."""
        low, high = self.column.arms
        return f"{high}, against {low.removeprefix(high.partition(' = ')[0] + ' = ')}"

    @property
    def horizon(self) -> str:
        return f"time {amount(self.found.horizon)}"

    @property
    def scales(self) -> list[str]:
        """Under competing events, the cumulative incidence comes first."""
        return sorted(
            dict.fromkeys(e.scale for e in self.shown.effects), key=lambda scale: scale != INCIDENCE
        )

    @property
    def has_incidence(self) -> bool:
        return INCIDENCE in self.scales

    @property
    def incidence(self) -> list[str]:
        """Each arm's share with the event by the horizon, if that is known."""
        decimals = self.row(INCIDENCE).decimals
        return [f"{1 - float(arm.curve.survival[-1]):.{decimals}%}" for arm in self.shown.incidence_arms]

    def row(self, scale: str) -> ShownEffect:
        """For all subjects."""
        row = alike([as_row(e) for e in self.shown.effects if (e.scale, e.group) == (scale, ALL)])[0]
        return replace(row, decimals=min(row.decimals, 1)) if row.upper - row.lower >= 0.5 else row

    @property
    def survival(self) -> list[str]:
        """Each arm's share with no event by the horizon, if that is known, as precise as the difference."""
        decimals = self.row("survival").decimals
        return [f"{float(arm.curve.survival[-1]):.{decimals}%}" for arm in self.shown.arms]

    @property
    def sentence(self) -> str:
        (low, high), survival, mean = self.column.arms, self.row("survival"), self.row("rmst")
        if math.isnan(survival.estimate):
            return f"The overall difference between {high} and {low} by {self.horizon} cannot be determined."
        opening, first = f"{self.opening},", ""
        if self.has_incidence:
            opening = f"If {quote(self.column.coding.competing_codes)} could not happen (cause-specific),"
            first = f"{self._incidence_sentence} "
        start = f"{opening} with {high} against {low}, the share with no event by {self.horizon} differs by"
        if self.survival:
            start = (
                f"{opening} {self.survival[1]} {'would have' if first else 'have'} no event by "
                f"{self.horizon} with {high}, against {self.survival[0]} with {low}: a difference of"
            )
        return (
            f"{first}{start} {survival.signed} percentage points (95% interval {survival.signed_limits}). "
            f"The mean time without the event, up to then, differs by {mean.signed} ({mean.signed_limits})."
        )

    @property
    def _incidence_sentence(self) -> str:
        (low, high), row = self.column.arms, self.row(INCIDENCE)
        if math.isnan(row.estimate):
            return f"The overall difference in cumulative incidence by {self.horizon} cannot be determined."
        start = f"Overall, with {high} against {low}, the cumulative incidence by {self.horizon} differs by"
        if self.incidence:
            start = (
                f"{self.opening}, the cumulative incidence of the event by {self.horizon} is "
                f"{self.incidence[1]} with {high}, against {self.incidence[0]} with {low}: a difference of"
            )
        return f"{start} {row.signed} percentage points (95% interval {row.signed_limits})."

    @property
    def method(self) -> str:
        """What a doubly robust estimate was adjusted for."""
        if self.found.separated_by:
            return (
                f"The arms do not overlap in {listed(self.found.separated_by)}, so no adjusted effect can be "
                "given. The unadjusted figures compare the arms as they are, with all else in which they "
                "differ."
            )
        coding, own = self.column.coding, self.column.sources
        varying = (CodedColumn.of(name, coding).sources for name in coding.varying.names)
        others = [sources for sources in varying if not sources & own]
        used = {*map(fold, coding.common.columns + coding.membership.columns)}.union(*others)
        columns = [name for name in coding.covariate_columns if fold(name) in used]
        if not columns:
            return "The formulas have no covariates to adjust these figures for."
        named = listed(columns) if len(columns) <= _MOST_NAMED else f"{len(columns):,} covariates"
        return f"These figures are adjusted for {named} by a doubly robust method."

    @property
    def beside_the_model(self) -> str | None:
        """The fitted model's own average effect, and whether the two agree."""
        if not self.found.fitted or not self.row("survival").is_known:
            return None
        own = {
            e.scale: as_row(replace(e, se=0), self.row(e.scale).decimals).signed
            for e in self.found.fitted
            if not (e.scale == INCIDENCE and math.isnan(e.estimate))
        }
        figures = f"{own['survival']} points and {own['rmst']}"
        if INCIDENCE in own:
            figures = f"{own[INCIDENCE]} points of incidence, and cause-specifically {figures}"
        elif self.has_incidence:
            figures = f"{figures} for the cause-specific differences"
        if not self.found.disagrees:
            errors = {e.scale: (e.estimate, e.se) for e in self.found.effects if e.group == ALL}
            if any(abs(e.estimate - errors[e.scale][0]) > errors[e.scale][1] for e in self.found.fitted):
                return f"The model below gives {figures}. Prefer the figures above, which assume less."
            return f"The model below gives {figures}, in line with them."
        return (
            f"The model below disagrees: it gives {figures}. Prefer the figures above, "
            "which assume less, and distrust the model's time ratios and predictions."
        )

    @property
    def bound(self) -> str | None:
        """What is known of the time ratio, if an arm has no event."""
        (low, high), (least, most) = self.column.arms, self.found.ratio_bounds or (0, math.inf)
        if (least, most) == (0, math.inf):
            return None
        who, limit = (high, f"at least {figure(least)}") if least else (low, f"at most {figure(most)}")
        limit += " (one-sided 95% bound)"
        return f"no subject with {who} has an event, and the time ratio for {self.title}, is {limit}"

    def subgroups(self) -> dict[str, list[ShownEffect]]:
        """Each scale's title, and a row for all subjects and then for each level."""
        return {
            scale_title(scale, self.found.horizon, competing=self.has_incidence): alike(
                [as_row(e) for e in self.shown.effects if e.scale == scale]
            )
            for scale in self.scales
        }

    def interactions(self) -> list[str]:
        """For each covariate, its tests in words."""
        sentences = []
        for covariate in dict.fromkeys(test.covariate for test in self.shown.tests):
            p = {test.scale: test.p for test in self.shown.tests if test.covariate == covariate}
            if math.isnan(p["survival"]) or math.isnan(p["rmst"]):
                sentences.append(
                    f"The levels of {covariate} cannot be compared, for lack of events or of an arm."
                )
            else:
                kind = "cause-specific " * self.has_incidence
                words = {INCIDENCE: "the cumulative incidence", "survival": self.column.coding.survival}
                tests = [
                    f"{p_is(p[k])} for {v}" for k, v in words.items() if not math.isnan(p.get(k, math.nan))
                ]
                sentences.append(
                    f"Test of equal differences across {covariate}: {', '.join(tests)}, and "
                    f"{p_is(p['rmst'])} for the {kind}mean time."
                )
        return sentences
