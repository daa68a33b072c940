"""Kaplan–Meier curves under delayed entry and weights, with each subject's influence on them."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from risa_torch.inputs.data import SurvivalData


@dataclass(frozen=True)
class Curve:
    """A step function: ``survival[j]`` holds from ``time[j]`` on. It starts at 0, and ends with follow-up."""

    time: Tensor
    survival: Tensor


class KaplanMeier:
    """Of subjects whose events are exact."""

    def __init__(self, data: SurvivalData) -> None:
        self._event, self._weight = data.event, data.row_weight
        self.time, self._last = data.time.unique(return_inverse=True)
        entry = torch.zeros_like(data.time) if data.entry is None else data.entry
        self._first = torch.searchsorted(self.time, entry, right=True)
        none = self.time.new_zeros(len(self.time) + 1)
        moves = none.index_add(0, self._first, self._weight).index_add(0, self._last + 1, -self._weight)
        self._least = 1e-9 * self._weight.min()
        self._at_risk = moves.cumsum(0)[:-1].clamp(min=self._least)
        failed = none[1:].index_add(0, self._last, self._weight * data.event)
        self._hazard = (failed / self._at_risk).clamp(max=1)
        self.curve = Curve(pad(self.time, (1, 0)), pad((1 - self._hazard).cumprod(0), (1, 0), value=1.0))

    def at(self, horizon: float, scale: str) -> tuple[Tensor, Tensor]:
        """The ``"survival"`` or the ``"rmst"`` at a horizon, and its derivative in each log weight."""
        time, survival = self.curve.time, self.curve.survival
        if scale == "survival":
            value = survival[(time <= horizon).sum() - 1]
            stake = value * (self.time <= horizon)
        else:
            areas = survival * pad(time.clamp(max=horizon), (0, 1), value=horizon).diff()
            value = areas.sum()
            stake = value - areas.cumsum(0)[:-1]
        left = self._at_risk * (1 - self._hazard)
        unit = torch.where(left > self._least, stake / left, 0.0)
        expected = pad((unit * self._hazard).cumsum(0), (1, 0))
        return value, self._weight * (
            expected[self._last + 1] - expected[self._first] - self._event * unit[self._last]
        )
