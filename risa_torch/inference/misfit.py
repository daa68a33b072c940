"""Whether a fitted model reproduces the survival curve at each level of z.

Follow-up is cut into short periods. In each, a level's events are compared with those that the model expects
of the subjects who were at risk, so censoring and entry may depend on the covariates. The two sets of
hazards give two survival curves, and the martingale residuals give the standard error of their gap.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import torch
from numpy.typing import NDArray

from risa_torch.data.survival import SurvivalData
from risa_torch.mixture.predictive import Predictive
from risa_torch.mixture.rounding import as_observed
from risa_torch.ops.codes import BELOW, CENSORED

MOST_ROWS = 10_000  # enough to show a gap that is large
LARGE_GAP = 0.05  # in survival
LEVEL = 0.01  # for all the levels and times together
_MOST_LEVELS = 8  # with more, the columns are checked one at a time, and a column is cut into thirds


@dataclass(frozen=True)
class Misfit:
    """The largest gap among those that are significant."""

    subjects: str  # the level, in words
    time: float
    observed: float  # the survival
    fitted: float


def misfit(data: SurvivalData, model: Predictive) -> Misfit | None:
    """For rows of the fitted data, and the model's distribution for each."""
    z, time, event, weight = (part.cpu().numpy() for part in (data.z, data.time, data.event, data.row_weight))
    if not event.any():  # as among some rows of very large data with rare events
        return None
    ends, weight, levels = _period_ends(time, event), weight[:, None], dict(_levels(z, data.names["z"]))
    events, hazard, at_risk = _by_period(data, model, ends)
    unit = np.arange(len(weight)) if data.cluster is None else data.cluster.cpu().numpy()
    needed, found = NormalDist().inv_cdf(1 - LEVEL / (2 * len(ends) * len(levels))), []
    for subjects, rows in levels.items():
        share = weight[rows] / np.maximum((weight[rows] * at_risk[rows]).sum(0), weight[rows].mean())
        observed, fitted = ((share * part[rows]).sum(0).cumsum() for part in (events, hazard))
        residuals = (share * (events[rows] - hazard[rows])).cumsum(1)
        empirical = np.array([np.square(np.bincount(unit[rows], column)).sum() for column in residuals.T])
        # Where few subjects failed, the empirical variance is too small.
        variance = np.maximum(empirical, (np.square(share) * hazard[rows]).sum(0).cumsum())
        for j in np.flatnonzero(np.square(observed - fitted) > needed**2 * variance):
            found.append(Misfit(subjects, float(ends[j]), *np.exp([-observed[j], -fitted[j]]).tolist()))
    large = [one for one in found if abs(one.observed - one.fitted) >= LARGE_GAP]
    return max(large, key=lambda one: abs(one.observed - one.fitted), default=None)


def _period_ends(time: NDArray, event: NDArray) -> NDArray:
    """Quantiles of the event times and of all follow-up, each moved to between two distinct times."""
    wanted = [
        *np.quantile(time[event], [0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9, 0.99]),
        *np.quantile(time, [0.3, 0.5, 0.7, 0.85]),
    ]
    distinct = np.unique(time)
    above = np.unique(distinct.searchsorted(wanted, "right").clip(max=len(distinct) - 1))
    return (distinct[above] + distinct[(above - 1).clip(min=0)]) / 2


def _by_period(data: SurvivalData, model: Predictive, ends: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Each subject's events, cumulative hazard while at risk, and that as a share of the whole period's.

    All are ``(n, J)``. For an event that is known only to an interval, they are expected values.
    """
    seen = as_observed(data.event, data.time, model.resolution, data.lower, data.entry)
    entry = torch.zeros_like(data.time) if data.entry is None else data.entry
    first = torch.where(seen.kind == BELOW, entry, seen.low.exp())
    own = torch.stack([entry, first, (seen.low if seen.high is None else seen.high).exp()])
    times = torch.cat([own, data.time.new_tensor(ends)[:, None].expand(-1, len(entry))])
    table = torch.cat([-model.log_survival_to(times), own[2:], (seen.kind != CENSORED)[None]])
    *cumulative, time, failed = table.cpu().numpy()[:, :, None]
    (at_entry, low, high), until = cumulative[:3], np.hstack(cumulative[3:])
    since = np.pad(until[:, :-1], ((0, 0), (1, 0)))

    # On the scale of its cumulative hazard, a time is exponential. An interval cuts it off at both ends.
    start, stop, width = since.clip(low, high) - low, until.clip(low, high) - low, high - low
    is_interval = width > 1e-9
    chance = np.where(is_interval, -np.expm1(-width), 1)
    inside = (np.exp(-start) - np.exp(-stop)) / chance
    exactly = failed * np.diff(time <= ends, axis=1, prepend=False)
    hazard = until.clip(at_entry, low) - since.clip(at_entry, low)
    hazard += is_interval * (inside - np.exp(-width) * (stop - start) / chance)
    at_risk = np.divide(hazard, until - since, out=(time > ends).astype(float), where=until - since > 1e-12)
    return np.where(is_interval, inside, exactly), hazard, at_risk


def _levels(z: NDArray, names: list[str]) -> Iterator[tuple[str, NDArray]]:
    """Each level in words, and its rows."""
    columns = {name: column for name, column in zip(names, z.T, strict=True) if np.ptp(column) > 0}
    codes = {name: _cut(column) for name, column in columns.items()}
    together = np.zeros(len(z), dtype=np.int64)
    for level in codes.values():
        together = np.unique(together * _MOST_LEVELS + level, return_inverse=True)[1]
    few = together.max() < _MOST_LEVELS
    for named, level in [(list(columns), together)] if few else [([name], codes[name]) for name in columns]:
        for rows in (level == j for j in np.unique(level)):
            parts = " and ".join(_range_in_words(name, columns[name][rows]) for name in named)
            yield f"subjects with {parts}" if parts else "all subjects", rows


def _cut(column: NDArray) -> NDArray:
    """Each row's level: its value's rank, or its third."""
    values = np.unique(column)
    cuts = values if len(values) <= _MOST_LEVELS else np.quantile(column, [1 / 3, 2 / 3])
    return cuts.searchsorted(column)


def _range_in_words(name: str, values: NDArray) -> str:
    low, high = values.min(), values.max()
    return f"{name} = {low:g}" if low == high else f"{name} from {low:.4g} to {high:.4g}"
