"""Whether a fitted model reproduces the survival curve at each level of z.

Follow-up is cut into short periods. In each, a level's events are compared with those that the model expects
of the subjects who were at risk, so censoring and entry may depend on the covariates. The two sets of
hazards give two survival curves, and the martingale residuals give the standard error of their gap.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.mixture.paces import in_levels
from risa_torch.mixture.rounding import as_observed
from risa_torch.ops.codes import BELOW, CENSORED

MOST_ROWS = 10_000  # enough to show a gap that is large
LARGE_GAP = 0.05  # in survival
LEVEL = 0.01  # for all the levels and times together
_SHARES = (0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9, 0.99)  # of the events, by the ends of the periods
FOLLOW_UP_SHARES = (0.3, 0.5, 0.7, 0.85)  # of the subjects, likewise
HEAP_WIDTH = 1e-3  # relative: times this close count as one
_IN_HEAP = 1 / 16  # the least share of the events
_MOST_LEVELS = 8  # with more, the columns are checked one at a time
_EVENTS_PER_LEVEL = 300  # of a column with many values, which is cut into at least three


class Model(Protocol):
    """A distribution of time for each row."""

    @property
    def resolution(self) -> float: ...

    def log_survival_to(self, time: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Misfit:
    """The largest gap among those that are significant."""

    subjects: str  # the level, in words
    columns: tuple[int, ...]  # those of z that define it
    time: float
    observed: float  # the survival
    fitted: float
    remains: bool = False  # whether some gap is left after the correction


def misfit(data: SurvivalData, model: Model) -> Misfit | None:
    """For rows of the fitted data, and the model's distribution for each."""
    if not data.event.any():  # as among some rows of very large data with rare events
        return None
    z, weight = data.z.cpu(), data.row_weight.cpu().numpy()[:, None]
    before_heaps = heap_periods(data, model.resolution)[:, 0]  # where a smooth curve is furthest off
    ends = np.union1d(period_ends(data), before_heaps[before_heaps > 0])
    levels = [
        (own, rows.numpy()) for own, bounds in levels_of(data).items() for rows in in_levels(z, bounds).T
    ]
    events, hazard, at_risk = by_period(data, model, ends)
    unit = np.arange(len(weight)) if data.cluster is None else data.cluster.cpu().numpy()
    needed, found = NormalDist().inv_cdf(1 - LEVEL / (2 * len(ends) * len(levels))), []
    for columns, rows in levels:
        share = weight[rows] / np.maximum((weight[rows] * at_risk[rows]).sum(0), weight[rows].mean())
        observed, fitted = ((share * part[rows]).sum(0).cumsum() for part in (events, hazard))
        residuals = (share * (events[rows] - hazard[rows])).cumsum(1)
        empirical = np.array([np.square(np.bincount(unit[rows], column)).sum() for column in residuals.T])
        # Where few subjects failed, the empirical variance is too small.
        variance = np.maximum(empirical, (np.square(share) * hazard[rows]).sum(0).cumsum())
        words = " and ".join(_range_in_words(data.names["z"][j], z[rows, j]) for j in columns)
        subjects = f"subjects with {words}" if words else "all subjects"
        for j in np.flatnonzero(np.square(observed - fitted) > needed**2 * variance):
            survival = np.exp([-observed[j], -fitted[j]]).tolist()
            found.append(Misfit(subjects, columns, float(ends[j]), *survival))
    large = [one for one in found if abs(one.observed - one.fitted) >= LARGE_GAP]
    return max(large, key=lambda one: abs(one.observed - one.fitted), default=None)


def period_ends(
    data: SurvivalData, shares: Sequence[float] = _SHARES, of_follow_up: Sequence[float] = FOLLOW_UP_SHARES
) -> NDArray:
    """Quantiles of the event times and of all follow-up, each moved to between two distinct times."""
    time, event = data.time.cpu().numpy(), data.event.cpu().numpy()
    wanted = [*np.quantile(time[event], shares), *np.quantile(time, of_follow_up)]
    distinct = np.unique(time)
    above = np.unique(distinct.searchsorted(wanted, "right").clip(max=len(distinct) - 1))
    return (distinct[above] + distinct[(above - 1).clip(min=0)]) / 2


def heap_periods(data: SurvivalData, unit: float) -> NDArray:
    """The ends ``(H, 2)`` of a short period round each time that holds many events, as when loans mature."""
    times = data.time[data.event].cpu().sort().values.numpy()
    centres = np.unique(np.quantile(times, np.arange(_IN_HEAP, 1.01, _IN_HEAP), method="lower"))[:, None]
    heaps = centres + np.maximum(unit / 2, HEAP_WIDTH * centres) * [-1, 1]
    return heaps[np.diff(times.searchsorted(heaps, "right"))[:, 0] >= _IN_HEAP * len(times)]


def by_period(data: SurvivalData, model: Model, ends: NDArray) -> tuple[NDArray, NDArray, NDArray]:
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


def levels_of(data: SurvivalData) -> dict[tuple[int, ...], Tensor]:
    """The bounds ``(L, 2, q)`` of the levels of all columns together; or if those are many, of each alone."""
    z = data.z.cpu().numpy()
    parts = int(np.clip(int(data.event.sum()) // _EVENTS_PER_LEVEL, 3, _MOST_LEVELS))
    cuts = {j: _cuts(column, parts) for j, column in enumerate(z.T) if np.ptp(column) > 0}

    def bounds(columns: tuple[int, ...]) -> Tensor:
        codes = np.array([cuts[j].searchsorted(z[:, j]) for j in columns]).reshape(-1, len(z))
        codes = np.unique(codes, axis=1)
        found = np.tile([[-np.inf], [np.inf]], (codes.shape[1], 1, z.shape[1]))
        for j, own in zip(columns, codes, strict=True):
            found[:, :, j] = cuts[j][own[:, None] + [-1, 0]]
        return torch.from_numpy(found)

    together = bounds(tuple(cuts))
    return {tuple(cuts): together} if len(together) <= _MOST_LEVELS else {(j,): bounds((j,)) for j in cuts}


def _cuts(column: NDArray, parts: int) -> NDArray:
    """Between a few values; or else between those at its quantiles. The outer ones are infinite."""
    values = np.unique(column)
    quantiles = np.quantile(column, np.arange(1, parts) / parts)
    above = values.searchsorted(values[:-1] if len(values) <= _MOST_LEVELS else quantiles, "right")
    above = np.unique(above.clip(max=len(values) - 1))
    return np.pad((values[above - 1] + values[above]) / 2, 1, constant_values=(-np.inf, np.inf))


def _range_in_words(name: str, values: Tensor) -> str:
    low, high = map(float, values.aminmax())
    return f"{name} = {low:g}" if low == high else f"{name} from {low:.4g} to {high:.4g}"
