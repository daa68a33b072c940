"""Figures of a fitted ``RISAFitter``, and the HTML report that gathers them."""

from risa_torch.report.estimates import plot_effects, plot_path, plot_selection
from risa_torch.report.page import render_report
from risa_torch.report.subjects import plot_groups, plot_residuals, plot_survival

__all__ = [
    "plot_effects",
    "plot_groups",
    "plot_path",
    "plot_residuals",
    "plot_selection",
    "plot_survival",
    "render_report",
]
