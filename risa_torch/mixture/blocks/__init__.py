"""The named blocks of θ.

A block says all that is particular to it: its design, its prior, its cost in the criterion, its values in
the user's units, its part in a prediction, its rows of the summary and the tensors that are stored for it.
"""

from risa_torch.mixture.blocks.base import Block, Covariates, Units
from risa_torch.mixture.blocks.errors import LEAST_LOG_SIGMA, GroupSpread, Scale, Shape, Spread
from risa_torch.mixture.blocks.graded import CurvedEffects, GradedCure, GradedEffect
from risa_torch.mixture.blocks.location import CommonEffects, GroupEffects
from risa_torch.mixture.blocks.logits import PSEUDO_COUNT, Cure, Membership
from risa_torch.mixture.blocks.over_time import LateEffect, SpreadByZ

BLOCKS: list[Block] = [
    *(GroupEffects(), CommonEffects(), LateEffect(), CurvedEffects(), GradedEffect(), Membership()),
    *(Scale(), Spread(), SpreadByZ(), GroupSpread(), Cure(), GradedCure(), Shape()),
]
"""In the order of θ and of the summary."""

__all__ = ["BLOCKS", "LEAST_LOG_SIGMA", "PSEUDO_COUNT", "Block", "Covariates", "Units"]
