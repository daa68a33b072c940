"""The course of an effect that changes with time."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from risa_torch.mixture.time_ratios import OverTime, TimeRatios
from risa_torch.model.effect_over_time import LogRatios
from risa_torch.report.formats import amount, figure, in_series, rounded
from risa_torch.report.terms import CodedColumn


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
    """One column's time ratios: before and after a change point if those tell all, or else at three times."""

    who: str
    ratios: list[list[list[float]]]  # by group, and by period or time: the estimate and any limits
    times: list[float]  # the change point alone, or the three
    spans: list[tuple[float, float]]  # at each time, the ratios whose comparison lies within the data's times

    @classmethod
    def of(
        cls, column: CodedColumn, facts: OverTime, ratios: TimeRatios, evaluate: Callable[[LogRatios], Tensor]
    ) -> "Course":
        """``evaluate`` gives the log ratios that are picked, with their limits on a last axis."""
        j, (who, step) = column.coding.varying.names.index(column.name), step_from_reference(column, facts)
        if ratios.z_spread[j] == 0:
            found = evaluate(lambda some: some.log_in_periods(j, step))
            return cls(who, found.exp().tolist(), [float(facts.change_point.exp())], [])
        times, (first, last) = facts.times[j], facts.span.tolist()
        found = evaluate(lambda some: some.log_at(times.to(some.rho).log(), j, step))
        spans = [(time / last, time / first) if len(found) == 1 else (0, math.inf) for time in times.tolist()]
        return cls(who, found.exp().tolist(), times.tolist(), spans)

    def in_words(self, group: int, written: Callable[..., str]) -> str:
        if not self.spans:
            early, late = (written(*ratio) for ratio in self.ratios[group])
            return (
                f"{self.who} multiplies the time to the event by {early} until time "
                f"{rounded(self.times[0], 3)}, and the time beyond that by {late}"
            )
        parts = []
        for time, ratio, (least, most) in zip(self.times, self.ratios[group], self.spans, strict=True):
            text = written(*ratio)
            if not least <= ratio[0] <= most:  # The comparison would rest on the law's tail alone.
                text = f"over {figure(most)}" if ratio[0] > most else f"under {figure(least)}"
            parts.append(f"{text} at time {rounded(time, 2)}")
        return f"{self.who} has a time ratio of {in_series(dict.fromkeys(parts))}"
