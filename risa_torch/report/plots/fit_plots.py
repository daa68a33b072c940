"""The data's survival or incidence curves: by arm, and under the model's, to show whether it fits."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from risa_torch.columns.levels import as_categories
from risa_torch.effects.subgroups import thirds
from risa_torch.errors import InputError
from risa_torch.reading.names import find_name
from risa_torch.report import curves
from risa_torch.report.fitted import Fitted, to_numpy
from risa_torch.report.plots.style import (
    GREY,
    LEVEL_COLOURS,
    curve_axes,
    draw_curve,
    legend_above,
    plain,
    prepare,
)
from risa_torch.report.terms import CodedColumn, treatment_columns

_SUBJECTS = 4000  # of a level; the mean of their curves is good to the width of a line
_TIMES = 60
_MOST_LEVELS = 5


def plot_arms(fitter: Fitted, ax: Axes | None = None) -> Axes:
    """Each arm's Kaplan–Meier curve, or under competing events its incidence, over its numbers at risk.

    The curves are not adjusted for covariates. Without arms, the levels are those of ``plot_fit``.
    """
    ax, seen, arms = prepare(ax), fitter._outcome, _arms(fitter) or levels_of(fitter, None)
    for (label, rows), shade in zip(arms.items(), LEVEL_COLOURS, strict=False):
        _observed(fitter, ax, rows, seen.competing is not None, color=shade, label=plain(label))
    curve_axes(ax, fitter, incidence=seen.competing is not None)
    if ax.get_xscale() == "linear":
        ax.locator_params("x", nbins=6)
    end = seen.time if seen.lower is None else seen.lower
    entry = np.zeros_like(end) if seen.entry is None else seen.entry
    times = [tick for tick in ax.get_xticks() if ax.get_xlim()[0] <= tick <= ax.get_xlim()[1]]
    write = partial(ax.annotate, xy=(0, 0), xycoords="axes fraction", textcoords="offset points", size=9)
    variable, is_level, _ = next(iter(arms)).partition(" = ")
    write("Number at risk" + f", by {plain(variable)}" * bool(is_level), xytext=(-12, -44))
    for line, ((label, rows), shade) in enumerate(zip(arms.items(), LEVEL_COLOURS, strict=False)):
        drop = -56 - 11 * line
        write(f"{plain(label.split(' = ', 1)[-1], 24)} ━", xytext=(-22, drop), ha="right", color=shade)
        for time in times:
            at_risk = ((entry[rows] < time) | (entry[rows] == 0)) & (time <= end[rows])
            count = f"{fitter._counts[rows] @ at_risk:,}"
            write(count, xy=(time, 0), xycoords=("data", "axes fraction"), xytext=(0, drop), ha="center")
    return ax


def _arms(fitter: Fitted) -> dict[str, np.ndarray]:
    """The positions of each arm's subjects, the reference first; none if there is no treatment with arms."""
    coding = fitter._coding
    if set(coding.varying.names) & set(fitter.model_._fit.inputs.changing_columns or ()):
        return {"all subjects": np.arange(len(fitter.data_))}
    if not (names := treatment_columns(coding, len(LEVEL_COLOURS) - 1)):
        return {}
    z = coding.varying.matrix(fitter.data_)[:, [coding.varying.names.index(name) for name in names]]
    marked, labels = z > z.min(0), [CodedColumn.of(name, coding).arms for name in names]
    members = zip([labels[0][0], *(high for _, high in labels)], [~marked.any(1), *marked.T], strict=True)
    return {label: np.flatnonzero(rows) for label, rows in members if rows.any()}


def _observed(
    fitter: Fitted, ax: Axes, rows: np.ndarray, incidence: bool, rounded: bool = False, **style: Any
) -> None:
    seen, weights, counts = fitter._outcome.rows(rows), fitter._weights[rows], fitter._counts[rows]
    if incidence:
        seen = replace(seen, lower=None)
        curve = 1 - curves.thinned(1 - curves.aalen_johansen(seen, weights, counts))
    else:
        curve = curves.survival_curve(seen, weights, counts, rounded=rounded)
    draw_curve(ax, curve, seen, **style)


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
    if fitter.model_._fit.inputs.changing_columns:
        raise InputError("This figure does not support covariates that change. Draw predict_along instead.")
    counts, rounded = fitter._counts, bool(fitter.model_.diagnostics_.time_resolution)
    for (label, rows), shade in zip(levels_of(fitter, covariate).items(), LEVEL_COLOURS, strict=False):
        counted = f"{plain(label)} ({counts[rows].sum():,})"
        _observed(fitter, ax, rows, incidence, rounded, color=shade, linewidth=1.2, label=counted)
        fitted = fitted_curve(fitter, rows, incidence=incidence)
        ax.plot(fitted.index, fitted, "--", color=shade, linewidth=1.8, label=f"_fitted {label}")
    ax.plot([], [], "--", color=GREY, linewidth=1.8, label="fitted")
    curve_axes(ax, fitter, incidence=incidence)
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
    elif len(distinct := np.unique(values := column.numbers())) <= _MOST_LEVELS:
        found = pd.Categorical(values).rename_categories([f"{value:.12g}" for value in distinct])
    else:
        cut = thirds(pd.Series(values.repeat(fitter._counts))).iloc[fitter._counts.cumsum() - 1]
        return {
            f"{name} {level}": rows for level, rows in cut.groupby(cut.array, observed=True).indices.items()
        }
    counts = np.bincount(found.codes, fitter._counts)
    drawn = np.sort(np.argsort(-counts, kind="stable")[:_MOST_LEVELS])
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
