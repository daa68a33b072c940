"""One self-contained HTML page: no scripts, and nothing fetched."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from risa_torch.errors import RISAWarning
from risa_torch.report import (
    averages,
    curves,
    estimates,
    findings,
    fit,
    limits,
    modified,
    modifiers,
    shown,
    subjects,
    validated,
)
from risa_torch.report.analysis import Analysis
from risa_torch.report.style import colour

_WIDTH, _NARROW = 8.0, 4.6  # in inches; a narrow figure can be read on a phone without scrolling
# Text stays text, so the browser's fonts serve any script, and the output is the same each time.
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "risa", "text.usetex": False, "text.parse_math": True}


def render_report(
    fitter: Analysis,
    *,
    title: str = "Subgroup analysis",
    describe: Sequence[str] = (),
    notes: Sequence[str] = (),
) -> str:
    """The report as HTML. A figure that cannot be drawn is left out, with a warning.

    Args:
        fitter: A fitter that still holds its subjects, so not a loaded one.
        title: The page's title.
        describe: Columns on which to compare the groups, besides those in the formulas.
        notes: Warnings about the data, which are shown with the overall effect.
    """
    model, coding = fitter.model_, fitter._coding
    columns = [*coding.covariate_columns, *describe]
    profile = fitter.describe_groups(columns)
    summary = shown.coefficients(model, coding)
    params = summary.index.get_level_values(0)
    several = fitter.n_groups_ > 1
    test, validation, failures = fitter._modifiers(), fitter.validation_, []

    def for_all_groups(param: str) -> pd.DataFrame:
        return summary[params == param].rename(index={param: "all"}, level=0)

    def draw(plot: Callable[..., Any], panels: int = 1, width: float = _WIDTH, **options: Any) -> str | None:
        try:
            return _as_data_uri(lambda ax: plot(fitter, ax, **options), panels, width)
        except Exception as error:  # Whatever the cause, one figure must not cost the rest of the page.
            failures.append(f"The figure {plot.__name__} could not be drawn and is left out ({error!r}).")
            warnings.warn(failures[-1], RISAWarning, stacklevel=3)
            return None

    overall = fitter._overall()
    of_overall, of_validation = findings.analysis_warnings(fitter)
    figures = {
        "overall": [
            one.found.arms and draw(averages.plot_overall, 1, _NARROW, found=one.found) for one in overall
        ],
        "subgroups": [
            one.found.levels and draw(averages.plot_both_scales, 2, found=one.found) for one in overall
        ],
        "effects": draw(estimates.plot_effects) if several or coding.covariate_columns else None,
        "over_time": [
            draw(estimates.plot_over_time, covariate=name) for name in shown.changing_columns(model, coding)
        ],
        "selection": draw(estimates.plot_selection),
        "paths": [draw(estimates.plot_path, covariate=name) for name in coding.varying.names[:4]],
        "fits": [draw(fit.plot_fit, covariate=name) for name in coding.varying.columns[:3] or [None]],  # type: ignore[list-item]
        "survival": draw(subjects.plot_survival),
        "residuals": draw(subjects.plot_residuals),
        "groups": draw(subjects.plot_groups, columns=columns) if several and columns else None,
    }
    if test is not None:
        leading: dict[str, Any] = {
            "covariate": test.modifiers[0].covariate,
            "effect_of": modifiers.leading_effect(test, coding),
        }
        figures["curve"] = draw(modified.plot_effect_curve, 1, **leading)
    if validation is not None:
        figures["forest"] = draw(modified.plot_forest, 3, validation=validation)
        figures["arms"] = draw(modified.plot_arms, 2, validation=validation) if validation.arms else None
        if validation.calibration:
            figures["calibration"] = draw(modified.plot_calibration, 2, validation=validation)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("risa_torch.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"figure": shown.figure, "colour": colour}
    environment.tests["missing"] = pd.isna
    return environment.get_template("report.html").render(
        title=title,
        model=model,
        coding=coding,
        several=several,
        headline=findings.headline(model, coding, test),
        sample_size=findings.sample_size(model, coding, fitter.dropped_),
        overall=overall,
        overall_warnings=of_overall,
        validation_warnings=of_validation,
        caused=coding.randomised,
        reading=modifiers.reading(coding),
        sentences=findings.parts_of_the_model(model, coding),
        scope=limits.scope(model, coding),
        searched=limits.was_searched(model),
        estimator="Turnbull" if curves.has_intervals(fitter._outcome) else "Kaplan–Meier",
        cure=summary[params == "cure"].drop(index="Intercept", level=1, errors="ignore"),
        cautions=findings.cautions(model, coding),
        notes=[*notes, *failures],
        effects=summary[params.str.startswith("group ") | (params == "common")],
        contrasts=shown.stated(model.contrasts(), coding) if several else None,
        odds=summary[params.str.startswith("membership ")],
        spread=summary[params == "spread"],
        late_effects=for_all_groups("late_effect"),
        z_spreads=for_all_groups("z_spread"),
        graded_effects=for_all_groups("graded_effect"),
        graded_cures=for_all_groups("graded_cure"),
        adjustment=summary[params == "adjustment"],
        graded_by=shown.graded_by(model, coding),
        marks=shown.gate_columns(model, coding),
        **_exploration(fitter),
        profile=profile,
        figures=figures,
        version=version("risa-torch"),
    )


def _exploration(fitter: Analysis) -> dict[str, Any]:
    """What the section on modifiers says."""
    coding, test, validation = fitter._coding, fitter._modifiers(), fitter.validation_
    if test is None:
        return {"test": None}
    return {
        "test": test,
        "tested": modifiers.tested(fitter.model_, coding, test),
        "rule": findings.rule(fitter),
        "validation": validation,
        "validated": validation and validated.in_words(validation, coding, test),
        "scales": validation and validated.by_scale(validation),
        "assigned": validated.LABELS,
    }


def _as_data_uri(plot: Callable[..., Any], panels: int, width: float) -> str:
    with matplotlib.rc_context(_SVG), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width, 3.3), layout="constrained")
        ax = plot(figure.subplots(1, panels, gridspec_kw={"wspace": 0.08}))
        if ax.yaxis_inverted():  # A figure of labelled rows grows with them.
            figure.set_figheight(1.1 + 0.3 * len(ax.get_yticks()))
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
