"""The course of an effect that changes with time."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from risa_torch.mixture.time_ratios import OverTime, TimeRatios
from risa_torch.model.effect_over_time import LogRatios
from risa_torch.report.formats import amount, figure, in_series, rounded
from risa_torch.report.structure import RATIO_NAMES
from risa_torch.report.terms import CodedColumn, when

MULTIPLIED = {"times": "the time to the event", "hazards": "the hazard", "odds": "the odds of the event"}


def step_from_reference(column: CodedColumn, facts: OverTime) -> tuple[str, float]:
    """The step for which a changing column's ratios are stated: in words, and as a number."""
    name, coding = column.name, column.coding
    reference = float(facts.z_reference[coding.varying.names.index(name)])
    if column.level is not None:
        return column.step_in_words(1), 1.0
    if pair := coding.pairs.get(name):
        start, to = sorted(pair, key=lambda value: abs(value - reference))
        return f"{name} = {amount(to)}, against {amount(start)},", to - start
    step = coding.steps.get(name, 1.0)
    return f"a rise of {amount(step)} in {name}, from {rounded(reference, 4)},", step


@dataclass(frozen=True)
class Course:
    """One column's ratios: before and after a change point if those tell all, or else at three times."""

    who: str
    proportional: str
    ratios: list[list[list[float]]]  # by group, and by period or time: the estimate and any limits
    times: list[str]  # the change point alone, or the three
    spans: list[tuple[float, float]]  # at each time, the ratios whose comparison lies within the data's times

    @classmethod
    def of(
        cls, column: CodedColumn, facts: OverTime, ratios: TimeRatios, evaluate: Callable[[LogRatios], Tensor]
    ) -> "Course":
        """``evaluate`` gives the log ratios that are picked, with their limits on a last axis."""
        coding, scale = column.coding, ratios.proportional
        j, (who, step) = coding.varying.names.index(column.name), step_from_reference(column, facts)
        if ratios.has_two_periods(j):
            found, point = evaluate(lambda some: some.log_in_periods(j, step)), facts.change_point.exp()
            until = when(float(f"{point:.3g}"), coding) + " after it begins" * bool(facts.since_change)
            return cls(who, scale, found.exp().tolist(), [until], [])
        times, (first, last) = facts.times[j].tolist(), facts.span.tolist()
        found = evaluate(lambda some: some.log_on_its_scale(facts.times[j].to(some.rho).log(), j, step))
        is_of_times = len(found) == 1 and scale == "times"
        spans = [(time / last, time / first) if is_of_times else (0, math.inf) for time in times]
        return cls(who, scale, found.exp().tolist(), [when(float(f"{t:.2g}"), coding) for t in times], spans)

    def in_words(self, group: int, written: Callable[..., str]) -> str:
        if not self.spans:
            early, late = (written(*ratio) for ratio in self.ratios[group])
            then = (
                f"the time beyond that by {late}" if self.proportional == "times" else f"by {late} after that"
            )
            what = MULTIPLIED[self.proportional]
            return f"{self.who} multiplies {what} by {early} until {self.times[0]}, and {then}"
        parts = []
        for time, ratio, (least, most) in zip(self.times, self.ratios[group], self.spans, strict=True):
            text = written(*ratio)
            if not least <= ratio[0] <= most:  # The comparison would rest on the law's tail alone.
                text = f"over {figure(most)}" if ratio[0] > most else f"under {figure(least)}"
            parts.append(f"{text} at {time}")
        name = RATIO_NAMES[self.proportional]
        return f"{self.who} has {'an' if name[0] == 'o' else 'a'} {name} of {in_series(dict.fromkeys(parts))}"
