"""Figures of what the model estimated: effects, the evidence for K, and the fusion path."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from risa_torch.errors import NotFittedError
from risa_torch.model.over_time import time_ratio_table
from risa_torch.reading.names import find_name
from risa_torch.report.analysis import Analysis, to_numpy
from risa_torch.report.over_time import contrast
from risa_torch.report.shown import LOWER, UPPER, coefficients, shared_columns, stated
from risa_torch.report.style import (
    GREY,
    colour,
    label_rows,
    legend_above,
    log_scale,
    plain,
    prepare,
    time_axis,
)

_MAX_LINES = 300


def plot_effects(fitter: Analysis, ax: Axes | None = None) -> Axes:
    """Each group's effects, then the common ones, as time ratios with 95% intervals.

    An intercept is a time and not a ratio, so subgroup intercepts are drawn divided by group 0's.
    An effect that the data cannot determine gets words and no point, as does one that changes with time.
    """
    rows = {}
    for (param, name), row in coefficients(fitter.model_, fitter._coding).iterrows():
        if not row["is_baseline"] and (param == "common" or param.startswith("group ")):
            label = row["label"]
            rows[param, label if param == "common" or fitter.n_groups_ == 1 else f"{label}, {param}"] = row
        elif param.startswith("group ") and param != "group 0":
            contrasts = stated(fitter.model_.contrasts(), fitter._coding)
            label = "baseline" if name == "Intercept" else row["label"]
            rows[param, f"{label}, {param} / group 0"] = contrasts.loc[[(f"{param} - group 0", name)]].iloc[0]

    ax = prepare(ax)
    ends = [1.0]
    for height, ((param, _), row) in enumerate(rows.items()):
        if not row["is_known"] or row.get("changes"):
            words = "no single ratio" if row["is_known"] else "cannot be determined"
            place: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "ha": "center", "va": "center"}
            ax.text(0.5, height, words, color=colour(param), style="italic", **place)
            continue
        interval = np.clip([row[LOWER], row[UPPER]], 1e-12, 1e12)
        ends.extend(interval[np.isfinite(interval)])
        ax.plot(interval, [height, height], color=colour(param), linewidth=2)
        ax.plot(row["exp(coef)"], height, "o", color=colour(param))
    ax.axvline(1, color=GREY, linewidth=0.8, linestyle="--")
    log_scale(ax, min(ends), max(ends))
    label_rows(ax, [label for _, label in rows])
    ax.set_xlabel(
        "Time ratio" + " among those not cured" * bool(fitter.model_.cured_) + " (above 1: a later event)"
    )
    return ax


def plot_over_time(fitter: Analysis, ax: Axes, *, covariate: str) -> Axes:
    """One changing column's time ratio, over the middle 96% of the exposed subjects' events."""
    model, coding, seen = fitter.model_, fitter._coding, fitter._outcome
    assert model._fit.over_time is not None
    who, step = contrast(covariate, coding, model._fit.over_time)
    column = coding.varying.names.index(covariate)
    exposed = coding.varying.matrix(fitter.data_)[:, column] != float(
        model._fit.over_time.z_reference[column]
    )
    first, last = np.quantile(seen.time.repeat(fitter._counts * (seen.event & exposed)), [0.02, 0.98])
    times = np.union1d(np.geomspace(first, last, 100), np.linspace(first, last, 100))
    table = time_ratio_table(model._fit, column, times, step)
    compared = table.index.get_level_values("time") / table["estimate"]
    table = table.where(compared.between(*model._fit.over_time.span.tolist()), axis=0).clip(1e-3, 1e3)

    prepare(ax)
    for k in range(model.n_groups_ if covariate not in shared_columns(model, coding) else 1):
        name, curve = f"group {k}", table.loc[k]
        ax.fill_between(times, curve["lower"], curve["upper"], color=colour(name), alpha=0.15, linewidth=0)
        ax.plot(times, curve["estimate"], color=colour(name), linewidth=2, label=name * (model.n_groups_ > 1))
    if model._fit.time_ratios.late_effect[column] != 0:
        ax.axvline(model.change_point_ or 0, color="black", linestyle=":", label="change point")
    ax.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
    time_axis(ax, fitter)
    low, high = min(1, table["lower"].min()) / 1.1, max(1, table["upper"].max()) * 1.1
    ax.set(ylim=(low, high), ylabel=f"Time ratio (above 1: a later event)\n{plain(who.rstrip(','))}")
    log_scale(ax, low, high, "y")
    legend_above(ax)
    return ax


def plot_selection(fitter: Analysis, ax: Axes | None = None) -> Axes:
    """The selection criterion for each number of groups and for the alternative models, less the best one."""
    table = fitter.model_.selection_
    chosen, admissible = table["chosen"].to_numpy(bool), table["admissible"].to_numpy(bool)
    counts, excess = table.index.to_numpy(), table["criterion"].to_numpy(float)
    excess = excess - excess[chosen][0]

    ax = prepare(ax)
    ax.plot(counts[admissible], excess[admissible], "o-", color=GREY)
    if np.isfinite(excess[~admissible]).any():
        ax.plot(counts[~admissible], excess[~admissible], "x", color=GREY, label="cannot be chosen")
    rivals = fitter.model_.rivals_
    rivals = rivals[rivals["admissible"].to_numpy(bool)]
    for (name, rival), marker in zip(rivals.iterrows(), "sD^", strict=False):
        gap = rival["criterion"] - table["criterion"].to_numpy(float)[chosen][0]
        ax.plot(rival["n_groups"], gap, marker, color="#aa4499", fillstyle="none", markersize=9, label=name)
    counts_drawn = [*counts, *rivals["n_groups"]]
    ax.plot(counts[chosen], excess[chosen], "o", color="black", markersize=11, label="chosen")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    ax.set_xlim(min(counts_drawn) - 0.5, max(counts_drawn) + 0.5)
    ax.set(xlabel="Number of groups", ylabel="Criterion minus the chosen one's\n(lower is better)")
    legend_above(ax)
    return ax


def plot_path(fitter: Analysis, ax: Axes | None = None, *, covariate: str | None = None) -> Axes:
    """Up to 300 subjects' own effects of one varying covariate, by default the first, fusing as λ grows."""
    model, names = fitter.model_, list(fitter.summary.xs("group 0").index)
    column = 0 if covariate is None else find_name(covariate, names, "varying covariate")
    if model.path_.alpha is None:
        raise NotFittedError(
            "A loaded model holds no subjects, so it has no fusion path to draw. Fit it again."
        )
    lambdas, alpha = to_numpy(model.path_.lambdas), to_numpy(model.path_.alpha)[:, :, column]
    order = lambdas.argsort()
    lines = alpha[order, :: -(-alpha.shape[1] // _MAX_LINES)]

    ax = prepare(ax)
    ax.plot(
        lambdas[order],
        lines,
        color="#374151",
        alpha=0.15,
        linewidth=0.8,
        marker="." if len(order) == 1 else "",
    )
    for k, effect in enumerate(to_numpy(model.rho_)[:, column]):
        name = f"group {k}" if model.varies_[column] or model.n_groups_ == 1 else "all groups"
        if not model.rho_se_[k, column].isinf() and (k == 0 or name != "all groups"):
            ax.axhline(effect, color=colour(name), linestyle="--", label=name)
    if model.lambda_ is not None:
        ax.axvline(model.lambda_, color="black", linestyle=":", label="chosen λ")
    if lambdas.min() > 0:
        log_scale(ax, lambdas.min(), lambdas.max())
    ax.set(xlabel="Fusion penalty λ", ylabel=f"Effect on log time:\n{plain(names[column])}")
    legend_above(ax)
    return ax
