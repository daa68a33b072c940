"""Two periods with different time ratios.

After the change point τ, a subject's time passes exp(d) times more slowly, where d is its late effect.
Without that effect, its time t would have been τ + (t − τ)·exp(−d). The rest of the model describes this
*rescaled* time.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Periods(NamedTuple):
    """The methods take log times on any linear scale. All shapes broadcast."""

    late_effect: Tensor  # d
    change_point: Tensor  # log τ on that scale; infinite for none
    unit: Tensor | float = 1.0  # the log time that one unit of that scale stands for

    def _shares(self, log_time: Tensor) -> tuple[Tensor, Tensor]:
        """The rescaled time before τ and after it, each as a share of t."""
        beyond = self.unit * (log_time - self.change_point).clamp(min=0)
        return (-beyond).exp(), -(-beyond).expm1() * (-self.late_effect).exp()

    def rescaled(self, log_time: Tensor) -> Tensor:
        return log_time + torch.add(*self._shares(log_time)).log() / self.unit

    def restored(self, log_time: Tensor) -> Tensor:
        """The inverse of ``rescaled``."""
        return Periods(-self.late_effect, self.change_point, self.unit).rescaled(log_time)

    def log_jacobian(self, log_time: Tensor) -> Tensor:
        """The log of the derivative of ``rescaled``, which a density includes."""
        return -self.late_effect * self.is_late(log_time) - torch.add(*self._shares(log_time)).log()

    def is_late(self, log_time: Tensor) -> Tensor:
        """1 after the change point, and 0 until then."""
        return (log_time > self.change_point).to(self.late_effect.dtype)

    def late_share(self, log_time: Tensor) -> Tensor:
        """The share p of the rescaled time that lies after τ. Its log changes with d at the rate −p."""
        early, late = self._shares(log_time)
        return late / (early + late)
