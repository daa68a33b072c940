"""Figures of the subjects in each group: survival, residuals and characteristics."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from risa_torch.report.analysis import Analysis, to_numpy
from risa_torch.report.groups import NO_EVIDENCE, describe, group_weights
from risa_torch.report.style import GREY, colour, label_rows, legend_above, plain, prepare

_MAX_STEPS = 2000  # more than a figure can show


def _kaplan_meier(times: np.ndarray, events: np.ndarray, weights: np.ndarray) -> pd.Series:
    """Π (1 − d/r) from time 0, with d the weight of the events at a time and r the weight at risk.

    lifelines' fitter also computes a variance, which rounding in fractional weights can break.
    """
    used = weights > 1e-9
    points, place = np.unique(times[used], return_inverse=True)
    at_risk = np.bincount(place, weights[used])[::-1].cumsum()[::-1]
    survival = np.cumprod(1 - np.bincount(place, (weights * events)[used]) / at_risk)
    return pd.Series(np.append(1.0, survival), index=np.append(0.0, points))


def _thinned(curve: pd.Series) -> pd.Series:
    """The curve's ends, and the first step past each of ``_MAX_STEPS`` even heights."""
    if len(curve) <= _MAX_STEPS:
        return curve
    heights = np.ceil((1 - curve.to_numpy()) * _MAX_STEPS)
    return curve.iloc[np.union1d(np.unique(heights, return_index=True)[1], len(curve) - 1)]


def _line_style(name: str) -> dict:
    return {"color": colour(name), "linestyle": "--" if name == NO_EVIDENCE else "-"}


def plot_survival(fitter: Analysis, ax: Axes | None = None) -> Axes:
    """Kaplan–Meier curves by likeliest group, with the subjects that are not informative apart.

    The groups were formed from the outcome, so the curves have no bands and are no test.
    """
    assigned = pd.DataFrame(np.eye(fitter.n_groups_)[fitter.labels_], columns=fitter.membership_.columns)
    times, events = fitter.durations.to_numpy(), fitter.event_observed.to_numpy()

    ax = prepare(ax)
    for name, members in group_weights(assigned, fitter.informative_).items():
        if members.any():
            curve = _thinned(_kaplan_meier(times, events, members.to_numpy()))
            label = f"{name} ({members.sum():,.0f})"
            ax.plot(curve.index, curve, drawstyle="steps-post", label=label, **_line_style(name))
    if times.max() > 30 * np.median(times):
        ax.set_xscale("log")
        ax.set_xlim(left=times.min())
    else:
        ax.set_xlim(left=0)
    unit = " (days)" if fitter._coding.in_days else ""
    note = "\n(groups were formed from this outcome)" if fitter.n_groups_ > 1 else ""
    ax.set(
        xlabel=plain(fitter.durations.name) + unit + note, ylabel="Share with no event yet", ylim=(0, 1.02)
    )
    legend_above(ax)
    return ax


def plot_residuals(fitter: Analysis, ax: Axes | None = None) -> Axes:
    """The density of each group's residual log times.

    A censored residual is only a lower bound. Each density therefore smooths the jumps of the
    residuals' Kaplan–Meier curve, weighted by membership; the legend gives the share beyond that curve's end.
    """
    weights, events = group_weights(fitter.membership_, fitter.informative_), fitter.event_observed.to_numpy()
    residuals = to_numpy(fitter.model_.residuals_)
    own = residuals[np.arange(len(events)), fitter.labels_][events]
    low, first, third, high = np.quantile(own, [0.005, 0.25, 0.75, 0.995])
    spread = (third - first) / 1.349 or own.std() or 1.0
    grid = np.linspace(max(low, first - 6 * spread) - spread, min(high, third + 6 * spread) + 2 * spread, 300)

    ax = prepare(ax)
    for k, (name, weight) in enumerate(weights.items()):
        n_events = weight.to_numpy() @ events
        if n_events < 1:
            continue
        # Subjects that are not informative have the same residual under every group.
        values = residuals[:, 0 if name == NO_EVIDENCE else k]
        curve = _thinned(_kaplan_meier(values - values.min() + 1, events, weight.to_numpy()))
        points, jumps = curve.index.to_numpy()[1:] + values.min() - 1, -np.diff(curve)
        bandwidth = 1.06 * spread * n_events**-0.2  # Silverman's rule
        sums = np.array([jumps @ np.exp(-0.5 * ((at - points) / bandwidth) ** 2) for at in grid])
        label = f"{name} ({curve.iloc[-1]:.0%} unseen)" if curve.iloc[-1] > 0.05 else name
        ax.plot(grid, sums / (bandwidth * np.sqrt(2 * np.pi)), label=label, **_line_style(name))
    ax.set(xlabel="Log time minus the group's fitted value", ylabel="Density", ylim=(0, None))
    legend_above(ax)
    return ax


def plot_groups(fitter: Analysis, ax: Axes | None = None, *, columns: Sequence[str] | None = None) -> Axes:
    """The means and shares of ``describe_groups``, in standard deviations from those of all subjects."""
    weights = group_weights(fitter.membership_, fitter.informative_)
    found = [row for row in fitter._statistics(columns) if np.nanstd(row[1]) > 0]
    scores = [(label, (values - np.nanmean(values)) / np.nanstd(values)) for label, values in found]
    table = describe(scores, weights).iloc[1:]

    ax = prepare(ax)
    offsets = 0.5 * ((np.arange(table.shape[1]) + 0.5) / table.shape[1] - 0.5)  # so that ties stay visible
    for offset, (name, means) in zip(offsets, table.items(), strict=True):
        marker = "x" if name == NO_EVIDENCE else "o"
        ax.plot(means.to_numpy(), np.arange(len(table)) + offset, marker, color=colour(name), label=name)
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle="--")
    # A floor on the range keeps chance differences from filling the figure.
    reach = 1.15 * np.nanmax(np.abs(table.to_numpy()), initial=0.5)
    ax.set(xlabel="Standard deviations from the mean of all subjects", xlim=(-reach, reach))
    label_rows(
        ax,
        [name if kind == "mean" else f"{name}: {kind.removeprefix('share ')}" for name, kind in table.index],
    )
    legend_above(ax)
    return ax
