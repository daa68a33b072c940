"""Effects within groups of subjects, as ``average_effect`` and ``validate`` return them."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from risa_torch.model.effects import Scale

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
    def of_scores(cls, time: Tensor, scores: Tensor, shares: Tensor) -> "Curve":
        """A mean of scores can rise a little, or leave the range from 0 to 1."""
        return cls(time, (scores @ shares).cummin(0).values.clamp(0, 1))


@dataclass(frozen=True)
class Arm:
    """The subjects of one group with one value of the treatment."""

    group: str
    z: float
    n_subjects: int
    n_events: int
    curve: Curve  # of the whole group under this treatment, so adjusted for the covariates


def with_limits(scale: Scale, groups: Sequence[Hashable], estimate: Tensor, se: Tensor) -> list[Effect]:
    """From a figure for each group. The ``"difference"`` of two effects has twice their range."""
    se = torch.where(estimate.isnan() | (se == 0), torch.inf, se)
    reach = estimate.new_tensor([2.0 if group == "difference" else 1.0 for group in groups])
    limits = [reach * part for part in scale.interval(estimate / reach, se / reach)]
    p = torch.special.erfc((estimate / se).abs() / math.sqrt(2))
    rows = torch.stack([*limits, torch.where(se.isinf(), 1.0, p)], 1).tolist()
    return [Effect(scale.name, group, *row) for group, row in zip(groups, rows, strict=True)]


def as_table(effects: list[Effect]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame([vars(row) for row in effects]).set_index(["scale", "group"])
