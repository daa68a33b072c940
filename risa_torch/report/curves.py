"""Survival and incidence curves that assume no model, under weights, delayed entry and intervals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from risa_torch.coding.outcome import Outcome
from risa_torch.data.kaplan_meier import KaplanMeier

_MAX_STEPS = 2000  # more than a figure can show
_CELLS = 128  # of Turnbull's estimate, whose cost then does not grow with the subjects
_AT_RISK = 10


def has_intervals(seen: Outcome) -> bool:
    return seen.lower is not None and bool((seen.lower < seen.time).any())


def under_way(seen: Outcome, weights: np.ndarray, counts: np.ndarray | int = 1) -> tuple[Outcome, np.ndarray]:
    """The outcomes from the time by which ten subjects had entered, or a tenth, and which rows remain.

    Earlier, one event among the few at risk could take the whole curve to 0. A row's weight is the total of
    the ``counts`` subjects that it stands for.
    """
    if seen.entry is None:
        return seen, np.arange(len(weights))
    order, total = seen.entry.argsort(), weights.sum()
    enough = min(_AT_RISK * (weights @ (weights / counts)) / total, total / 10)
    start = seen.entry[order[weights[order].cumsum().searchsorted(enough)]]
    lower = None if seen.lower is None else seen.lower.clip(min=start)
    later = replace(seen, entry=seen.entry.clip(min=start), lower=lower)
    kept = np.flatnonzero((seen.time > start) | (seen.entry == start))
    return later.rows(kept), kept


def survival_curve(
    seen: Outcome, weights: np.ndarray, counts: np.ndarray | None = None, *, rounded: bool = False
) -> pd.Series:
    """Kaplan and Meier's estimate from time 0, or Turnbull's for intervals, in few enough steps to draw."""
    used = weights > 1e-9
    seen, kept = under_way(seen.rows(used), weights[used], 1 if counts is None else counts[used])
    weights = weights[used][kept]
    return turnbull(seen, weights) if has_intervals(seen) else thinned(kaplan_meier(seen, weights, rounded))


def _product_limit(seen: Outcome, ended: np.ndarray, weights: np.ndarray, rounded: bool) -> KaplanMeier:
    event, time, weight = (torch.from_numpy(part.astype(float)) for part in (ended, seen.time, weights))
    entry = None if seen.entry is None else time.new_tensor(seen.entry)
    return KaplanMeier(event, time, weight, entry, rounded=rounded)


def kaplan_meier(seen: Outcome, weights: np.ndarray, rounded: bool = False) -> pd.Series:
    """From time 0, with a step at each distinct time."""
    curve = _product_limit(seen, seen.event, weights, rounded)
    points = curve.time.unique_consecutive()
    return pd.Series(np.append(1.0, curve(points).numpy()), index=np.append(0.0, points.numpy()))


def aalen_johansen(seen: Outcome, weights: np.ndarray, counts: np.ndarray | int = 1) -> pd.Series:
    """The cumulative incidence: each event adds its share of those at risk, times S(t−) of both kinds."""
    seen, kept = under_way(seen, weights, counts)
    assert seen.competing is not None
    either = _product_limit(seen, seen.event | seen.competing, weights[kept], rounded=False)
    rises = (either.survival[either.place] / either.at_risk[either.place]).numpy() * weights[kept]
    steps = pd.Series(np.append(0.0, np.where(seen.event, rises, 0)), np.append(0.0, seen.time))
    return steps.groupby(level=0).sum().cumsum()


def turnbull(seen: Outcome, weights: np.ndarray) -> pd.Series:
    """The nonparametric maximum-likelihood curve, by EM on the hazards of the cells between the bounds.

    With more than ``_CELLS`` distinct bounds, each interval widens to the nearest of that many quantiles.
    """
    time, event = seen.time, seen.event
    lower = time if seen.lower is None else seen.lower
    entry = np.zeros_like(time) if seen.entry is None else seen.entry
    exact = time[event & (lower == time)]
    bounds = np.concatenate([time, lower, entry[entry > 0], np.nextafter(exact, 0)])
    grid = np.unique(bounds)
    if len(grid) > _CELLS:
        grid = np.quantile(bounds, np.linspace(0, 1, _CELLS), method="nearest")
    grid = np.union1d(0.0, grid)
    size, high = len(grid), grid.searchsorted(time)
    low = np.minimum(grid.searchsorted(lower, "right") - 1, high - event)
    spans = np.bincount(low * size + high, weights * event, size**2).reshape(size, size)
    entered = np.bincount(grid.searchsorted(entry, "right") - 1, weights, size)
    watched = (entered - np.bincount(low, weights * ~event, size)).cumsum()[:-1]

    survival = np.linspace(1, 1 / size, size)
    for _ in range(500):
        ratios = spans / (survival[:, None] - survival).clip(min=1e-200)
        covering = ratios[:, ::-1].cumsum(1)[:, ::-1].cumsum(0).diagonal(1)  # Σ over low ≤ cell < high
        failed = -np.diff(survival) * covering
        at_risk = watched - failed.cumsum() + failed
        hazard = (failed / at_risk.clip(min=1e-12)).clip(0, 1 - 1e-9)
        survival, before = np.append(1.0, np.cumprod(1 - hazard)), survival
        if np.abs(survival - before).max() < 1e-5:
            break
    return pd.Series(survival, index=grid)


def thinned(curve: pd.Series) -> pd.Series:
    """The curve's ends, and the first step past each of ``_MAX_STEPS`` even heights."""
    if len(curve) <= _MAX_STEPS:
        return curve
    heights = np.ceil((1 - curve.to_numpy()) * _MAX_STEPS)
    return curve.iloc[np.union1d(np.unique(heights, return_index=True)[1], len(curve) - 1)]
