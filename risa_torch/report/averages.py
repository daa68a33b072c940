"""Figures of the average effect: survival under each arm, and the forest plot of named subgroups."""

import textwrap
from collections.abc import Sequence

from matplotlib import ticker
from matplotlib.axes import Axes

from risa_torch.data.checks import one_of
from risa_torch.errors import InputError
from risa_torch.model.average import AverageEffect
from risa_torch.model.estimates import Arm
from risa_torch.report.analysis import Analysis, to_numpy
from risa_torch.report.overall import Overall, compared
from risa_torch.report.style import (
    GREY,
    LEVEL_COLOURS,
    draw_row,
    incidence_axis,
    label_rows,
    legend_above,
    plain,
    prepare,
    time_axis,
)


def plot_arms(
    fitter: Analysis,
    ax: Axes,
    *,
    effect_of: str,
    arms: Sequence[Arm],
    title: str = "",
    incidence: bool = False,
) -> Axes:
    """The adjusted survival curves of a reference arm and another, or their cumulative incidence."""
    names = compared(effect_of, fitter._coding)
    for arm, name, shade in zip(arms, names, LEVEL_COLOURS[:2], strict=True):
        label = f"{plain(name)} ({arm.n_events:,} events in {arm.n_subjects:,})"
        heights = to_numpy(1 - arm.curve.survival if incidence else arm.curve.survival)
        ax.plot(to_numpy(arm.curve.time), heights, color=shade, linewidth=2, label=label)
    (incidence_axis if incidence else time_axis)(prepare(ax), fitter)
    ax.set(xscale="linear", xlim=(0, float(arms[0].curve.time[-1])))
    lowest = min(float(arm.curve.survival[-1]) for arm in arms)
    if 0.8 < lowest < 1 and not incidence:  # with rare events, the curves would be one line at the top
        ax.set_ylim(1 - 1.5 * (1 - lowest), 1 + 0.03 * (1 - lowest))
    legend_above(ax, columns=1)
    ax.text(0.03, 0.04, title, fontweight="bold", transform=ax.transAxes)
    return ax


def plot_subgroups(
    fitter: Analysis, ax: Axes | None = None, *, scale: str = "survival", found: AverageEffect | None = None
) -> Axes:
    """The forest plot of an ``AverageEffect``: ``found``, or the fitter's latest. It must have had ``by``.

    ``scale`` is ``"survival"``, ``"rmst"`` or, under competing events, ``"incidence"``.
    """
    found = found or fitter.average_effect_
    if found is None or not found.levels:
        raise InputError("There are no subgroups to draw. Call average_effect(by=...) on the fitter first.")
    shown = Overall(found, fitter._coding)
    title, rows = list(shown.subgroups().items())[shown.scales.index(one_of("scale", scale, shown.scales))]
    title = f"Unadjusted {title.lower()}" if found.unadjusted else title
    ax = prepare(ax)
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle="--")
    if rows[0].is_known:
        ax.axvline(rows[0].estimate, color="black", linewidth=0.8, linestyle=":")
    for height, row in enumerate(rows):
        draw_row(ax, row, height, is_summary=not height)
    label_rows(ax, ["All subjects", *(level.words for level in found.levels)])
    ax.xaxis.set_major_locator(ticker.MaxNLocator(5))
    ax.set_xlabel(textwrap.fill(title, 28))
    return ax
