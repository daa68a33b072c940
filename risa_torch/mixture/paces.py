"""A correction of a model's predictions: at each level of z, time passes at its own pace in each period."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

_FAR = 30.0  # in log time beyond the last period's start, from where only its pace matters


class Paces(NamedTuple):
    """As in ``Periods``, the model describes the rescaled time. Log times are ``(..., n, K)``."""

    ends: Tensor  # (J,) or (n, 1, J): of the periods. The last pace goes on after its period.
    log: Tensor  # (n, 1, J)

    def _passed(self, time: Tensor) -> Tensor:
        """The rescaled time that has passed in each period by then, ``(..., J)``."""
        starts, stops = pad(self.ends[..., :-1], (1, 0)), pad(self.ends[..., :-1], (0, 1), value=torch.inf)
        return (time[..., None].clamp(starts, stops) - starts) * self.log.exp()

    def rescaled(self, log_time: Tensor) -> Tensor:
        within = log_time.clamp(self.ends[..., 0].log() - 1, self.ends[..., -1].log() + _FAR)
        return self._passed(within.exp()).sum(-1).log() + (log_time - within)

    def restored(self, log_time: Tensor) -> Tensor:
        """The inverse of ``rescaled``."""
        return Paces(self._passed(self.ends[..., -1]).cumsum(-1), -self.log).rescaled(log_time)

    def log_jacobian(self, log_time: Tensor) -> Tensor:
        """The log of the derivative of ``rescaled``, which a density includes."""
        steps = (self.log.diff() * (log_time[..., None] > self.ends[..., :-1].log())).sum(-1)
        return self.log[..., 0] + steps + log_time - self.rescaled(log_time)


@dataclass(frozen=True)
class Correction:
    """A subject's shifts are the sum of those of the L levels that it is in."""

    bounds: Tensor  # (L, 2, q): each level holds the z above the first, and up to the second
    ends: Tensor  # (J,)
    shifts: Tensor  # (L, 1 + J): of the log odds of not being cured, and then the log paces
    noise: Tensor  # (L, 1 + J): how they would move with one standard error more of events

    @classmethod
    def joined(cls, parts: list["Correction"]) -> "Correction":
        """The levels of all the parts, which have the same periods."""
        bounds, shifts, noise = map(
            torch.cat, zip(*((p.bounds, p.shifts, p.noise) for p in parts), strict=True)
        )
        return cls(bounds, parts[0].ends, shifts, noise)

    def __call__(self, z: Tensor) -> tuple[Tensor, Paces]:
        shifts = in_levels(z, self.bounds).to(z) @ self.shifts.to(z)
        return shifts[:, 0], Paces(self.ends.to(z), shifts[:, None, 1:])

    def nudged(self) -> list["Correction"]:
        """With each level in turn moved by its noise."""
        alone = torch.eye(len(self.bounds), device="cpu").to(self.noise)[..., None]
        return [replace(self, shifts=self.shifts + one * self.noise) for one in alone]


def in_levels(z: Tensor, bounds: Tensor) -> Tensor:
    """``(n, L)``."""
    return ((z[:, None] > bounds[:, 0]) & (z[:, None] <= bounds[:, 1])).all(2)
