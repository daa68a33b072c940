"""A sweep's summary as one HTML page, with each leading measure drawn against a swept value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from risa_torch.inference.leverage import Z95
from risa_torch.inference.modifiers import LEVEL
from risa_torch.report.plots.gallery import NARROW, as_data_uri
from risa_torch.report.plots.style import GREY, colour, legend_above, log_scale, plain, prepare
from risa_torch.report.templates import template_environment
from risa_torch.sweep.measures import Measure
from risa_torch.sweep.overview import Line, Overview

_MOST_CURVES = 8  # in one figure: there are this many colours
_MOST_FIGURES = 12  # of each measure; the tables hold every cell
_ALSO_DRAWN = ("rmst_bias", "rmst_coverage")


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
class FigureLayout:
    """Which label runs along the axis, which tell the curves apart, and the cells of each figure."""

    along: str
    is_numeric: bool
    curves: list[str]
    figures: dict[str, list[Line]]

    @classmethod
    def of(cls, overview: Overview) -> "FigureLayout | None":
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
    value, reach = one.found.value, Z95 * one.found.error
    if one.out_of is None:
        return value - reach, value + reach
    pull = Z95**2 / one.out_of
    centre, reach = value + pull / 2, math.sqrt(pull * value * (1 - value) + pull**2 / 4)
    return (centre - reach) / (1 + pull), (centre + reach) / (1 + pull)


def plot_measure(layout: FigureLayout, lines: Sequence[Line], measure: Measure, ax: Axes) -> Axes:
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
    expected = {"coverage": 0.95, "bias": 0.0}.get(measure.name.rpartition("_")[2])
    if (expected := LEVEL if measure.name.startswith("rejects_") else expected) is not None:
        ax.axhline(expected, color=GREY, linestyle=":", linewidth=1, zorder=0)
    if len(curves) > 1:
        legend_above(ax, columns := 1 if max(map(len, curves)) > 18 else 2)
        figure: Any = ax.figure
        figure.set_figheight(3.1 + 0.2 * math.ceil(len(curves) / columns))  # in inches, with the legend
    return ax


def _label_axis(ax: Axes, layout: FigureLayout, places: dict[str, float]) -> None:
    low, high = min(places.values()), max(places.values())
    if not layout.is_numeric:
        ax.set_xlim(-0.5, len(places) - 0.5)
    elif 0 < 4 * low <= high:
        log_scale(ax, low, high)
    if len(places) <= 8 or not layout.is_numeric:
        slant = 30 if sum(map(len, places)) > 36 else 0
        ax.set_xticks(list(places.values()), list(map(plain, places)), rotation=slant)
    ax.set_xlabel(plain(layout.along))


def render_page(overview: Overview) -> str:
    environment = template_environment("risa_torch.sweep")
    layout = FigureLayout.of(overview)
    return environment.get_template("summary.html").render(
        overview=overview,
        labels=overview.varying or overview.label_names,
        figures={} if layout is None else _figures(overview, layout),
        figures_left_out=0 if layout is None else max(len(layout.figures) - _MOST_FIGURES, 0),
        settings=_settings(overview),
        version=version("risa-torch"),
    )


def _figures(overview: Overview, layout: FigureLayout) -> dict[str, list[dict[str, Any]]]:
    """Under the title of each set of cells, an image for each leading measure."""
    drawn = overview.leading + [one for one in overview.measures if one.name in _ALSO_DRAWN]
    drawn.sort(key=lambda one: not one.name.startswith("rejects_"))
    return {
        title: [
            {"measure": one, "image": as_data_uri(partial(plot_measure, layout, lines, one), NARROW)}
            for one in drawn
            if any(one.name in line.measures for line in lines)
        ]
        for title, lines in list(layout.figures.items())[:_MOST_FIGURES]
    }


def _settings(overview: Overview) -> dict[str, list[str]]:
    """Each key's values in this sweep."""
    values: dict[str, dict[str, None]] = {}
    for line in overview.lines:
        for key, value in line.settings.items():
            values.setdefault(key, {})["null" if value is None else str(value)] = None
    return {key: list(found) for key, found in values.items()}
