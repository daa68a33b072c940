"""What a fit keeps of an effect that changes with time."""

from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.mixture.coefficients import Coefficients
from risa_torch.mixture.periods import Periods
from risa_torch.mixture.spec import Spec

_LEVELS = (0.1, 0.5, 0.9)


@dataclass(frozen=True)
class OverTime:
    """The facts, besides the coefficients, that give the time ratio at each time."""

    z_reference: Tensor  # (q,)
    x_mean: Tensor  # (p,)
    change_point: Tensor  # (), as a log time; infinite for none
    # These two are rounded, since they are stored and each is one subject's time.
    times: Tensor  # (q, 3): by which 10%, 50% and 90% of the events away from the reference had happened
    span: Tensor  # (2,): the first event's time, and the end of follow-up

    @classmethod
    def of(cls, source: SurvivalData, reference: Tensor | None, spec: Spec) -> "OverTime":
        assert reference is not None
        time, z = source.time[source.event], source.z[source.event]
        exposed = (time[rows] if rows.any() else time for rows in (z != reference).T)
        times = [own.sort().values[[int(level * len(own)) for level in _LEVELS]] for own in exposed]
        return cls(
            reference,
            source.row_weight @ source.x / source.row_weight.sum(),
            reference.new_tensor(torch.inf if spec.change_point is None else spec.change_point),
            torch.stack([_rounded(own) for own in times]),
            _rounded(torch.stack([time.min(), source.time.max()])),
        )


def _rounded(times: Tensor) -> Tensor:
    return times.new_tensor([float(f"{time:.2g}") for time in times.tolist()])


@dataclass(frozen=True)
class TimeRatios:
    """Each group's time ratios as functions of time.

    Subjects whose z is a step away from the reference reach some survival at each time. The ratio divides
    that time by the one at which subjects at the reference reach the same survival. Both have the mean x.
    """

    rho: Tensor  # (K, q)
    late_effect: Tensor  # (q,)
    z_spread: Tensor  # (q,)
    location: Tensor  # (K,): at the reference
    change_point: Tensor

    @classmethod
    def of(cls, estimate: Coefficients, facts: OverTime | None) -> "TimeRatios":
        rho, none = estimate.rho, torch.zeros_like(estimate.rho[0])
        if facts is None:
            return cls(rho, none, none, torch.zeros_like(rho[:, 0]), rho.new_full((), torch.inf))
        location = (
            estimate.intercept + estimate.beta @ facts.x_mean + rho @ (facts.z_reference - estimate.z_origin)
        )
        late_effect, z_spread = (estimate.tensors.get(name, none) for name in ("late_effect", "z_spread"))
        return cls(rho, late_effect, z_spread, location, facts.change_point)

    @property
    def changing(self) -> list[int]:
        """The columns of z whose ratios change."""
        return ((self.late_effect != 0) | (self.z_spread != 0)).nonzero()[:, 0].tolist()

    def log_at(self, log_time: Tensor, column: int, step: float) -> Tensor:
        """The log ratios ``(K, T)`` for a step in one column."""
        rescaled = Periods(step * self.late_effect[column], self.change_point).rescaled(log_time)
        distance = rescaled - (self.location + step * self.rho[:, column])[:, None]
        return log_time - self.location[:, None] - distance * (-step * self.z_spread[column]).exp()

    def log_in_periods(self, column: int, step: float) -> Tensor:
        """The log ratios ``(K, 2)`` of the time before the change point, and of the time after it."""
        early = self.rho[:, column]
        return step * torch.stack([early, early + self.late_effect[column]], 1)
