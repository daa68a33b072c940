"""From two arms' scores to an effect on one scale, and to each subject's influence on it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from risa_torch.causal.scores import Models
from risa_torch.search.sampling import cluster_sums

_LOG_RATIOS, _STEP = 400, 0.02  # the grid on which a log time ratio is sought
_SPAN = 5  # the steps on each side over which a slope is taken, so that tied times do not make it jump


class Contrast(NamedTuple):
    estimate: Tensor  # (); NaN if the data cannot determine it
    residuals: Tensor  # (n,): to first order, the estimate's error is their mean under the same shares


@dataclass(frozen=True)
class Contrasts:
    models: Models
    scores: list[Tensor]  # each (J + 1, n): the reference arm's, then the other's
    is_determined: bool  # whether each arm can show its variance, by an event and by two clusters

    @classmethod
    def of(cls, models: Models, rows: Tensor | slice = slice(None)) -> "Contrasts":
        """Among some of the subjects."""
        is_determined = models.fewest_events(rows) > 0 and models.fewest_clusters(rows) > 1
        return cls(models, [models.scores(arm, rows) for arm in (0, 1)], is_determined)

    def on(self, scale: str, shares: Tensor) -> Contrast:
        """The effect among subjects with these ``shares`` ``(n,)``, which sum to 1."""
        if not self.is_determined:
            return _undetermined(shares)
        if scale == "log_time":
            return self._log_time_ratio(shares)
        low, high = (self._level(scale, arm) for arm in (0, 1))
        estimate = (high - low) @ shares
        return Contrast(estimate, high - low - estimate)

    def _level(self, scale: str, arm: int) -> Tensor:
        """Each subject's score for one arm's ``"survival"``, ``"incidence"`` or ``"rmst"`` at the horizon."""
        if scale == "incidence":
            return 1 - self.scores[arm][-1]
        if scale == "survival":
            return self.scores[arm][-1]
        return self.models.table.areas(arm, self.models.table.edges[-1:])[0] @ self.scores[arm]

    def _log_time_ratio(self, shares: Tensor) -> Contrast:
        """The factor k by which the worse arm's times must be stretched to give the better arm's mean time.

        With L(t) the share of the time up to t that an arm loses, it solves L_worse(τ/k) = L_better(τ) at the
        horizon τ. If every subject's time is multiplied by k, that is the solution at any horizon.
        """
        steps = torch.arange(_LOG_RATIOS, dtype=shares.dtype, device=shares.device)
        times = self.models.table.edges[-1] * (-_STEP * steps).exp()
        means = [self.models.table.areas(arm, times) / times[:, None] for arm in (0, 1)]
        lost = [1 - mean @ (scores @ shares) for mean, scores in zip(means, self.scores, strict=True)]
        better = int(lost[1][0] < lost[0][0])
        worse, target = 1 - better, lost[better][0]
        curve = lost[worse].cummin(0).values
        place = int((curve >= target).sum()) - 1
        if not (target > 1e-9 and 0 <= place < _LOG_RATIOS - 1):
            return _undetermined(shares)
        part = (curve[place] - target) / (curve[place] - curve[place + 1])
        first, last = max(place - _SPAN, 0), min(place + 1 + _SPAN, _LOG_RATIOS - 1)
        slope = (curve[first] - curve[last]) / (_STEP * (last - first))
        at_root = torch.lerp(means[worse][place], means[worse][place + 1], part)
        gaps = means[better][0] @ self.scores[better] - at_root @ self.scores[worse]
        sign = 1 if better else -1
        return Contrast(sign * _STEP * (place + part), sign * (gaps - gaps @ shares) / slope)


def _undetermined(shares: Tensor) -> Contrast:
    return Contrast(shares.new_tensor(torch.nan), torch.zeros_like(shares))


def covariance(influences: Tensor, cluster: Tensor | None) -> Tensor:
    """Of G estimates, from each subject's part in their errors ``(G, n)``."""
    sums = cluster_sums(influences, cluster)
    if cluster is not None:
        count = (cluster_sums(influences.abs(), cluster) > 0).sum(1, keepdim=True).to(sums)
        sums = sums * (count / (count - 1).clamp(min=1)).sqrt()
    return sums @ sums.T
