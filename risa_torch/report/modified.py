"""Figures of an effect that differs: against one covariate, and in the validated groups."""

import textwrap
from dataclasses import replace

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from risa_torch.model.effects import SCALES
from risa_torch.model.validation import Validation
from risa_torch.report.analysis import Analysis, to_numpy
from risa_torch.report.modifiers import change, sides
from risa_torch.report.rows import as_row, scale_title
from risa_torch.report.shown import amount
from risa_torch.report.style import GREY, LEVEL_COLOURS, draw_row, label_rows, log_scale, plain, prepare
from risa_torch.report.validated import LABELS, by_scale

_INK = LEVEL_COLOURS[0]
_WIDEST = np.log(1000)  # of a log time ratio that is drawn


def plot_effect_curve(fitter: Analysis, ax: Axes, *, covariate: str, effect_of: str) -> Axes:
    """The time ratio against one candidate, with a pointwise 95% band and a tick for each percentile."""
    coding, curve = fitter._coding, fitter.model_.effect_curve(covariate, effect_of=effect_of)
    low, high = coding.pairs.get(effect_of, (0, 1))
    values, effect = to_numpy(curve.values), curve.effect
    estimate, lower, upper = (
        np.exp((to_numpy(part) * (high - low)).clip(-_WIDEST, _WIDEST))
        for part in (effect.estimate, effect.lower, effect.upper)
    )
    estimate[~np.isfinite(to_numpy(effect.se))] = np.nan
    prepare(ax)
    if len(values) == 2:
        ax.vlines([0, 1], lower, upper, color=_INK, linewidth=2)
        ax.plot([0, 1], estimate, "o", color=_INK)
        ax.set_xticks([0, 1], map(plain, sides(covariate, coding) or map(amount, values)))
        ax.set_xlim(-0.75, 1.75)
    else:
        ax.fill_between(values, lower, upper, color=_INK, alpha=0.15, linewidth=0)
        ax.plot(values, estimate, color=_INK, linewidth=2)
        own = coding.covariates(fitter.data_)["w"][:, coding.membership.names.index(covariate)]
        rug = np.percentile(own, range(1, 100), method="nearest")
        rug = rug[(rug >= values[0]) & (rug <= values[-1])]
        ax.plot(rug, np.full(len(rug), 0.02), "|", color=GREY, alpha=0.5, transform=ax.get_xaxis_transform())
        ax.set_xlabel(plain(covariate))
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=bool((own == own.round()).all())))
    ax.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
    log_scale(ax, min(1, np.nanmin(lower)), max(1, np.nanmax(upper)), "y")
    ax.set_ylabel(f"Time ratio (above 1: a later event)\n{plain(change(effect_of, coding))}")
    return ax


def plot_forest(fitter: Analysis, ax: Axes, *, validation: Validation, scale: str) -> Axes:
    """The validated effects on one scale."""
    title, rows = list(by_scale(validation).items())[SCALES.index(scale)]
    prepare(ax).axvline(float(scale == "log_time"), color=GREY, linewidth=0.8, linestyle="--")
    for height, row in enumerate(rows):
        draw_row(ax, row, height, is_summary=row.group == "difference")
    if scale == "log_time":
        ends = [1.0, *(end for row in rows if row.is_known for end in (row.lower, row.upper))]
        log_scale(ax, min(ends), max(ends), ticks=4)
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(4))
    label_rows(ax, list(LABELS.values()))
    ax.set_xlabel(textwrap.fill(title, 28))
    return ax


def plot_calibration(fitter: Analysis, ax: Axes, *, validation: Validation, scale: str) -> Axes:
    """The doubly robust effect in each predicted quarter against the model's, on an absolute scale."""
    for point in validation.calibration:
        if point.observed.scale == scale:
            row, predicted = as_row(point.observed), as_row(replace(point.observed, estimate=point.predicted))
            ax.plot([predicted.estimate] * 2, [row.lower, row.upper], color=_INK, linewidth=2)
            ax.plot(predicted.estimate, row.estimate, "s", color=_INK)
    # One range on both axes, so that the line of agreement is the diagonal.
    ends = [*ax.get_xlim(), *ax.get_ylim()]
    prepare(ax).set(xlim=(min(ends), max(ends)), ylim=(min(ends), max(ends)))
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8, linestyle="--")
    ax.set(xlabel="Predicted by the model", ylabel="Observed")
    ax.set_title(scale_title(scale, validation.horizon), fontsize="medium")
    return ax
