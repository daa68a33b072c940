"""Figures as SVG images, which a page can hold."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

WIDE, NARROW = 8.0, 4.2  # in inches; narrow figures stand side by side, or on a phone one above the other
# Text stays text, so the browser's fonts serve any script, and the output is the same each time.
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "risa", "text.usetex": False, "text.parse_math": True}


def as_svg(draw: Callable[[], Figure]) -> bytes:
    with matplotlib.rc_context(_SVG), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        svg = io.BytesIO()
        FigureCanvasSVG(draw()).print_svg(svg, metadata={"Date": None})  # savefig would draw it twice
    return svg.getvalue()


def as_data_uri(plot: Callable[..., Axes | Figure], width: float | None) -> str:
    """``plot`` draws on axes of this ``width``, or without one makes a figure of its own."""

    def draw() -> Any:
        if width is None:
            return plot()
        figure = Figure(figsize=(width, 3.3), layout="constrained")
        plot(ax := figure.subplots())
        if ax.yaxis_inverted():  # A figure of labelled rows grows with them.
            figure.set_figheight(1.1 + 0.3 * len(ax.get_yticks()))
        return figure

    return "data:image/svg+xml;base64," + base64.b64encode(as_svg(draw)).decode()
