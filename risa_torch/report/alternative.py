"""Both explanations in words, where the data cannot choose between them."""

import math

from risa_torch.formulas.coding import Coding
from risa_torch.model import RISAModel
from risa_torch.model.over_time import LogRatios
from risa_torch.report.over_time import contrast, course
from risa_torch.report.shown import effect_columns, figure, in_series, listed, percent
from risa_torch.selection.alternative import Alternative

_VAST = math.log(1000)  # a time ratio beyond this says only that a group outlasts the follow-up


def is_about_baselines(model: RISAModel) -> bool:
    """Whether the choice is between one flexible law and groups that differ in baseline."""
    return model._fit.alternative is not None and model.n_groups_ == 1 and not model.changes_with_time_


def headline(model: RISAModel, coding: Coding, other: Alternative) -> str:
    count = len(other.proportions)
    if is_about_baselines(model):
        both = f"one group with an unusual survival curve and {count} groups that differ in baseline"
    else:
        ratios = model._fit.time_ratios if model.changes_with_time_ else other.ratios
        columns = listed(coding.varying.names[column] for column in ratios.changing)
        count = count if model.changes_with_time_ else model.n_groups_
        both = f"{count} groups and one effect of {columns} that changes with time"
    return f"The data cannot choose between {both}"


def in_words(model: RISAModel, coding: Coding, other: Alternative) -> str:
    """The explanation that lost, with its estimates."""
    gap, shares = f"{float(other.gap):.1f}", in_series(map(percent, other.proportions.tolist()))
    if is_about_baselines(model):
        times = in_series(map(figure, other.ratios.location.exp().tolist()))
        return (
            f"Groups of about {shares}, with typical times of {times}, fit too, and better than any named "
            f"law of the errors. The criterion prefers the flexible law by {gap}, but such a law is free to "
            "take the shape that groups would give. For the groups' intervals and members, fit with "
            f"n_groups={len(other.proportions)}."
        )
    if model.changes_with_time_:
        what = f"there are groups of about {shares}: {_of_groups(coding, other)}"
    else:
        what = f"all subjects have one effect, which changes with time: {_of_a_change(coding, other)}"
    return (
        f"Another explanation fits about as well, with a criterion only {gap} apart. In it, {what}. For its "
        f"intervals, fit with {'over_time=False' if model.changes_with_time_ else 'n_groups=1'}."
    )


def _of_groups(coding: Coding, other: Alternative) -> str:
    clauses = []
    for name in effect_columns(coding):
        who, step = contrast(name, coding, other.facts)
        effects = step * other.ratios.rho[:, coding.varying.names.index(name)]
        clauses.append(f"{who} multiplies their times by {in_series(map(_ratio, effects.tolist()))}")
    return "; ".join(clauses)


def _of_a_change(coding: Coding, other: Alternative) -> str:
    def stated(log_ratios: LogRatios) -> list[str]:
        return list(map(_ratio, log_ratios(other.ratios)[0].tolist()))

    names = (coding.varying.names[column] for column in other.ratios.changing)
    return "; ".join(course(name, coding, other.facts, other.ratios, stated) for name in names)


def _ratio(log_ratio: float) -> str:
    return "over 1,000" if log_ratio > _VAST else figure(math.exp(log_ratio))
