"""The report's figures, each drawn as an SVG image that the page can hold."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from risa_torch.errors import RISAWarning
from risa_torch.model.average import ABSOLUTE_SCALES
from risa_torch.model.validation import Validation
from risa_torch.report import averages, estimates, fit, incidence, modified, modifiers, shown, subjects
from risa_torch.report.analysis import Analysis
from risa_torch.report.validated import LABELS

_WIDE, NARROW = 8.0, 4.2  # in inches; narrow figures stand side by side, or on a phone one above the other
# Text stays text, so the browser's fonts serve any script, and the output is the same each time.
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "risa", "text.usetex": False, "text.parse_math": True}


class Figures:
    """Data URIs by name, alone or in lists. One that fails is None, and is noted in ``failures``."""

    def __init__(self, fitter: Analysis, columns: Sequence[str], *, with_ratios: bool) -> None:
        self._fitter = fitter
        self.failures: list[str] = []
        self.images = self._of_the_model(columns) | self._of_the_overall_effects()
        self.images |= self._of_the_ratios() if with_ratios else {"curve": None}
        if fitter.validation_ is not None:
            self.images |= self._of_the_validation(fitter.validation_)

    def _of_the_ratios(self) -> dict[str, Any]:
        model, coding, draw = self._fitter.model_, self._fitter._coding, self._draw
        test, changing = self._fitter._modifiers(), shown.changing_columns(model, coding)
        leading = test and {
            "covariate": test.modifiers[0].covariate,
            "effect_of": modifiers.leading_effect(test, coding),
        }
        return {
            "effects": draw(estimates.plot_effects)
            if model.n_groups_ > 1 or coding.covariate_columns
            else None,
            "over_time": [draw(estimates.plot_over_time, NARROW, covariate=name) for name in changing],
            "paths": [draw(estimates.plot_path, covariate=name) for name in coding.varying.names[:4]],
            "curve": leading and draw(modified.plot_effect_curve, NARROW, **leading),
        }

    def _of_the_model(self, columns: Sequence[str]) -> dict[str, Any]:
        coding, draw, several = self._fitter._coding, self._draw, self._fitter.n_groups_ > 1
        by: Sequence[str | None] = coding.varying.columns[:3] or [None]
        return {
            "selection": draw(estimates.plot_selection),
            "fits": [draw(fit.plot_fit, covariate=name) for name in by],
            "incidence": [
                draw(incidence.plot_incidence, covariate=name) for name in by if coding.competing_codes
            ],
            "survival": draw(subjects.plot_survival),
            "residuals": draw(subjects.plot_residuals),
            "groups": draw(subjects.plot_groups, columns=columns) if several and columns else None,
        }

    def _of_the_overall_effects(self) -> dict[str, Any]:
        effects, draw = self._fitter._overall(), self._draw
        return {
            "overall": [
                draw(
                    averages.plot_arms,
                    NARROW,
                    effect_of=one.found.effect_of,
                    arms=arms,
                    incidence=is_incidence,
                )
                for one in effects
                for is_incidence, arms in ((True, one.shown.incidence_arms), (False, one.shown.arms))
                if arms
            ],
            "subgroups": [
                [draw(averages.plot_subgroups, NARROW, scale=scale, found=one.found) for scale in one.scales]
                if one.found.levels
                else []
                for one in effects
            ],
        }

    def _of_the_validation(self, found: Validation) -> dict[str, Any]:
        arms = {group: [arm for arm in found.arms if arm.group == group] for group in ("higher", "lower")}
        return {
            "forests": self._on_both_scales(modified.plot_forest, validation=found),
            "ratios": self._draw(modified.plot_forest, NARROW, validation=found, scale="log_time"),
            "calibration": self._on_both_scales(modified.plot_calibration, validation=found)
            if found.calibration
            else [],
            "arms": [
                self._draw(
                    averages.plot_arms, NARROW, effect_of=found.effect_of, arms=pair, title=LABELS[group]
                )
                for group, pair in arms.items()
                if pair
            ],
        }

    def _on_both_scales(self, plot: Callable[..., Axes], **options: Any) -> list[str | None]:
        return [self._draw(plot, NARROW, scale=scale, **options) for scale in ABSOLUTE_SCALES]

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
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
