"""A one-sided bound for the time ratio, where an arm has no event."""

import math

import torch
from torch import Tensor

from risa_torch.effects.arms import Comparison

_LEVEL = 0.05
_STEP, _STEPS = 0.02, 350  # the grid of log ratios, on each side of 0


def ratio_bounds(comparison: Comparison, slopes: Tensor) -> tuple[float, float] | None:
    """The time ratios that an exact log-rank test does not reject; None if both arms have events.

    Times are first divided by the effect of x, with these ``slopes``. If the arm's times are then k times
    the other's, each event spares it with a chance of the other arm's share of those at risk at that pace.
    """
    data, failed = comparison.data, [bool(comparison.data.event[arm].any()) for arm in comparison.arms]
    if sorted(failed) != [False, True]:
        return None
    pace = (-(data.x - data.x[data.event].mean(0)) @ slopes[: data.x.shape[1]].to(data.x)).exp()
    entry, time = (0 if data.entry is None else data.entry) * pace, data.time * pace
    spared, other = comparison.arms[:: -1 if failed[0] else 1]
    times, weight = time[data.event], data.row_weight
    # The events of one cluster, or of unequal weights, count as fewer.
    units = len(times) if data.cluster is None else len(data.cluster[data.event].unique())
    counted = weight[data.event] * units / len(times) * weight.sum() / weight.square().sum()

    def at_risk(arm: Tensor, at: Tensor) -> Tensor:
        """For each row of times."""
        ends, order = torch.cat([entry[arm], time[arm]]).sort()
        changes = torch.cat([weight[:1] * 0, torch.cat([weight[arm], -weight[arm]])[order]])
        return changes.cumsum(0)[torch.searchsorted(ends, at)].clamp(min=0)

    logs = _STEP * torch.arange(-_STEPS, _STEPS + 1, device="cpu").to(time)
    others = at_risk(other, times)
    rarity = [
        (at_risk(spared, part.exp()[:, None] * times) / others).log1p() @ counted for part in logs.split(32)
    ]
    rejected = logs[torch.cat(rarity) >= -math.log(_LEVEL)]
    if not len(rejected):
        return 0.0, math.inf
    least = float(rejected.max().exp())
    return (least, math.inf) if failed[0] else (0.0, 1 / least)
