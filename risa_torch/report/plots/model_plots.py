"""Figures of what the model estimated: effects, the evidence for K, and the fusion path."""

from typing import Any

import numpy as np
import torch
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from risa_torch.errors import NotFittedError
from risa_torch.reading.names import find_name
from risa_torch.report.courses import step_from_reference
from risa_torch.report.findings import Findings
from risa_torch.report.fitted import Fitted, to_numpy
from risa_torch.report.plots.style import (
    GREY,
    colour,
    guide,
    label_rows,
    legend_above,
    log_scale,
    plain,
    prepare,
    time_axis,
)
from risa_torch.report.ratio_table import LOWER, UPPER, stated, stated_summary
from risa_torch.report.structure import Structure, log_ratio_limits
from risa_torch.report.terms import CodedColumn, effect_columns

_MAX_LINES = 300
_SUBJECT = "#374151"  # the colour of each


def plot_effects(fitter: Fitted, ax: Axes | None = None) -> Axes:
    """Each group's effects, then the common ones, as the model's ratios with 95% intervals.

    An intercept is a time and not a ratio, so subgroup intercepts are drawn divided by group 0's.
    An effect that the data cannot determine gets words and no point, as does one that changes with time.
    """
    rows, model = {}, Structure.of(fitter.model_, effect_columns(fitter._coding))
    for (param, name), row in stated_summary(model, fitter._coding).iterrows():
        if not row["is_baseline"] and (param == "common" or param.startswith("group ")):
            label = row["label"]
            rows[param, label if param == "common" or fitter.n_groups_ == 1 else f"{label}, {param}"] = row
        elif param.startswith("group ") and param != "group 0":
            contrasts = stated(model.contrasts, fitter._coding)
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
    guide(ax, 1)
    log_scale(ax, min(ends), max(ends))
    label_rows(ax, [label for _, label in rows])
    whom, event = (
        " among those not cured" * model.has_cure,
        "a later" if "time" in model.ratio_name else "an earlier",
    )
    ax.set_xlabel(f"{model.ratio_name.capitalize()}{whom} (above 1: {event} event)")
    return ax


def plot_over_time(fitter: Fitted, ax: Axes, *, found: Findings, covariate: str) -> Axes:
    """One changing column's time ratio, over the middle 96% of the exposed subjects' events."""
    model, varying, seen = found.model, found.coding.varying, fitter._outcome
    facts = model.over_time
    assert facts is not None
    j, (who, step) = varying.names.index(covariate), step_from_reference(found.column(covariate), facts)
    exposed = varying.matrix(fitter.data_)[:, j] != float(facts.z_reference[j])
    first, last = np.quantile(seen.time.repeat(fitter._counts * (seen.event & exposed)), [0.02, 0.98])
    times = np.union1d(np.geomspace(first, last, 100), np.linspace(first, last, 100))
    logs = torch.from_numpy(times).log()
    ratios = to_numpy(
        log_ratio_limits(fitter.model_, lambda some: some.log_at(logs.to(some.rho), j, step)).exp()
    )
    compared, (start, end) = times / ratios[..., 0], facts.span.tolist()
    ratios = np.where(((start <= compared) & (compared <= end))[..., None], ratios.clip(1e-3, 1e3), np.nan)

    prepare(ax)
    for k in range(1 if covariate in model.shared else model.n_groups):
        name, (estimate, lower, upper) = f"group {k}", ratios[k].T
        ax.fill_between(times, lower, upper, color=colour(name), alpha=0.15, linewidth=0)
        ax.plot(times, estimate, color=colour(name), linewidth=2, label=name * (model.n_groups > 1))
    if model.time_ratios.late_effect[j] != 0:
        ax.axvline(model.change_point or 0, color="black", linestyle=":", label="change point")
    guide(ax, 1, "y")
    time_axis(ax, fitter)
    low, high = np.nanmin(ratios, initial=1) / 1.1, np.nanmax(ratios, initial=1) * 1.1
    ax.set(ylim=(low, high), ylabel=f"Time ratio (above 1: a later event)\n{plain(who.rstrip(','))}")
    log_scale(ax, low, high, "y")
    legend_above(ax)
    return ax


def plot_selection(fitter: Fitted, ax: Axes | None = None) -> Axes:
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


def plot_path(fitter: Fitted, ax: Axes | None = None, *, covariate: str | None = None) -> Axes:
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
    if len(order) == 1:
        ax.plot(lambdas.repeat(lines.size), lines[0], ".", color=_SUBJECT, alpha=0.15)
    paths = [np.column_stack([lambdas[order], line]) for line in lines.T]
    ax.add_collection(LineCollection(paths, color=_SUBJECT, alpha=0.15, linewidth=0.8))
    ax.autoscale_view()
    for k, effect in enumerate(to_numpy(model.rho_)[:, column]):
        name = f"group {k}" if model.varies_[column] or model.n_groups_ == 1 else "all groups"
        if not model.rho_se_[k, column].isinf() and (k == 0 or name != "all groups"):
            ax.axhline(effect, color=colour(name), linestyle="--", label=name)
    if model.lambda_ is not None:
        ax.axvline(model.lambda_, color="black", linestyle=":", label="chosen λ")
    if lambdas.min() > 0:
        log_scale(ax, lambdas.min(), lambdas.max())
    ax.set(
        xlabel="Fusion penalty λ",
        ylabel=f"Effect on log time:\n{plain(CodedColumn.of(names[column], fitter._coding).words)}",
    )
    legend_above(ax)
    return ax
