"""Figures of the subjects in each group: survival, residuals and characteristics."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from risa_torch.coding.outcome import Outcome
from risa_torch.report import curves
from risa_torch.report.fitted import Fitted, to_numpy
from risa_torch.report.group_profiles import NO_EVIDENCE, describe, group_weights
from risa_torch.report.plots.style import (
    colour,
    draw_curve,
    guide,
    label_rows,
    legend_above,
    prepare,
    time_axis,
)


def _line_style(name: str) -> dict:
    return {"color": colour(name), "linestyle": "--" if name == NO_EVIDENCE else "-"}


def plot_survival(fitter: Fitted, ax: Axes | None = None) -> Axes:
    """Kaplan–Meier or Turnbull curves by likeliest group, with the subjects that are not informative apart.

    The groups were formed from the outcome, so the curves have no bands and are no test.
    """
    assigned = pd.DataFrame(np.eye(fitter.n_groups_)[fitter.labels_], columns=fitter.membership_.columns)

    ax = prepare(ax)
    for name, members in group_weights(assigned, fitter.informative_, fitter._weights).items():
        if members.any():
            curve = curves.survival_curve(fitter._outcome, members.to_numpy(), fitter._counts)
            label = f"{name} ({fitter._counts[members > 0].sum():,})"
            draw_curve(ax, curve, fitter._outcome, label=label, **_line_style(name))
    time_axis(ax, fitter, "\n(groups were formed from this outcome)" if fitter.n_groups_ > 1 else "")
    legend_above(ax)
    return ax


def _interval_width(seen: Outcome, counts: np.ndarray) -> float:
    """The median width in log time of the events' intervals, left-censored ones aside."""
    if seen.lower is None or not (bounded := seen.event & (seen.lower > 0)).any():
        return 0.0
    return float(np.median(np.log(seen.time[bounded] / seen.lower[bounded]).repeat(counts[bounded])))


def plot_residuals(fitter: Fitted, ax: Axes | None = None) -> Axes:
    """The density of each group's residual log times.

    A censored residual is only a lower bound. Each density therefore smooths the jumps of the
    residuals' Kaplan–Meier curve, weighted by membership; the legend gives the share beyond that curve's end.
    """
    weights = group_weights(fitter.membership_, fitter.informative_, fitter._weights)
    fitter.model_._refuse_histories("plot_residuals")
    seen, events = fitter._outcome, fitter._outcome.event
    residuals = to_numpy(fitter.model_.residuals_)
    own = residuals[np.arange(len(events)), fitter.labels_].repeat(fitter._counts * events)
    low, first, third, high = np.quantile(own, [0.005, 0.25, 0.75, 0.995])
    spread = (third - first) / 1.349 or own.std() or 1.0
    grid = np.linspace(max(low, first - 6 * spread) - spread, min(high, third + 6 * spread) + 2 * spread, 300)
    visits = _interval_width(seen, fitter._counts)

    ax = prepare(ax)
    for k, (name, weight) in enumerate(weights.items()):
        n_events = weight.to_numpy() @ events
        if n_events < 1:
            continue
        # Subjects that are not informative have the same residual under every group.
        values = residuals[:, 0 if name == NO_EVIDENCE else k]
        times = np.exp(values.clip(-600, 600))  # Each subject's clock, run at its fitted speed.
        window = (None if part is None else part / seen.time * times for part in (seen.entry, seen.lower))
        curve = curves.survival_curve(Outcome(events, times, *window), weight.to_numpy(), fitter._counts)
        points, jumps = np.log(curve.index.to_numpy()[1:]), -np.diff(curve)
        bandwidth = 1.06 * spread * n_events**-0.2  # Silverman's rule
        bandwidth = max(bandwidth, visits / 2)  # A finer one would show the visits as peaks.
        sums = np.array([jumps @ np.exp(-0.5 * ((at - points) / bandwidth) ** 2) for at in grid])
        label = f"{name} ({curve.iloc[-1]:.0%} unseen)" if curve.iloc[-1] > 0.05 else name
        ax.plot(grid, sums / (bandwidth * np.sqrt(2 * np.pi)), label=label, **_line_style(name))
    ax.set(xlabel="Log time minus the group's fitted value", ylabel="Density", ylim=(0, None))
    legend_above(ax)
    return ax


def _standardised(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    present = ~np.isnan(values)
    centred = values - np.average(values[present], weights=weights[present])
    return centred / np.sqrt(np.average(centred[present] ** 2, weights=weights[present]))


def plot_groups(fitter: Fitted, ax: Axes | None = None, *, columns: Sequence[str] | None = None) -> Axes:
    """The means and shares of ``describe_groups``, in standard deviations from those of all subjects."""
    weights = group_weights(fitter.membership_, fitter.informative_, fitter._weights)
    found = [row for row in fitter._statistics(columns) if np.nanstd(row[1]) > 0]
    scores = [(label, _standardised(values, fitter._weights)) for label, values in found]
    table = describe(scores, weights).iloc[1:]

    ax = prepare(ax)
    offsets = 0.5 * ((np.arange(table.shape[1]) + 0.5) / table.shape[1] - 0.5)  # so that ties stay visible
    for offset, (name, means) in zip(offsets, table.items(), strict=True):
        marker = "x" if name == NO_EVIDENCE else "o"
        ax.plot(means.to_numpy(), np.arange(len(table)) + offset, marker, color=colour(name), label=name)
    guide(ax, 0)
    # A floor on the range keeps chance differences from filling the figure.
    reach = 1.15 * np.nanmax(np.abs(table.to_numpy()), initial=0.5)
    ax.set(xlabel="Standard deviations from the mean of all subjects", xlim=(-reach, reach))
    label_rows(
        ax,
        [name if kind == "mean" else f"{name}: {kind.removeprefix('share ')}" for name, kind in table.index],
    )
    legend_above(ax)
    return ax
