"""One self-contained HTML page: no scripts, and nothing fetched."""

from collections.abc import Sequence
from importlib.metadata import version

import pandas as pd

from risa_torch.report import curves
from risa_torch.report.fitted import Fitted
from risa_torch.report.formats import figure
from risa_torch.report.plots.gallery import Gallery
from risa_torch.report.plots.style import colour
from risa_torch.report.shown_effects import LABELS, validated_effects
from risa_torch.report.templates import template_environment
from risa_torch.report.words import caveats, exploration
from risa_torch.report.words.headline import headline
from risa_torch.report.words.ratios import effects
from risa_torch.report.words.scope import scope


def render_report(
    fitter: Fitted,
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
    columns = [*fitter._coding.covariate_columns, *describe]
    profile, found = fitter.describe_groups(columns), fitter._findings()
    gallery, table = Gallery(fitter, found, columns), found.coefficients

    def rows(*params: str) -> pd.DataFrame:
        """The coefficients of the parameters whose names begin so."""
        return table[table.index.get_level_values(0).str.startswith(params)]

    environment = template_environment()
    environment.filters |= {"figure": figure, "colour": colour}
    environment.tests["missing"] = pd.isna
    return environment.get_template("report.html").render(
        **vars(found),
        title=title,
        rows=rows,
        several=found.model.n_groups > 1,
        headline=headline(found),
        sentences=effects(found),
        scope=scope(found),
        sample_size=caveats.sample_size(found),
        reading=caveats.reading(found),
        cautions=caveats.model_warnings(found),
        overall_warnings=caveats.overall_warnings(found),
        validation_warnings=caveats.validation_warnings(found),
        notes=[*notes, *gallery.failures],
        tested=exploration.tested(found),
        rule_in_words=exploration.rule(found),
        validated=exploration.validated(found),
        scales=found.validation and validated_effects(found.validation),
        assigned=LABELS,
        estimator="Turnbull" if curves.has_intervals(fitter._outcome) else "Kaplan–Meier",
        profile=profile,
        figures=gallery.images,
        version=version("risa-torch"),
    )
