"""What the three kinds of network have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from risa_torch.mixture.data import MixtureData

Weights = dict[str, Tensor]


@dataclass(frozen=True)
class Task:
    """The subjects, in random order."""

    x: Tensor  # (n, ...), standardised
    data: MixtureData  # their z and their standardised outcomes
    fold: Tensor  # (n,)
    generator: torch.Generator
    tick: Callable[[int], object]


class Learnt(NamedTuple):
    """One function of x, with a mean near 0."""

    out_of_fold: Tensor  # (n,): each subject's value, from a fit that never saw its fold's outcomes
    weights: Weights  # of all the folds' fits, whose mean output serves new subjects
    offset: Tensor  # (): added to that mean


class Learner(Protocol):
    def common_effect(self) -> Learnt:
        """The effect of x on the standardised log time, beside that of z."""

    def mean_of(self, target: Tensor) -> Learnt:
        """The mean of a standardised ``target`` ``(n,)`` given x, by least squares."""
