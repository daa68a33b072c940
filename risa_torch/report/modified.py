"""Figures of an effect that differs: against one covariate, and in the validated groups."""

import textwrap
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from risa_torch.model.average import ABSOLUTE_SCALES
from risa_torch.model.validation import Validation
from risa_torch.report.analysis import Analysis, to_numpy
from risa_torch.report.averages import draw_arms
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
        own = coding.membership.matrix(fitter.data_)[:, coding.membership.names.index(covariate)]
        rug = np.percentile(own, range(1, 100), method="nearest")
        rug = rug[(rug >= values[0]) & (rug <= values[-1])]
        ax.plot(rug, np.full(len(rug), 0.02), "|", color=GREY, alpha=0.5, transform=ax.get_xaxis_transform())
        ax.set_xlabel(plain(covariate))
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=bool((own == own.round()).all())))
    ax.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
    log_scale(ax, min(1, np.nanmin(lower)), max(1, np.nanmax(upper)), "y")
    ax.set_ylabel(f"Time ratio (above 1: a later event)\n{plain(change(effect_of, coding))}")
    return ax


def plot_forest(fitter: Analysis, axes: Sequence[Axes], *, validation: Validation) -> Axes:
    """The validated effects, on three axes: the relative scale, then the two absolute ones."""
    for position, (ax, (title, rows)) in enumerate(zip(axes, by_scale(validation).items(), strict=True)):
        prepare(ax).axvline(0 if position else 1, color=GREY, linewidth=0.8, linestyle="--")
        ends = [1.0, *(end for row in rows if row.is_known for end in (row.lower, row.upper))]
        for height, row in enumerate(rows):
            draw_row(ax, row, height, is_summary=row.group == "difference")
        if position:
            ax.xaxis.set_major_locator(ticker.MaxNLocator(4))
        else:
            log_scale(ax, min(ends), max(ends), ticks=4)
        label_rows(ax, [label * (not position) for label in LABELS.values()])
        ax.set_xlabel(textwrap.fill(title, 24))
    return axes[0]


def plot_arms(fitter: Analysis, axes: Sequence[Axes], *, validation: Validation) -> Axes:
    """Survival by arm in each validated group, on two axes."""
    for ax, group in zip(axes, ("higher", "lower"), strict=True):
        draw_arms(ax, fitter, validation.effect_of, [arm for arm in validation.arms if arm.group == group])
        ax.axvline(validation.horizon, color=GREY, linewidth=0.8, linestyle=":")
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            frameon=False,
            borderaxespad=0,
            title=LABELS[group],
            title_fontproperties={"weight": "bold"},
            alignment="left",
        )
    for ax in axes:
        ax.set_ylim(min(other.get_ylim()[0] for other in axes), max(other.get_ylim()[1] for other in axes))
    axes[1].set_ylabel("")
    return axes[0]


def plot_calibration(fitter: Analysis, axes: Sequence[Axes], *, validation: Validation) -> Axes:
    """The doubly robust effect in each predicted quarter against the model's, on the two absolute scales."""
    for ax, scale in zip(axes, ABSOLUTE_SCALES, strict=True):
        prepare(ax)
        points = [point for point in validation.calibration if point.observed.scale == scale]
        predicted = [as_row(replace(point.observed, estimate=point.predicted)).estimate for point in points]
        for across, row in zip(predicted, (as_row(point.observed) for point in points), strict=True):
            ax.plot([across, across], [row.lower, row.upper], color=_INK, linewidth=2)
            ax.plot(across, row.estimate, "s", color=_INK)
        # One range on both axes, so that the line of agreement is the diagonal.
        ends = [*ax.get_xlim(), *ax.get_ylim()]
        ax.set(xlim=(min(ends), max(ends)), ylim=(min(ends), max(ends)))
        ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8, linestyle="--")
        ax.set(xlabel="Predicted by the model", ylabel="Observed")
        ax.set_title(scale_title(scale, validation.horizon), fontsize="medium")
    return axes[0]
