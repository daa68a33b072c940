"""Kaplan and Meier's estimate of a survival curve, under weights and delayed entry."""

import torch
from torch import Tensor
from torch.nn.functional import pad


class KaplanMeier:
    """S(t) = Π (1 − d/r) over the times up to t, with d the weight of the events and r the weight at risk.

    The inputs are ``(n,)``. A subject is at risk after its ``entry``, and up to its ``time``. With
    ``rounded`` times, the censored count for half of their last unit, as in a life table.

    ``time``, ``at_risk`` and ``hazard`` have an entry for each subject, in the order of time, so that a
    device need not be asked how many times there are. The first of some tied subjects stands for them all.
    """

    def __init__(
        self,
        event: Tensor,
        time: Tensor,
        weight: Tensor | None = None,
        entry: Tensor | None = None,
        *,
        rounded: bool = False,
    ) -> None:
        weight = torch.ones_like(time) if weight is None else weight
        self.time, order = time.sort()
        first, none = torch.searchsorted(self.time, self.time), time.new_zeros(len(time) + 1)
        self.place = first.scatter(0, order, first)  # of each subject's time, in the order given
        leaving, failed = (none[1:].index_add(0, self.place, part) for part in (weight, weight * event))
        at_risk = _from_the_end(leaving) - rounded * (leaving - failed) / 2
        if entry is not None:
            entering = none.index_add(0, torch.searchsorted(self.time, entry, right=True), weight)
            at_risk = at_risk - _from_the_end(entering)[1:]
        self.at_risk = at_risk.maximum(failed).clamp(min=torch.finfo(time.dtype).tiny)
        self.hazard = failed / self.at_risk  # the steps of Nelson and Aalen's cumulative hazard
        self.survival = pad((1 - self.hazard).cumprod(0), (1, 0), value=1.0)  # at first, and after each step

    def __call__(self, times: Tensor) -> Tensor:
        """S at these times."""
        return self.survival[torch.searchsorted(self.time, times, right=True)]


def _from_the_end(values: Tensor) -> Tensor:
    return values.flip(0).cumsum(0).flip(0)
