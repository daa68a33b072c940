"""A fitted ``RISAFitter`` in words and figures, and the HTML report that gathers them."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from risa_torch.report.page import render_report
    from risa_torch.report.plots.effect_plots import plot_subgroups
    from risa_torch.report.plots.fit_plots import plot_arms, plot_fit, plot_incidence
    from risa_torch.report.plots.forest import plot_forest, subgroup_table
    from risa_torch.report.plots.group_plots import plot_groups, plot_residuals, plot_survival
    from risa_torch.report.plots.model_plots import plot_effects, plot_path, plot_selection

__all__ = [
    "plot_arms",
    "plot_effects",
    "plot_fit",
    "plot_forest",
    "plot_groups",
    "plot_incidence",
    "plot_path",
    "plot_residuals",
    "plot_selection",
    "plot_subgroups",
    "plot_survival",
    "render_report",
    "subgroup_table",
]


def __getattr__(name: str) -> Any:
    """Load the figures on demand, so that a finding in words does not wait for matplotlib."""
    modules = (
        "plots.model_plots",
        "plots.fit_plots",
        "plots.group_plots",
        "plots.effect_plots",
        "plots.forest",
    )
    for module in (*modules, "page") if name in __all__ else ():
        if found := getattr(importlib.import_module(f"{__name__}.{module}"), name, None):
            return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
