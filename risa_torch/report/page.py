"""One self-contained HTML page: no scripts, and nothing fetched."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import pandas as pd

from risa_torch.report import curves, data, findings, limits, modifiers, shown, validated
from risa_torch.report.analysis import Analysis
from risa_torch.report.figures import Figures
from risa_torch.report.style import colour
from risa_torch.report.templates import template_environment


def render_report(
    fitter: Analysis,
    *,
    title: str = "Subgroup analysis",
    describe: Sequence[str] = (),
    notes: Sequence[str] = (),
) -> str:
    """The report as one HTML page. A figure that cannot be drawn is left out, with a warning.

    With candidate modifiers, it ranks them and draws the time ratio against the strongest. After
    ``average_effect(by=...)`` it has a forest plot, and after ``validate`` another, with a calibration plot.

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
    objection, (of_overall, of_validation) = findings.objection(fitter), findings.analysis_warnings(fitter)
    figures = Figures(fitter, columns, with_ratios=not objection)

    def for_all_groups(param: str) -> pd.DataFrame:
        return summary[params == param].rename(index={param: "all"}, level=0)

    environment = template_environment()
    environment.filters |= {"figure": shown.figure, "colour": colour}
    environment.tests["missing"] = pd.isna
    return environment.get_template("report.html").render(
        title=title,
        model=model,
        coding=coding,
        several=several,
        headline=findings.headline(fitter),
        objection=objection,
        sample_size=data.sample_size(model, coding, fitter.dropped_),
        overall=fitter._overall(),
        overall_warnings=of_overall,
        validation_warnings=of_validation,
        caused=coding.randomised,
        reading=modifiers.reading(coding),
        sentences=findings.effects(fitter),
        scope=findings.scope(fitter),
        searched=limits.was_searched(model),
        estimator="Turnbull" if curves.has_intervals(fitter._outcome) else "Kaplan–Meier",
        cure=summary[params == "cure"].drop(index="Intercept", level=1, errors="ignore"),
        cautions=findings.cautions(model, coding),
        notes=[*notes, *figures.failures],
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
        figures=figures.images,
        version=version("risa-torch"),
    )


def _exploration(fitter: Analysis) -> dict[str, Any]:
    """What the section on modifiers says."""
    test, validation = fitter._modifiers(), fitter.validation_
    if test is None:
        return {"test": None}
    return {
        "test": test,
        "tested": findings.tested(fitter, test),
        "rule": findings.rule(fitter),
        "validation": validation,
        "validated": validation and validated.in_words(validation, fitter, test),
        "scales": validation and validated.by_scale(validation),
        "assigned": validated.LABELS,
    }
