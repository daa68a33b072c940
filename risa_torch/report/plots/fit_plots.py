"""Whether the model fits: its survival or incidence curves over those of the data."""

from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from risa_torch.columns.levels import as_categories
from risa_torch.errors import InputError
from risa_torch.reading.names import find_name
from risa_torch.report import curves
from risa_torch.report.fitted import Fitted, to_numpy
from risa_torch.report.plots.style import (
    GREY,
    LEVEL_COLOURS,
    draw_curve,
    incidence_axis,
    legend_above,
    plain,
    prepare,
    time_axis,
)

_SUBJECTS = 4000  # of a level; the mean of their curves is good to the width of a line
_TIMES = 60
_BINS = 3


def plot_fit(fitter: Fitted, ax: Axes | None = None, *, covariate: str | None = None) -> Axes:
    """The fitted survival, averaged over the subjects, over Kaplan–Meier curves for each level of a column.

    ``covariate`` is a column of the formulas, by default the first varying one. More than five distinct
    numbers are cut into thirds, and of categories the five commonest are drawn. With rounded times the curves
    are those of a life table. The hidden groups play no part.
    """
    return _fitted_over_observed(fitter, prepare(ax), covariate, incidence=False)


def plot_incidence(fitter: Fitted, ax: Axes | None = None, *, covariate: str | None = None) -> Axes:
    """The fitted cumulative incidence over Aalen–Johansen curves, by level as in ``plot_fit``."""
    if fitter._outcome.competing is None:
        raise InputError("The fit has no competing event. Name one with competing_value, or use plot_fit.")
    return _fitted_over_observed(fitter, prepare(ax), covariate, incidence=True)


def _fitted_over_observed(fitter: Fitted, ax: Axes, covariate: str | None, *, incidence: bool) -> Axes:
    seen = replace(fitter._outcome, lower=None) if incidence else fitter._outcome
    rounded = bool(fitter.model_.diagnostics_.time_resolution)
    for (label, rows), shade in zip(levels_of(fitter, covariate).items(), LEVEL_COLOURS, strict=False):
        some, weights, counts = seen.rows(rows), fitter._weights[rows], fitter._counts[rows]
        if incidence:
            observed = 1 - curves.thinned(1 - curves.aalen_johansen(some, weights, counts))
        else:
            observed = curves.survival_curve(some, weights, counts, rounded=rounded)
        draw_curve(ax, observed, seen, color=shade, linewidth=1.2, label=f"{plain(label)} ({counts.sum():,})")
        fitted = fitted_curve(fitter, rows, incidence=incidence)
        ax.plot(fitted.index, fitted, "--", color=shade, linewidth=1.8, label=f"_fitted {label}")
    ax.plot([], [], "--", color=GREY, linewidth=1.8, label="fitted")
    (incidence_axis if incidence else time_axis)(ax, fitter)
    legend_above(ax)
    return ax


def levels_of(fitter: Fitted, name: str | None) -> dict[str, np.ndarray]:
    """The positions of the subjects at each level of a column, by default the varying formula's first."""
    known = fitter._coding.covariate_columns
    if name is None and (name := next(iter(fitter._coding.varying.columns), None)) is None:
        return {"all subjects": np.arange(len(fitter.data_))}
    name = known[find_name(name, known, "column of the formulas")]
    column = fitter._coding.filled(fitter.data_)[name]
    if name in fitter._coding.levels:
        found = as_categories(column, fitter._coding.levels[name])
    elif not column.holds_numbers:
        found = column.texts.array
    elif len(distinct := np.unique(values := column.numbers())) <= len(LEVEL_COLOURS):
        found = pd.Categorical(values).rename_categories([f"{value:.12g}" for value in distinct])
    else:
        cuts = np.unique(
            np.quantile(values.repeat(fitter._counts), np.arange(1, _BINS) / _BINS, method="lower")
        )
        codes = np.where(cuts[0] == distinct[-1], values == cuts[0], cuts.searchsorted(values))
        bins = (np.flatnonzero(codes == code) for code in np.unique(codes))
        return {f"{name} {values[rows].min():.4g} to {values[rows].max():.4g}": rows for rows in bins}
    counts = np.bincount(found.codes, fitter._counts)
    drawn = np.sort(np.argsort(-counts, kind="stable")[: len(LEVEL_COLOURS)])
    return {f"{name} = {found.categories[k]}": np.flatnonzero(found.codes == k) for k in drawn if counts[k]}


def fitted_curve(fitter: Fitted, rows: np.ndarray, *, incidence: bool = False) -> pd.Series:
    """The survival, or the cumulative incidence, that these subjects would show if the model held.

    At each step it falls as the model expects of those who have entered, given that they lasted until
    they did. Without delayed entry that is the mean of their curves.
    """
    seen, kept = curves.under_way(fitter._outcome.rows(rows), fitter._weights[rows], fitter._counts[rows])
    rows, last = rows[kept], seen.time.max()
    if len(rows) > _SUBJECTS:
        some = np.random.default_rng(0).choice(len(rows), _SUBJECTS, replace=False)
        rows, seen = rows[some], seen.rows(some)
    entry = np.zeros(len(rows)) if seen.entry is None else seen.entry
    shares = np.linspace(0, 1, _TIMES)
    times = np.unique([*(last * shares), *np.quantile(seen.time, shares), *np.quantile(entry, shares)])
    inputs = fitter._inputs(fitter.data_.iloc[rows])
    predict = fitter.model_._free_of_both if incidence else fitter.model_.predict_survival
    survival = to_numpy(predict(**inputs, times=times)).astype(float).clip(min=1e-200)
    first = times.searchsorted(entry, "right") - 1
    mass = (fitter._weights[rows] / survival[np.arange(len(rows)), first])[:, None]
    mass = mass * (first[:, None] <= np.arange(len(times) - 1))
    at_risk = (mass * survival[:, :-1]).sum(0).clip(min=1e-300)
    curve = np.append(1.0, (1 + (mass * np.diff(survival)).sum(0) / at_risk).cumprod())
    if incidence:
        rises = np.diff(to_numpy(fitter.model_.predict_incidence(**inputs, times=times)))
        curve = np.append(0.0, (curve[:-1] * (mass * rises).sum(0) / at_risk).cumsum())
    return pd.Series(curve, index=times)
