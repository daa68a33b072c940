"""The report's figures, each drawn as an SVG image that the page can hold."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from risa_torch.errors import RISAWarning
from risa_torch.model.average import ABSOLUTE_SCALES
from risa_torch.model.validation import Validation
from risa_torch.report.findings import Findings
from risa_torch.report.fitted import Fitted
from risa_torch.report.plots import effect_plots, fit_plots, group_plots, model_plots
from risa_torch.report.shown_effects import LABELS

_WIDE, NARROW = 8.0, 4.2  # in inches; narrow figures stand side by side, or on a phone one above the other
# Text stays text, so the browser's fonts serve any script, and the output is the same each time.
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "risa", "text.usetex": False, "text.parse_math": True}


class Gallery:
    """Data URIs by name, alone or in lists. One that fails is None, and is noted in ``failures``."""

    def __init__(self, fitter: Fitted, found: Findings, columns: Sequence[str]) -> None:
        self._fitter, draw = fitter, self._draw
        self.failures: list[str] = []
        by: Sequence[str | None] = found.coding.varying.columns[:3] or [None]
        with_groups = found.model.n_groups > 1 and columns
        self.images: dict[str, Any] = {
            "selection": draw(model_plots.plot_selection),
            "fits": [draw(fit_plots.plot_fit, covariate=name) for name in by],
            "incidence": [
                draw(fit_plots.plot_incidence, covariate=v) for v in by if found.coding.competing_codes
            ],
            "survival": draw(group_plots.plot_survival),
            "residuals": draw(group_plots.plot_residuals),
            "groups": with_groups and draw(group_plots.plot_groups, columns=columns),
            **self._of_the_overall_effects(found),
            **({"curve": None} if found.objection else self._of_the_ratios(found)),
            **(self._of_the_validation(found.validation) if found.validation else {}),
        }

    def _of_the_ratios(self, found: Findings) -> dict[str, Any]:
        draw, has_ratios = self._draw, found.model.n_groups > 1 or found.coding.covariate_columns
        leading = found.test and {"covariate": found.test.modifiers[0].covariate, "effect_of": found.modified}
        return {
            "effects": has_ratios and draw(model_plots.plot_effects),
            "over_time": [
                draw(model_plots.plot_over_time, NARROW, found=found, covariate=v) for v in found.courses
            ],
            "paths": [draw(model_plots.plot_path, covariate=name) for name in found.coding.varying.names[:4]],
            "curve": leading and draw(effect_plots.plot_effect_curve, NARROW, **leading),
        }

    def _of_the_overall_effects(self, found: Findings) -> dict[str, Any]:
        arms = partial(self._draw, effect_plots.plot_arms, NARROW)
        forest = partial(self._draw, effect_plots.plot_subgroups, NARROW)
        return {
            "overall": [
                arms(effect_of=one.found.effect_of, arms=pair, incidence=is_incidence)
                for one in found.overall
                for is_incidence, pair in ((True, one.shown.incidence_arms), (False, one.shown.arms))
                if pair
            ],
            "subgroups": [
                [forest(scale=scale, found=one.found) for scale in one.scales if one.found.levels]
                for one in found.overall
            ],
        }

    def _of_the_validation(self, found: Validation) -> dict[str, Any]:
        forest = partial(self._draw, effect_plots.plot_forest, NARROW, validation=found)
        calibration = partial(self._draw, effect_plots.plot_calibration, NARROW, validation=found)
        arms = partial(self._draw, effect_plots.plot_arms, NARROW, effect_of=found.effect_of)
        pairs = {title: [arm for arm in found.arms if arm.group == group] for group, title in LABELS.items()}
        return {
            "forests": [forest(scale=scale) for scale in ABSOLUTE_SCALES],
            "ratios": forest(scale="log_time"),
            "calibration": [calibration(scale=scale) for scale in ABSOLUTE_SCALES if found.calibration],
            "arms": [arms(arms=pair, title=title) for title, pair in pairs.items() if pair],
        }

    def _draw(self, plot: Callable[..., Axes], width: float = _WIDE, /, **options: Any) -> str | None:
        try:
            return as_data_uri(lambda ax: plot(self._fitter, ax, **options), width)
        except Exception as error:  # Whatever the cause, one figure must not cost the rest of the page.
            self.failures.append(
                f"The figure {plot.__name__} could not be drawn and is left out ({error!r})."
            )
            warnings.warn(self.failures[-1], RISAWarning, stacklevel=2)
            return None


def as_data_uri(plot: Callable[[Axes], Axes], width: float) -> str:
    with matplotlib.rc_context(_SVG), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width, 3.3), layout="constrained")
        ax = plot(figure.subplots())
        if ax.yaxis_inverted():  # A figure of labelled rows grows with them.
            figure.set_figheight(1.1 + 0.3 * len(ax.get_yticks()))
        svg = io.BytesIO()
        FigureCanvasSVG(figure).print_svg(svg, metadata={"Date": None})  # savefig would draw it twice
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
