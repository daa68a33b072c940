"""Whether the model fits: its survival curves over those of the data."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from risa_torch.formulas import columns
from risa_torch.formulas.levels import as_categories
from risa_torch.reading.names import find_column, find_name
from risa_torch.report import curves
from risa_torch.report.analysis import Analysis, to_numpy
from risa_torch.report.style import GREY, LEVEL_COLOURS, draw_curve, legend_above, plain, prepare, time_axis

_SUBJECTS = 4000  # of a level; the mean of their curves is good to the width of a line
_TIMES = 60
_BINS = 3


def plot_fit(fitter: Analysis, ax: Axes | None = None, *, covariate: str | None = None) -> Axes:
    """Fitted survival, averaged over the subjects, over Kaplan–Meier or Turnbull curves, by level.

    ``covariate`` is a column of the formulas, by default the varying formula's first. Many numbers are
    cut into thirds, and of many categories the commonest are drawn. The hidden groups play no part.
    """
    coding, seen = fitter._coding, fitter._outcome
    names = coding.varying.columns[:1] if covariate is None else [covariate]
    levels = _levels(fitter, names[0]) if names else {"all subjects": np.arange(len(seen.time))}
    rounded = bool(fitter.model_.diagnostics_.time_resolution)

    ax = prepare(ax)
    for (label, rows), shade in zip(levels.items(), LEVEL_COLOURS, strict=False):
        observed = curves.survival_curve(seen.rows(rows), fitter._weights[rows], rounded=rounded)
        draw_curve(ax, observed, seen, color=shade, linewidth=1.2, label=f"{plain(label)} ({len(rows):,})")
        fitted = _fitted(fitter, rows)
        ax.plot(fitted.index, fitted, "--", color=shade, linewidth=1.8, label=f"_fitted {label}")
    ax.plot([], [], "--", color=GREY, linewidth=1.8, label="fitted")
    time_axis(ax, fitter)
    legend_above(ax)
    return ax


def _levels(fitter: Analysis, name: str) -> dict[str, np.ndarray]:
    """The positions of the subjects at each level."""
    known = fitter._coding.covariate_columns
    name = known[find_name(name, known, "column of the formulas")]
    column = find_column(fitter.data_, name)
    if name in fitter._coding.levels:
        found = as_categories(column, fitter._coding.levels[name])
    elif not columns.holds_numbers(column):
        found = columns.as_texts(column).array
    elif len(distinct := np.unique(values := columns.as_numbers(column))) <= len(LEVEL_COLOURS):
        found = pd.Categorical(values).rename_categories([f"{value:.12g}" for value in distinct])
    else:
        cuts = np.unique(np.quantile(values, np.arange(1, _BINS) / _BINS, method="lower"))
        codes = np.where(cuts[0] == distinct[-1], values == cuts[0], cuts.searchsorted(values))
        bins = (np.flatnonzero(codes == code) for code in np.unique(codes))
        return {f"{name} {values[rows].min():.4g} to {values[rows].max():.4g}": rows for rows in bins}
    counts = np.bincount(found.codes)
    drawn = np.sort(np.argsort(-counts, kind="stable")[: len(LEVEL_COLOURS)])
    return {f"{name} = {found.categories[k]}": np.flatnonzero(found.codes == k) for k in drawn if counts[k]}


def _fitted(fitter: Analysis, rows: np.ndarray) -> pd.Series:
    """The curve that these subjects would show if the model held.

    At each step it falls as the model expects of those who have entered, given that they lasted until
    they did. Without delayed entry that is the mean of their curves.
    """
    seen, kept = curves.under_way(fitter._outcome.rows(rows), fitter._weights[rows])
    rows, last = rows[kept], seen.time.max()
    if len(rows) > _SUBJECTS:
        some = np.random.default_rng(0).choice(len(rows), _SUBJECTS, replace=False)
        rows, seen = rows[some], seen.rows(some)
    entry = np.zeros(len(rows)) if seen.entry is None else seen.entry
    shares = np.linspace(0, 1, _TIMES)
    times = np.unique([*(last * shares), *np.quantile(seen.time, shares), *np.quantile(entry, shares)])
    inputs = fitter._coding.covariates(fitter.data_.iloc[rows])
    survival = to_numpy(fitter.model_.predict_survival(**inputs, times=times)).astype(float).clip(min=1e-200)
    first = times.searchsorted(entry, "right") - 1
    mass = (fitter._weights[rows] / survival[np.arange(len(rows)), first])[:, None]
    mass = mass * (first[:, None] <= np.arange(len(times) - 1))
    before, after = (mass * survival[:, :-1]).sum(0), (mass * survival[:, 1:]).sum(0)
    steps = np.divide(after, before, out=np.ones_like(before), where=before > 0)
    return pd.Series(np.append(1.0, steps.cumprod()), index=times)
