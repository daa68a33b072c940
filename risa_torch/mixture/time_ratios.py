"""What a fit keeps of an effect that changes with time."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.mixture.coefficients import Coefficients
from risa_torch.mixture.laws import Family
from risa_torch.mixture.periods import Periods
from risa_torch.mixture.spec import Spec
from risa_torch.mixture.transformation import TimeScale, Transformation, Transformed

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
    since_change: Tensor | None = None  # given if the change point counts from when z last changed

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
            reference.new_ones((), dtype=torch.bool) if spec.since_change else None,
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
    proportional: ClassVar[str] = "times"

    @staticmethod
    def of(estimate: Coefficients, facts: OverTime | None, law: Family | None = None) -> "TimeRatios":
        rho, none = estimate.rho, torch.zeros_like(estimate.rho[0])
        late_effect, z_spread = (estimate.tensors.get(name, none) for name in ("late_effect", "z_spread"))
        if facts is None:
            location, point = torch.zeros_like(rho[:, 0]), rho.new_full((), torch.inf)
        else:
            location, point = rho @ (facts.z_reference - estimate.z_origin), facts.change_point
            location = location + estimate.intercept + estimate.beta @ facts.x_mean
        if not isinstance(law, Transformed):
            return TimeRatios(rho, late_effect, z_spread, location, point)
        log_sigma = estimate.sigma.log() + estimate.group_spread
        h = Transformation(law, estimate.shape)
        return TransformedRatios(rho, late_effect, z_spread, location, point, log_sigma, h)

    @property
    def changing(self) -> list[int]:
        """The columns of z whose ratios change."""
        return ((self.late_effect != 0) | (self.z_spread != 0)).nonzero()[:, 0].tolist()

    def log_at(self, log_time: Tensor, column: int, step: float) -> Tensor:
        """The log time ratios ``(K, T)`` for a step in one column."""
        rescaled = Periods(step * self.late_effect[column], self.change_point).rescaled(log_time)
        return log_time - self._at_reference(rescaled, column, step)

    def _at_reference(self, rescaled: Tensor, column: int, step: float) -> Tensor:
        """Where subjects at the reference have the residual that the others have at a ``rescaled`` time."""
        distance = rescaled - (self.location + step * self.rho[:, column])[:, None]
        return self.location[:, None] + distance * (-step * self.z_spread[column]).exp()

    def has_two_periods(self, column: int) -> bool:
        """Whether one ratio before the change point and one after it tell all."""
        return bool(self.z_spread[column] == 0) and self.proportional != "odds"

    def log_in_periods(self, column: int, step: float) -> Tensor:
        """Those two log ratios of what is ``proportional``, ``(K, 2)``."""
        early = self.rho[:, column]
        return step * torch.stack([early, early + self.late_effect[column]], 1)

    def log_on_its_scale(self, log_time: Tensor, column: int, step: float) -> Tensor:
        """The log ratios ``(K, T)`` of what is ``proportional``."""
        return self.log_at(log_time, column, step)


@dataclass(frozen=True)
class TransformedRatios(TimeRatios):
    """Under proportional hazards or odds. Even a constant effect then has a time ratio for each time."""

    log_sigma: Tensor  # (K,)
    h: Transformation

    @property
    def proportional(self) -> str:  # type: ignore[override]
        return self.h.family.proportional

    def _scale(self, column: int, step: float) -> TimeScale:
        log_sigma = (self.log_sigma + step * self.z_spread[column])[:, None]
        return TimeScale.of(self.h, log_sigma, step * self.late_effect[column], self.change_point)

    def log_at(self, log_time: Tensor, column: int, step: float) -> Tensor:
        rescaled = self._scale(column, step).rescaled(log_time)
        return log_time - self.h.inverse(self._at_reference(rescaled, column, step))

    def log_in_periods(self, column: int, step: float) -> Tensor:
        early = self.rho[:, column] * (-self.log_sigma).exp()
        return -step * torch.stack([early, early + self.late_effect[column]], 1)

    def log_on_its_scale(self, log_time: Tensor, column: int, step: float) -> Tensor:
        scale = self._scale(column, step)
        gap = self._at_reference(scale.rescaled(log_time), column, step) - self.h(log_time)
        gap = gap * (-self.log_sigma).exp()[:, None]  # in the log cumulative hazard, or the log odds
        if self.proportional == "odds":
            return gap
        return gap + scale.log_jacobian(log_time) - self.h.log_slope(log_time) - step * self.z_spread[column]
