"""What the figures share: colours, axes, and users' text kept as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from risa_torch.coding.outcome import Outcome
from risa_torch.model.average import ALL
from risa_torch.report.curves import has_intervals
from risa_torch.report.fitted import Fitted
from risa_torch.report.shown_effects import ShownEffect

GREY = "#6b7280"
# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c6d31", "#000000")
# Tol's muted palette, for the levels of a covariate, which must not pass for groups.
LEVEL_COLOURS = ("#332288", "#999933", "#aa4499", "#44aa99", "#882255", "#88ccee", "#cc6677", "#117733")


def colour(name: str) -> str:
    """The colour of "group k" in every figure; grey for anything else."""
    number = name.removeprefix("group ")
    return _COLOURS[int(number) % len(_COLOURS)] if number.isdigit() else GREY


def plain(text: object, most: int = 48) -> str:
    """A label of bounded length that matplotlib will not read as mathematics, nor hide from a legend."""
    label = "".join(character if character.isprintable() else " " for character in str(text))
    if len(label) > most:
        label = f"{label[: most // 2]}…{label[-most // 2 :]}"
    return " " * label.startswith("_") + label.replace("$", r"\$")


def prepare(ax: Axes | None) -> Axes:
    """The given axes, or new ones, in the report's style."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def log_scale(ax: Axes, low: float, high: float, which: str = "x", ticks: int = 6) -> None:
    """A logarithmic axis whose ticks are plain numbers, however narrow or wide the range."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    ax.set(**{f"{which}scale": "log"})
    if high < 6 * low:
        axis.set_major_locator(ticker.MaxNLocator(ticks))
    elif high < 300 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def guide(ax: Axes, value: float, which: str = "x") -> None:
    """A dashed line at the value that means no effect."""
    (ax.axvline if which == "x" else ax.axhline)(value, color=GREY, linewidth=0.8, linestyle="--")


def label_rows(ax: Axes, labels: list[str]) -> None:
    """Name the rows at heights 0, 1, …, from the top, and shade every other one."""
    ax.set_yticks(range(len(labels)), [plain(label) for label in labels])
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    for row in range(0, len(labels), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#f3f4f6", linewidth=0, zorder=0)


def draw_intervals(
    ax: Axes, rows: list[ShownEffect], heights: Sequence[int], ratios: bool, sizes: Sequence[float] = ()
) -> None:
    """Each known estimate with its interval. One far wider than the others runs off the axis."""
    guide(ax, float(ratios))
    for place, (height, row) in enumerate(zip(heights, rows, strict=True)):
        shade, marker = ("black", "D") if row.group in (ALL, "difference") else (LEVEL_COLOURS[0], "s")
        if row.is_known:
            ax.plot([row.lower, row.upper], [height, height], color=shade, linewidth=1.2)
            ax.plot(row.estimate, height, marker, color=shade, markersize=sizes[place] if sizes else 6)
    if not len(ends := np.array([(row.lower, row.upper) for row in rows if row.is_known])):
        return
    ends = np.log(ends) if ratios else ends
    usual = np.append(ends[np.ptp(ends, axis=1) <= 3 * np.median(np.ptp(ends, axis=1))], 0)
    limits = np.array([usual.min(), usual.max()]) + np.ptp(usual) * np.array([-0.05, 0.05])
    if ratios:
        limits = np.exp(limits)
        log_scale(ax, limits[0], limits[1], ticks=3)
        apart = (t for t in ax.get_xticks() if t > 0 and abs(np.log(t)) > np.log(limits[1] / limits[0]) / 6)
        ax.set_xticks(sorted([1, *apart]))  # No effect always has a label.
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(4))
    ax.set_xlim(*limits)
    if rows[0].group == ALL:
        ax.axvline(rows[0].estimate, color="black", linewidth=0.8, linestyle=":")


def draw_curve(ax: Axes, curve: pd.Series, seen: Outcome, **style: Any) -> None:
    """Steps for exact times. Between the bounds of intervals the curve is not known, so a line joins them."""
    ax.plot(curve.index, curve, drawstyle="default" if has_intervals(seen) else "steps-post", **style)


def time_axis(ax: Axes, fitter: Fitted, note: str = "") -> None:
    """The axes of a survival curve."""
    times, coding = fitter._outcome.time, fitter._coding
    if times.max() > 30 * np.median(times.repeat(fitter._counts)):
        ax.set_xscale("log")
        ax.set_xlim(left=times.min())
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    else:
        ax.set_xlim(left=0)
    label = f"Time ({coding.time_unit})" if coding.time_unit else "Time"
    height = "Cause-specific survival" if coding.competing_codes else "Share with no event yet"
    ax.set(xlabel=plain(label) + note, ylabel=height, ylim=(0, 1.02))


def curve_axes(ax: Axes, fitter: Fitted, *, incidence: bool) -> None:
    """For the curves that have been drawn. With rare events, a whole axis would show them as one line."""
    heights = np.concatenate([line.get_ydata() for line in ax.lines])
    time_axis(ax, fitter)
    if incidence:
        ax.set(ylabel="Cumulative incidence", ylim=(0, 1.1 * max(heights.max(), 1e-3)))
    elif 0 < (fall := 1 - heights.min()) < 0.2:
        ax.set_ylim(1 - 1.5 * fall, 1 + 0.03 * fall)


def legend_above(ax: Axes, columns: int | None = None) -> None:
    """A legend where it can cover no data."""
    if not (labels := ax.get_legend_handles_labels()[1]):
        return
    longest = max(map(len, labels))
    columns = columns or (4 if longest < 20 else 3 if longest < 27 else 2)
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        borderaxespad=0.2,
        columnspacing=1.2,
    )
