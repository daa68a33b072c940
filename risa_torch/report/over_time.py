"""An effect that changes with time in words."""

import itertools
from collections.abc import Callable

import torch

from risa_torch.formulas.coding import Coding
from risa_torch.model import RISAModel
from risa_torch.model.over_time import LogRatios, with_limits
from risa_torch.report.shown import (
    amount,
    figure,
    in_series,
    level_of,
    listed,
    rounded,
    step_in_words,
)
from risa_torch.selection.over_time import OverTime, TimeRatios


def contrast(name: str, coding: Coding, facts: OverTime) -> tuple[str, float]:
    """The step from a column's reference for which its ratios are stated: in words, and as a number."""
    reference = float(facts.z_reference[coding.varying.names.index(name)])
    if level_of(name):
        return step_in_words(name, 1, coding), 1.0
    if pair := coding.pairs.get(name):
        start, to = sorted(pair, key=lambda value: abs(value - reference))
        return f"{name} = {amount(to)}, against {amount(start)},", to - start
    step = coding.steps.get(name, 1.0)
    return f"a rise of {amount(step)} in {name}, from {rounded(reference, 4)},", step


def course(
    name: str, coding: Coding, facts: OverTime, ratios: TimeRatios, stated: Callable[[LogRatios], list[str]]
) -> str:
    """One changing column's effect, with each ratio as ``stated`` puts it.

    It is given in the two periods if they tell all, and otherwise at three times.
    """
    column, (who, step) = coding.varying.names.index(name), contrast(name, coding, facts)
    if ratios.z_spread[column] == 0:
        early, late = stated(lambda found: found.log_in_periods(column, step))
        return (
            f"{who} multiplies the time to the event by {early} until time "
            f"{rounded(float(facts.change_point.exp()), 3)}, and the time beyond that by {late}"
        )
    times, (first, last), parts = facts.times[column], facts.span.tolist(), []
    compared = times / ratios.log_at(times.log(), column, step)[0].exp()
    texts = stated(lambda found: found.log_at(times.to(found.rho).log(), column, step))
    for time, other, text in zip(times.tolist(), compared.tolist(), texts, strict=True):
        # Outside the data's span the comparison would rest on the law's tail alone.
        if len(ratios.rho) == 1 and not first <= other <= last:
            text = f"over {figure(time / first)}" if other < first else f"under {figure(time / last)}"
        parts.append(f"{text} at time {rounded(time, 2)}")
    return f"{who} has a time ratio of {in_series(dict.fromkeys(parts))}"


def effect(model: RISAModel, coding: Coding, name: str, group: int) -> str:
    """One changing column's effect in one group, with intervals."""
    fit = model._fit
    assert fit.over_time is not None
    if fit.se.rho[group, coding.varying.names.index(name)].isinf():
        return f"the effect of {' = '.join(level_of(name) or [name])} cannot be determined"

    def with_intervals(log_ratios: LogRatios) -> list[str]:
        found = with_limits(fit, log_ratios)
        rows = torch.stack([found.estimate, found.lower, found.upper], 2)[group].exp().tolist()
        return [
            f"{figure(estimate)} (95% interval {figure(lower)} to {figure(upper)})"
            for estimate, lower, upper in rows
        ]

    return course(name, coding, fit.over_time, fit.time_ratios, with_intervals)


def how_to_read(model: RISAModel, coding: Coding) -> list[str]:
    """What the ratios of a changing effect rest on."""
    sentences = []
    if model.change_point_ is not None:
        sentences.append(
            "The time of the change was chosen from the data, and the intervals take it as given. The true "
            "change may be more gradual."
        )
    if in_spread := list(itertools.compress(coding.varying.names, model._fit.time_ratios.z_spread.tolist())):
        sentences.append(
            f"The spread of log time depends on {listed(in_spread)}, so no single time ratio describes it. A "
            "ratio at some time is that time, divided by the one at which the comparison subjects reach the "
            "same survival."
        )
    return sentences
