"""Cumulative incidence under competing events: Aalen–Johansen curves, and the model's beside them."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from risa_torch.errors import InputError
from risa_torch.formulas.study import Outcome
from risa_torch.report import curves
from risa_torch.report.analysis import Analysis
from risa_torch.report.fit import fitted_curve, levels_of
from risa_torch.report.style import GREY, LEVEL_COLOURS, incidence_axis, legend_above, plain, prepare


def aalen_johansen(seen: Outcome, weights: np.ndarray, counts: np.ndarray | int = 1) -> pd.Series:
    """The cumulative incidence of the event, from the time by which a few subjects had entered.

    lifelines would break ties at random, which moves some of the subjects at risk. So it is given ranks in
    which, at one time, the events come first, then the competing events, and then censorings and entries.
    """
    from lifelines import AalenJohansenFitter

    seen, kept = curves.under_way(seen, weights, counts)
    assert seen.competing is not None
    entry = np.zeros_like(seen.time) if seen.entry is None else seen.entry
    times, kind = np.union1d(seen.time, entry), seen.event + 2 * seen.competing
    table = pd.DataFrame({"start": 4 * times.searchsorted(entry) + 3, "kind": kind, "weight": weights[kept]})
    table["end"] = 4 * times.searchsorted(seen.time) + np.where(kind > 0, kind, 4)
    with warnings.catch_warnings(action="ignore"):  # about weights that are not whole, and the variance
        found = AalenJohansenFitter(calculate_variance=False).fit(
            table["end"], table["kind"], 1, entry=table["start"], weights=table["weight"]
        )
    curve = found.cumulative_density_.iloc[:, 0].ffill().fillna(0)
    by_time = curve.groupby(times[(curve.index.to_numpy().astype(int) - 1).clip(min=0) // 4]).max()
    return pd.concat([pd.Series([0.0], [0.0]), by_time[by_time.index > 0]])


def plot_incidence(fitter: Analysis, ax: Axes | None = None, *, covariate: str | None = None) -> Axes:
    """The fitted cumulative incidence over Aalen–Johansen curves, by level as in ``plot_fit``."""
    if (seen := fitter._outcome).competing is None:
        raise InputError("The fit has no competing event. Name one with competing_value, or use plot_fit.")
    ax, seen = prepare(ax), replace(seen, lower=None)
    for (label, rows), shade in zip(levels_of(fitter, covariate).items(), LEVEL_COLOURS, strict=False):
        counts = fitter._counts[rows]
        observed = 1 - curves.thinned(1 - aalen_johansen(seen.rows(rows), fitter._weights[rows], counts))
        label = f"{plain(label)} ({counts.sum():,})"
        ax.plot(observed.index, observed, drawstyle="steps-post", color=shade, linewidth=1.2, label=label)
        fitted = fitted_curve(fitter, rows, incidence=True)
        ax.plot(fitted.index, fitted, "--", color=shade, linewidth=1.8, label=f"_fitted {label}")
    ax.plot([], [], "--", color=GREY, linewidth=1.8, label="fitted")
    incidence_axis(ax, fitter)
    legend_above(ax)
    return ax
