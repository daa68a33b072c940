"""Follow-up as a sequence of short periods, in which subjects enter, fail and are lost.

A subject who enters or is censored within a period counts for a share of it. That share is chosen so that
an arm's events over its subjects at risk give exactly the period's Kaplan–Meier chance of failing.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risa_torch.data.kaplan_meier import KaplanMeier
from risa_torch.data.survival import SurvivalData

_BY_EVENTS, _BY_TIME = 16, 8  # periods end at so many quantiles of the events, and so many even steps


class Binomial(NamedTuple):
    """How often something happened, out of how many chances. Both are from 0 to 1 for a subject."""

    happened: Tensor
    trials: Tensor


class _ArmCurve(KaplanMeier):
    """It never quite reaches 0, so that later hazards keep their meaning."""

    def __init__(self, event: Tensor, time: Tensor, entry: Tensor, weight: Tensor) -> None:
        super().__init__(event, time, weight, entry)
        self._log_survival = pad((-self.hazard.clamp(max=1 - 1e-12)).log1p().cumsum(0), (1, 0))
        fall = self._log_survival[:-1].exp() / self.at_risk.clamp(min=1e-9 * weight.min())
        self.fall = fall[self.place]  # (n,): if a unit of weight fails then

    def log_survival(self, times: Tensor) -> Tensor:
        return self._log_survival[torch.searchsorted(self.time, times, right=True)]


class _Moment(NamedTuple):
    """When each subject does something."""

    period: Tensor  # (n,): J for after the horizon
    share: Tensor  # (n,): of that period, which has passed by then

    def among(self, rows: Tensor) -> "_Moment":
        return _Moment(self.period[rows], self.share[rows])

    def passed(self, period: int, rows: Tensor | slice) -> Tensor:
        """The share of a period that each subject spends before its moment."""
        own = self.period[rows]
        return torch.where(own == period, self.share[rows], (own > period).to(self.share))


@dataclass(frozen=True)
class LifeTable:
    """Of two arms, up to a horizon."""

    edges: Tensor  # (J + 1,): from 0 to the horizon
    curves: list[_ArmCurve]  # by arm
    event: Tensor  # (n,)
    fall: Tensor  # (n,): how far an event at its time lowers its arm's curve
    exit: _Moment  # a subject who fails counts for the whole of that period
    entry: _Moment | None

    @classmethod
    def of(cls, data: SurvivalData, treated: Tensor, horizon: float) -> "LifeTable":
        """An event that is known to an interval is placed at its middle."""
        time = data.time if data.lower is None else (data.lower + data.time) / 2
        entry = torch.zeros_like(time) if data.entry is None else data.entry
        edges = _edges(time[data.event & (time <= horizon)], horizon)
        parts = (data.event, time, entry, data.row_weight)
        curves = [_ArmCurve(*(part[arm] for part in parts)) for arm in (~treated, treated)]

        def moment(times: Tensor) -> _Moment:
            period = torch.searchsorted(edges[1:].contiguous(), times)
            share = torch.ones_like(times)
            for curve, arm in zip(curves, (~treated, treated), strict=True):
                rows = (arm & (times <= horizon)).nonzero()[:, 0]
                share[rows] = _share_at_risk(curve, edges, period[rows], times[rows])
            return _Moment(period, share)

        period, share = moment(time)
        exit = _Moment(period, torch.where(data.event, 1.0, share))
        fall = time.masked_scatter(~treated, curves[0].fall).masked_scatter(treated, curves[1].fall)
        return cls(edges, curves, data.event, fall, exit, None if data.entry is None else moment(entry))

    @property
    def n_periods(self) -> int:
        return len(self.edges) - 1

    def among(self, rows: Tensor) -> "LifeTable":
        """Some of the subjects, with the periods and curves of all."""
        exit, entry = self.exit.among(rows), self.entry and self.entry.among(rows)
        return replace(self, event=self.event[rows], fall=self.fall[rows], exit=exit, entry=entry)

    def failures(self, period: int, rows: Tensor | slice) -> Binomial:
        """Events in a period, out of the subjects at risk in it."""
        failed = self.event[rows] & (self.exit.period[rows] == period)
        at_risk = self.exit.passed(period, rows)
        if self.entry is not None:
            at_risk = (at_risk - self.entry.passed(period, rows)).clamp(min=0)
        return Binomial(failed.to(self.edges), at_risk)

    def entries(self, period: int, rows: Tensor | slice) -> Binomial:
        """Those who come under observation for a period, out of those who had not yet."""
        assert self.entry is not None
        before = self.entry.passed(period - 1, rows)
        return Binomial(before - self.entry.passed(period, rows), before)

    def losses(self, period: int, rows: Tensor | slice) -> Binomial:
        """Those who are censored before a period, out of those who would otherwise be at risk in it."""
        waiting = 0 if self.entry is None else self.entry.passed(period, rows)
        alive = self.exit.passed(period - 1, rows) - self.failures(period - 1, rows).happened
        trials = (alive - waiting).clamp(min=0)
        return Binomial((alive - self.exit.passed(period, rows)).clamp(min=0).minimum(trials), trials)

    def areas(self, arm: int, times: Tensor) -> Tensor:
        """Weights ``(G, J + 1)`` that turn survival at the ``edges`` into its areas up to some ``times``.

        Within a period, survival is taken to fall when the arm's Kaplan–Meier curve does.
        """
        curve, edges = self.curves[arm], self.edges
        grid = torch.cat([edges, times, curve.time[curve.time < edges[-1]]]).unique()
        period = torch.searchsorted(edges, grid[:-1].contiguous(), right=True) - 1
        start, end = curve.log_survival(edges)[period], curve.log_survival(edges)[period + 1]
        fallen = ((curve.log_survival(grid[:-1]) - start).expm1() / (end - start).expm1()).nan_to_num(0.5)
        area = pad((fallen * grid.diff()).cumsum(0), (1, 0))
        reached = times[:, None].clamp(edges[:-1], edges[1:])
        after_fall = area[torch.searchsorted(grid, reached)] - area[torch.searchsorted(grid, edges)[:-1]]
        return pad(reached - edges[:-1] - after_fall, (0, 1)) + pad(after_fall, (1, 0))


def _edges(event_times: Tensor, horizon: float) -> Tensor:
    ordered = event_times.sort().values
    places = [len(ordered) * k // _BY_EVENTS for k in range(_BY_EVENTS)]
    quantiles = ordered[places[1:]] if len(ordered) else ordered
    even = [horizon * (k / _BY_TIME) for k in range(_BY_TIME + 1)]
    return torch.cat([quantiles, event_times.new_tensor(even)]).unique()


def _share_at_risk(curve: _ArmCurve, edges: Tensor, period: Tensor, times: Tensor) -> Tensor:
    """The odds of failing in a period by these times, over the odds of failing in all of it.

    In a period without events, it is the share of its length.
    """
    start, end = curve.log_survival(edges)[period], curve.log_survival(edges)[period + 1]
    by_then, in_all = ((start - log).clamp(max=500).expm1() for log in (curve.log_survival(times), end))
    by_length = (times - edges[period]) / edges.diff()[period]
    return torch.where(end < start, by_then / in_all, by_length).clamp(0, 1)
