"""Effects within groups of subjects, as ``average_effect`` and ``validate`` return them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from risa_torch.effects.contrasts import Contrast
from risa_torch.model.predicted_effects import Scale

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Effect:
    """On one scale and in one group, with 95% limits. If the data cannot determine it, ``se`` is infinite."""

    scale: str
    group: Hashable
    estimate: float
    se: float
    lower: float
    upper: float
    p: float


@dataclass(frozen=True)
class Curve:
    """Survival at some times, from 0 on."""

    time: Tensor
    survival: Tensor

    @classmethod
    def of_scores(cls, time: Tensor, mean: Tensor) -> "Curve":
        """A mean of scores can rise a little, or leave the range from 0 to 1."""
        return cls(time, mean.cummin(0).values.clamp(0, 1))


@dataclass(frozen=True)
class Arm:
    """The subjects of one group with one value of the treatment."""

    group: str
    z: float
    n_subjects: int
    n_events: int
    curve: Curve  # of the whole group under this treatment, so adjusted for the covariates


class Estimates(NamedTuple):
    """On one scale, for G groups. One that cannot be determined is NaN."""

    values: Tensor  # (G,)
    covariance: Tensor  # (G, G)
    freedom: Tensor | float = torch.inf
    shifts: Tensor | float = 0.0  # of the limits' centres

    @classmethod
    def of(cls, found: list[Contrast]) -> "Estimates":
        values, influences, shifts, added, freedom = (
            torch.stack([getattr(one, name) for one in found])
            for name in ("estimate", "influences", "shift", "added", "freedom")
        )
        return cls(values, influences @ influences.T + added.diag(), freedom, shifts)

    @classmethod
    def unknown(cls, count: int) -> "Estimates":
        values = torch.full((count,), torch.nan, dtype=torch.float64, device="cpu")
        return cls(values, values.diag())

    def rows(self, scale: Scale, groups: Sequence[Hashable] = ("all",)) -> list[Effect]:
        """By Student's t. The ``"difference"`` of two effects has twice their range."""
        from scipy import special

        values, variances, freedom, shifts = (
            torch.as_tensor(part, dtype=torch.float64, device="cpu")
            for part in (self.values, self.covariance.diagonal(), self.freedom, self.shifts)
        )
        se = torch.where(values.isnan() | (variances <= 0), torch.inf, variances.sqrt())
        centres, df = values + shifts, freedom.clamp(max=1e9).numpy()
        reach = values.new_tensor([2.0 if group == "difference" else 1.0 for group in groups])
        limits = scale.interval(centres / reach, se / reach, values.new_tensor(special.stdtrit(df, 0.975)))
        p = values.new_tensor(2 * special.stdtr(df, -(centres / se).abs().numpy())).where(~se.isinf(), 1.0)
        rows = torch.stack([values, se, reach * limits.lower, reach * limits.upper, p], 1).tolist()
        return [Effect(scale.name, group, *row) for group, row in zip(groups, rows, strict=True)]


def as_table(effects: Sequence[Effect]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame([vars(row) for row in effects]).set_index(["scale", "group"])
