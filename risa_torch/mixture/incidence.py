"""Cumulative incidence, from the cause-specific distributions of an event and of a competing one."""

import torch
from torch import Tensor

from risa_torch.mixture.predictive import Predictive

_NODES, _REACH = 96, 10.0  # for each group, at even steps in the log odds of survival up to this size


def _nodes(found: Predictive) -> Tensor:
    """Times ``(nodes · K, n)`` between which no group's survival falls by much."""
    like = found.location
    levels = torch.linspace(_REACH, -_REACH, _NODES, dtype=like.dtype, device=like.device).sigmoid()
    log_times = found.log_time_at(found.law.inverse_survival(levels)[:, None, None])
    return log_times.detach().movedim(2, 1).flatten(0, 1).exp()


def incidence(own: Predictive, other: Predictive, times: Tensor, after: Tensor) -> Tensor:
    """∫ S_other dF_own from ``after`` ``(n,)`` for each of the ``times`` ``(m,)``, given neither by then.

    The result is ``(m, n)``. The trapezoid rule runs over each subject's own quantiles under both laws, so
    the value at one time does not depend on which others are asked for.
    """

    def survival(found: Predictive, at: Tensor) -> Tensor:
        return (found.log_survival_to(at) - found.log_survival_to(after)).exp()

    nodes = torch.cat([after[None], _nodes(own), _nodes(other)]).maximum(after).sort(0).values
    first, second = survival(own, nodes), survival(other, nodes)
    steps = -first.diff(dim=0) * (second[:-1] + second[1:]) / 2
    reached = torch.cat([torch.zeros_like(steps[:1]), steps.cumsum(0)])
    ends = times[:, None] + after
    last = torch.searchsorted(nodes.detach().T.contiguous(), ends.detach().T.contiguous(), right=True).T - 1
    fall = first.gather(0, last) - survival(own, ends)
    return reached.gather(0, last) + fall * (second.gather(0, last) + survival(other, ends)) / 2
