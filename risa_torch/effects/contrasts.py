"""From two arms' scores to an effect on one scale, and to its uncertainty.

Two corrections keep the limits wide enough in a small arm, and vanish in a large one. For few events, each
arm gets one more subject who fails and one who does not, as in Agresti and Caffo's interval. For few
clusters, each one's influence is enlarged for its leverage, and the degrees of freedom are Satterthwaite's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from risa_torch.effects.scores import Scores, WorkingModels

_LOG_RATIOS, _STEP = 400, 0.02  # the grid on which a log time ratio is sought
_SPAN = 5  # the steps on each side over which a slope is taken, so that tied times do not make it jump


class Contrast(NamedTuple):
    estimate: Tensor  # (); NaN if the data cannot determine it
    residuals: Tensor  # (n,): to first order, the estimate's error is their mean under the same shares
    influences: Tensor  # (U,): each subject's or cluster's part in that error
    shift: Tensor  # (): of the limits' centre, by the added subjects
    added: Tensor  # (): the variance beyond that of the influences
    freedom: Tensor  # (): the degrees of freedom

    @property
    def variance(self) -> Tensor:
        return self.influences.square().sum() + self.added

    def less(self, other: "Contrast") -> "Contrast":
        gaps = (own - part for own, part in zip(self[:4], other, strict=False))
        return Contrast._make([*gaps, self.added + other.added, self.freedom.minimum(other.freedom)])


@dataclass(frozen=True)
class Contrasts:
    models: WorkingModels
    rows: Tensor | slice
    scores: list[Scores]  # the reference arm's, then the other's

    @classmethod
    def of(
        cls, models: WorkingModels, rows: Tensor | slice = slice(None), *, curves: bool = False
    ) -> "Contrasts":
        """Among some of the subjects. The log time ratio needs their ``curves``."""
        return cls(models, rows, [models.scores(arm, rows, curves=curves) for arm in (0, 1)])

    def on(self, scale: str, shares: Tensor | None = None) -> Contrast:
        """The effect among subjects with these ``shares`` ``(n,)``, which sum to 1; by default among all.

        It is undetermined without an event, or if an arm lies within one cluster.
        """
        models, rows = self.models, self.rows
        weight, treated = models.data.row_weight[rows], models.treated[rows]
        shares, arms = weight / weight.sum() if shares is None else shares, torch.stack([~treated, treated])
        if scale == "log_time":
            estimate, residuals = self._log_time_ratio(shares)
            shift = added = shares.new_zeros(())
        else:
            levels = torch.stack([self._level(scale, arm) for arm in (0, 1)])
            estimate = (levels[1] - levels[0]) @ shares
            residuals = levels[1] - levels[0] - estimate
            fewer = _size(weight * arms) / _size(shares * arms)
            shift, added = self._added_subjects(scale, levels @ shares, shares, fewer)

        sums = shares.new_zeros(3, int(models.unit.max()) + 1)
        sums.index_add_(1, models.unit[rows], shares * torch.cat([residuals[None], arms.to(shares)]))
        parts = sums[1:] / sums[1:].sum(1, keepdim=True)  # of each arm, in each subject or cluster
        spread = parts.square().sum(0)  # its variance, if a cluster's subjects were alike
        left = 1 - (parts.pow(3).sum(0) / spread).nan_to_num(0)  # 1 − its leverage
        failed = models.data.event[rows] & (models.table.exit.period[rows] < models.table.n_periods)
        if not (failed.any() and ((parts > 0).sum(1) > 1).all()):
            estimate = estimate * torch.nan
        freedom = (spread.sum().square() / (spread.square() / left).sum()).nan_to_num(1).clamp(min=1)
        return Contrast(
            estimate, residuals, (sums[0] / left.sqrt()).nan_to_num(0, 0, 0), shift, added, freedom
        )

    def _added_subjects(
        self, scale: str, means: Tensor, shares: Tensor, fewer: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The shift and the variance that they add, if the shares leave each arm so many times ``fewer``."""
        step = (torch.stack([scores.step for scores in self.scores]) * fewer).clamp(max=0.5)
        spared = torch.stack([scores.last @ shares for scores in self.scores]).clamp(0, 1)
        if scale == "rmst":  # The square of the time that an event costs is at most the horizon times it.
            horizon = self.models.table.edges[-1]
            lost = (2 * horizon - means.sum()).clamp(min=0)
            step = step * (horizon * lost / (1 - spared).sum().clamp(min=1e-12)).sqrt().clamp(max=horizon)
        shift = (step * (1 - 2 * spared)).diff()[0]
        added = step.square() @ (spared.square() + (1 - spared).square())
        return -shift if scale == "incidence" else shift, added

    def _level(self, scale: str, arm: int) -> Tensor:
        """Each subject's score for one arm's ``"survival"``, ``"incidence"`` or ``"rmst"`` at the horizon."""
        scores = self.scores[arm]
        return (
            1 - scores.last if scale == "incidence" else scores.last if scale == "survival" else scores.area
        )

    def _log_time_ratio(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The factor k by which the worse arm's times must be stretched to give the better arm's mean time.

        With L(t) the share of the time up to t that an arm loses, it solves L_worse(τ/k) = L_better(τ) at the
        horizon τ. If every subject's time is multiplied by k, that is the solution at any horizon.
        """
        steps = torch.arange(_LOG_RATIOS, dtype=shares.dtype, device=shares.device)
        times = self.models.table.edges[-1] * (-_STEP * steps).exp()
        means = [self.models.table.areas(arm, times) / times[:, None] for arm in (0, 1)]
        curves = [scores.curves for scores in self.scores]
        lost = [1 - mean @ (own @ shares) for mean, own in zip(means, curves, strict=True)]
        better = int(lost[1][0] < lost[0][0])
        worse, target = 1 - better, lost[better][0]
        curve = lost[worse].cummin(0).values
        place = int((curve >= target).sum()) - 1
        if not (target > 1e-9 and 0 <= place < _LOG_RATIOS - 1):
            return shares.new_tensor(torch.nan), torch.zeros_like(shares)
        part = (curve[place] - target) / (curve[place] - curve[place + 1])
        first, last = max(place - _SPAN, 0), min(place + 1 + _SPAN, _LOG_RATIOS - 1)
        slope = (curve[first] - curve[last]) / (_STEP * (last - first))
        at_root = torch.lerp(means[worse][place], means[worse][place + 1], part)
        gaps = means[better][0] @ curves[better] - at_root @ curves[worse]
        sign = 1 if better else -1
        return sign * _STEP * (place + part), sign * (gaps - gaps @ shares) / slope


def _size(weights: Tensor) -> Tensor:
    """Kish's effective sample size of each row of weights."""
    return weights.sum(1).square() / weights.square().sum(1)
