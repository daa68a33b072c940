"""A measure against a swept value, such as power against n."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from risa_torch.inference.leverage import Z95
from risa_torch.inference.modifiers import LEVEL
from risa_torch.report.plots.style import GREY, colour, legend_above, log_scale, plain, prepare
from risa_torch.sweep.measures import Measure
from risa_torch.sweep.overview import Line, Overview

_MOST_CURVES = 8  # in one figure: there are this many colours


def _number(text: str | None) -> float | None:
    try:
        return number if math.isfinite(number := float(text or "")) else None
    except ValueError:
        return None


def _split(lines: Sequence[Line], names: Sequence[str]) -> dict[str, list[Line]]:
    """By the values of some labels, under a title that gives them."""
    parts: dict[str, list[Line]] = {}
    for line in lines:
        title = ", ".join(f"{n.rpartition('.')[2]} = {line.labels[n]}" for n in names if n in line.labels)
        parts.setdefault(title, []).append(line)
    return parts


@dataclass(frozen=True)
class Layout:
    """Which label runs along the axis, which tell the curves apart, and the cells of each figure."""

    along: str
    is_numeric: bool
    curves: list[str]
    figures: dict[str, list[Line]]

    @classmethod
    def of(cls, overview: Overview) -> "Layout | None":
        """Along the axis is the numeric setting that has most values; None if nothing was varied."""
        lines, names = overview.lines, overview.varying
        if not names:
            return None
        # A study's own names for its levels, such as case 1, are no quantities.
        keys = {key.rpartition(".")[2] for line in lines for key in line.settings}
        settings = [name for name in names if name.rpartition(".")[2] in keys]
        numeric = [n for n in settings if all(_number(line.labels.get(n)) is not None for line in lines)]
        along = max(numeric or names, key=lambda name: len(_split(lines, [name])))
        others = [name for name in names if name != along]
        apart = next(k for k in range(len(others) + 1) if len(_split(lines, others[k:])) <= _MOST_CURVES)
        return cls(along, bool(numeric), others[apart:], _split(lines, others[:apart]))


def limits(one: Measure) -> tuple[float, float]:
    """95% limits for the Monte Carlo error. Those of a share are Wilson's, which do not vanish at 0 or 1."""
    value, runs = one.found.value, one.out_of
    if runs is None:
        return value - Z95 * one.found.error, value + Z95 * one.found.error
    extra = Z95**2 / runs
    reach = Z95 * math.sqrt((value * (1 - value) + extra / 4) / runs)
    return (value + extra / 2 - reach) / (1 + extra), (value + extra / 2 + reach) / (1 + extra)


def plot_measure(layout: Layout, lines: Sequence[Line], measure: Measure, ax: Axes) -> Axes:
    """One curve for each combination of the other labels, with 95% limits."""
    ax, curves = prepare(ax), _split(lines, layout.curves)
    levels = list(dict.fromkeys(line.labels.get(layout.along, "") for line in lines))
    places = {level: float(level) if layout.is_numeric else float(k) for k, level in enumerate(levels)}
    for k, (title, own) in enumerate(curves.items()):
        points = sorted(
            (places[line.labels.get(layout.along, "")], found.found.value, *limits(found))
            for line in own
            if (found := line.measures.get(measure.name))
        )
        if points:
            x, y, low, high = np.array(points).T
            x = x if layout.is_numeric else x + 0.08 * (k - (len(curves) - 1) / 2)
            ax.vlines(x, low, high, color=colour(f"group {k}"), alpha=0.45)
            ax.plot(x, y, "o-" if layout.is_numeric else "o", color=colour(f"group {k}"), label=plain(title))
    _label_axis(ax, layout, places)
    ax.set_ylabel(plain(measure.title) + " (share of runs)" * (measure.out_of is not None))
    if measure.out_of is not None:
        ax.set_ylim(-0.03, 1.03)
    if (expected := _expected(measure.name)) is not None:
        ax.axhline(expected, color=GREY, linestyle=":", linewidth=1, zorder=0)
    if len(curves) > 1:
        legend_above(ax, columns := 1 if max(map(len, curves)) > 18 else 2)
        figure: Any = ax.figure
        figure.set_figheight(3.1 + 0.2 * math.ceil(len(curves) / columns))  # in inches, with the legend
    return ax


def _label_axis(ax: Axes, layout: Layout, places: dict[str, float]) -> None:
    low, high = min(places.values()), max(places.values())
    if not layout.is_numeric:
        ax.set_xlim(-0.5, len(places) - 0.5)
    elif 0 < 4 * low <= high:
        log_scale(ax, low, high)
    if len(places) <= 8 or not layout.is_numeric:
        slant = 30 if sum(map(len, places)) > 36 else 0
        ax.set_xticks(list(places.values()), list(map(plain, places)), rotation=slant)
    ax.set_xlabel(plain(layout.along))


def _expected(name: str) -> float | None:
    """The test's level, the intervals' level, or no bias."""
    if name.startswith("rejects_"):
        return LEVEL
    return {"coverage": 0.95, "bias": 0.0}.get(name.rpartition("_")[2])
