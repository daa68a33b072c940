"""A sweep's summary as one self-contained HTML page."""

from functools import partial
from importlib.metadata import version
from typing import Any

from risa_torch.report.plots.gallery import NARROW, as_data_uri
from risa_torch.report.templates import template_environment
from risa_torch.sweep.curves import Layout, plot_measure
from risa_torch.sweep.overview import Overview

_MOST_FIGURES = 12  # of each measure; the tables hold every cell
_ALSO_DRAWN = ("rmst_bias", "rmst_coverage")


def render_page(overview: Overview) -> str:
    environment = template_environment("risa_torch.sweep")
    layout = Layout.of(overview)
    return environment.get_template("summary.html").render(
        overview=overview,
        labels=overview.varying or overview.label_names,
        figures={} if layout is None else _figures(overview, layout),
        figures_left_out=0 if layout is None else max(len(layout.figures) - _MOST_FIGURES, 0),
        settings=_settings(overview),
        version=version("risa-torch"),
    )


def _figures(overview: Overview, layout: Layout) -> dict[str, list[dict[str, Any]]]:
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
        for key, value in (line.settings | line.origin).items():
            values.setdefault(key, {})["null" if value is None else str(value)] = None
    return {key: list(found) for key, found in values.items()}
