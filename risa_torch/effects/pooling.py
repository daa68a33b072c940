"""The effect in a predicted group, pooled over all the splits, and its standard error.

A subject counts towards a group by the share of the splits that put it there while it was held out. That
share owes nothing to its own outcome, so the group's mean score is unbiased. But two subjects can each move
the other's share. To the usual variance, that adds Σ_ik (e_i Δ_k c_i)(e_k Δ_i c_k), for residuals e and the
change Δ_k c_i that subject k makes in the share of subject i. The splits themselves show those changes, since
each leaves out other subjects. The term matters most where the markers follow noise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.effects.contrasts import Contrast, Contrasts
from risa_torch.effects.splits import Splits, in_step


class Group(NamedTuple):
    member: Tensor  # (B, n) bool: whom each marker puts in it
    membership: Tensor  # (n,): the share of the splits that put a subject in it while it was held out
    shares: Tensor  # (n,): that, times the subject's weight, scaled to a sum of 1


class Pooled(NamedTuple):
    contrast: Contrast
    responses: Tensor  # (B, B): at (a, b), how marker b moves the residuals of those who train marker a

    def less(self, other: "Pooled") -> "Pooled":
        return Pooled(self.contrast.less(other.contrast), self.responses - other.responses)


@dataclass(frozen=True)
class Pooling:
    splits: Splits
    data: SurvivalData

    def group(self, member: Tensor) -> Group:
        splits = self.splits
        counts = [(part & ~splits.trains[:, unit]).sum(0) for part, unit in in_step(member, splits.unit)]
        membership = torch.cat(counts).double() * splits.folds / len(member)
        weight = membership * self.data.row_weight
        return Group(member, membership, weight / weight.sum())

    def effect(self, group: Group, contrasts: Contrasts, scale: str) -> Pooled:
        splits, weight = self.splits, self.data.row_weight
        contrast = contrasts.on(scale, group.shares)
        parts = (contrast.residuals * weight / (group.membership @ weight)).float()
        moved = torch.zeros_like(splits.trains, dtype=torch.float32)
        for member, own, unit in in_step(group.member, parts, splits.unit):
            moved.index_add_(1, unit, (member.float() - member.float().mean(0)) * own)
        trains = splits.trains.float() - (1 - 1 / splits.folds)
        return Pooled(contrast, trains @ moved.T)

    def whole(self, found: Pooled) -> Contrast:
        """With the variance that the subjects add by moving each other's shares."""
        contrast, responses = found
        # Only markers of different splits are independent of each other.
        split = torch.arange(len(responses), device=responses.device) // self.splits.folds
        added = (responses * responses.T)[split[:, None] != split].double().mean() * self.splits.folds**2
        return contrast._replace(added=contrast.added + added.clamp(min=0))
