"""An effect that changes with time in words, and the choice between it and groups."""

import math
from collections.abc import Sequence

from torch import Tensor

from risa_torch.formulas.coding import Coding
from risa_torch.model import RISAModel
from risa_torch.model.over_time import with_limits
from risa_torch.report.shown import amount, changing_columns, figure, in_series, level_of, listed, percent
from risa_torch.selection.over_time import OverTime, TimeRatios

_VAST = math.log(1000)  # a time ratio beyond this says only that a group outlasts the follow-up


def contrast(name: str, coding: Coding, facts: OverTime) -> tuple[str, float]:
    """The step from a column's reference for which its ratios are stated: in words, and as a number."""
    reference = float(facts.z_reference[coding.varying.names.index(name)])
    if level := level_of(name):
        return " = ".join(level), 1.0
    if pair := coding.pairs.get(name):
        start, to = sorted(pair, key=lambda value: abs(value - reference))
        return f"{name} = {amount(to)}, against {amount(start)},", to - start
    step = coding.steps.get(name, 1.0)
    return f"a rise of {amount(step)} in {name}, from {amount(float(f'{reference:.4g}'))},", step


def change_point(facts: OverTime) -> str:
    return amount(float(f"{facts.change_point.exp():.3g}"))


def _log_ratios(ratios: TimeRatios, facts: OverTime, column: int, step: float) -> Tensor:
    """In the two periods if they tell all, and otherwise at three times."""
    if ratios.z_spread[column] == 0:
        return ratios.log_in_periods(column, step)
    return ratios.log_at(facts.times.to(ratios.rho).log(), column, step)


def _clause(who: str, ratios: Sequence[str], facts: OverTime) -> str:
    if len(ratios) == 2:
        return (
            f"{who} multiplies the time to the event by {ratios[0]} until time {change_point(facts)}, and "
            f"the time beyond that by {ratios[1]}"
        )
    times = (amount(float(f"{time:.2g}")) for time in facts.times.tolist())
    each = dict.fromkeys(f"{ratio} at time {time}" for ratio, time in zip(ratios, times, strict=True))
    return f"{who} has a time ratio of {in_series(each)}"


def effect(model: RISAModel, coding: Coding, name: str, group: int) -> str:
    """One changing column's effect in one group, with intervals."""
    facts, column = model._fit.over_time, coding.varying.names.index(name)
    assert facts is not None
    who, step = contrast(name, coding, facts)
    found = with_limits(model._fit, lambda ratios: _log_ratios(ratios, facts, column, step))
    if found.se[group].isinf().any():
        return f"the effect of {' = '.join(level_of(name) or [name])} cannot be determined"
    rows = zip(
        *(part[group].exp().tolist() for part in (found.estimate, found.lower, found.upper)), strict=True
    )
    ratios = [
        f"{figure(estimate)} ({'95% interval ' * (j == 0)}{figure(lower)} to {figure(upper)})"
        for j, (estimate, lower, upper) in enumerate(rows)
    ]
    return _clause(who, ratios, facts)


def how_to_read(model: RISAModel, coding: Coding) -> list[str]:
    """What the ratios of a changing effect rest on."""
    sentences = []
    if model.change_point_ is not None:
        sentences.append(
            "The time of the change was chosen from the data, and the intervals take it as given. The true "
            "change may be more gradual."
        )
    if in_spread := changing_columns(model, coding, ["z_spread"]):
        sentences.append(
            f"The spread of log time depends on {listed(in_spread)}, so no single time ratio describes it. A "
            "ratio at some time is that time, divided by the one at which the comparison subjects reach the "
            "same survival."
        )
    return sentences


def undecided(model: RISAModel, coding: Coding) -> str | None:
    """The headline if the data cannot choose between groups and a changing effect."""
    if (other := model._fit.alternative) is None:
        return None
    if model.changes_with_time_:
        count, columns = len(other.proportions), changing_columns(model, coding)
    else:
        count, columns = model.n_groups_, _changing(other.ratios, coding)
    return (
        f"The data cannot choose between {count} groups and one effect of {listed(columns)} that changes "
        "with time"
    )


def alternative(model: RISAModel, coding: Coding) -> list[str]:
    """The explanation that narrowly lost, with its estimates."""
    if (other := model._fit.alternative) is None:
        return []
    ratios, clauses = other.ratios, []
    if model.changes_with_time_:
        shares = in_series(map(percent, other.proportions.tolist()))
        opening, setting = (
            f"there are groups of about {shares}, each with a constant effect",
            "over_time=False",
        )
        for column, name in enumerate(coding.varying.names):
            if name != "Intercept" and name not in coding.baselines and ratios.rho[:, column].diff().any():
                who, step = contrast(name, coding, other.facts)
                each = in_series(map(_point, (step * ratios.rho[:, column]).tolist()))
                clauses.append(f"{who} multiplies their times by {each}")
    else:
        opening, setting = "all subjects have one effect, which changes with time", "n_groups=1"
        for name in _changing(ratios, coding):
            who, step = contrast(name, coding, other.facts)
            found = _log_ratios(ratios, other.facts, coding.varying.names.index(name), step)
            clauses.append(_clause(who, list(map(_point, found[0].tolist())), other.facts))
    return [
        f"Another explanation fits about as well (criterion {float(other.gap):+.1f}). In it, {opening}: "
        f"{'; '.join(clauses)}. For its intervals, fit with {setting}."
    ]


def _changing(ratios: TimeRatios, coding: Coding) -> list[str]:
    return [coding.varying.names[column] for column in ratios.changing]


def _point(log_ratio: float) -> str:
    return "over 1,000" if log_ratio > _VAST else figure(math.exp(log_ratio))
