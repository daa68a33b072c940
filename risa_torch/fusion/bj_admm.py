"""BJ-ADMM (Yan, Yin and Zhao, 2021), reconstructed from its description in the RISA paper.

That description gives the squared loss, the fusion penalty, and responses imputed by Buckley–James.
The start, the intercept, the stopping rule and the treatment of cycles are this project's choices,
made to follow RISA-ADMM as closely as imputation allows. Its authors' code may give other results.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from risa_torch.fusion.buckley_james import WINDOW, cycle_mean, impute, settle
from risa_torch.fusion.losses import Squared
from risa_torch.fusion.path import FusionPath, solve_paths
from risa_torch.fusion.penalties import Penalty
from risa_torch.fusion.problem import FusionData
from risa_torch.fusion.start import PAPER_RIDGE, published_start, ridge_fusion


@dataclass(frozen=True)
class Imputation:
    """Buckley–James responses for the path solver.

    A problem whose imputations cycle keeps their mean from then on, which lets ADMM finish.
    """

    tol: float  # within which two imputations count as the same
    observed: Tensor  # (b, n)
    event: Tensor  # (b, n)
    y: Tensor  # (b, n): the latest imputation, or the cycle's mean
    cycled: Tensor  # (b, 1)
    window: Tensor  # (b, fewer than WINDOW, n): the imputations since the last look for a cycle
    every: ClassVar[int] = WINDOW // 8  # most of a path fuses within a few steps, and then leaves the batch

    @classmethod
    def of(cls, y: Tensor, event: Tensor, tol: float) -> "Imputation":
        """Before the first iteration."""
        return cls(tol, y, event, y, torch.zeros_like(event[:, :1]), y[:, None][:, :0])

    def __call__(self, fitted: Tensor) -> Tensor:
        return torch.where(self.cycled, self.y, impute(self.observed, self.event, fitted))

    def after(self, recent: Tensor, live: Tensor) -> "Imputation":
        window = torch.cat([self.window, recent], dim=1)
        if window.shape[1] < WINDOW:
            return replace(self, y=recent[:, -1], window=window)
        period, mean = cycle_mean(window, self.tol)
        caught = (live & (period > 1))[:, None]
        y = torch.where(caught, mean, recent[:, -1])
        return replace(self, y=y, cycled=self.cycled | caught, window=window[:, :0])

    def take(self, index: Tensor) -> "Imputation":
        rows = (self.observed, self.event, self.y, self.cycled, self.window)
        return Imputation(self.tol, *(value[index] for value in rows))


def bj_start(data: FusionData, event: Tensor) -> tuple[Tensor, Tensor]:
    """The paper's start, on responses imputed under the ridge-fusion fit. ``data`` is from ``bj_data``."""

    def smooth(y: Tensor) -> Tensor:
        return data.fitted(*ridge_fusion(replace(data, y=y), PAPER_RIDGE))

    return published_start(replace(data, y=settle(data.y, event, smooth, rounds=2)), Squared())


def solve_bj_paths(
    data: FusionData,
    event: Tensor,
    start: tuple[Tensor, Tensor],
    lambdas: Tensor,
    penalty: Penalty,
    *,
    tol: float,
    max_iter: int,
) -> list[FusionPath]:
    """Solve each data set at every λ from its own start. ``event`` is bool ``(b, n)``."""
    imputed = Imputation.of(data.y, event, tol)
    return solve_paths(
        data, start, lambdas, Squared(), penalty, tol=tol, max_iter=max_iter, responses=imputed
    )
