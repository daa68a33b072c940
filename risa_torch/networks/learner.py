"""What the three kinds of network have in common: the subjects, in random folds of whole clusters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from risa_torch.errors import InputError
from risa_torch.mixture.data import MixtureData
from risa_torch.search.sampling import cluster_ranks

Weights = dict[str, Tensor]
FOLDS = 5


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


def fold_numbers(cluster: Tensor | None, like: Tensor) -> Tensor:
    """Each row's fold, ``(n,)``. The rows must be in random order; clusters are dealt out as they appear."""
    place = cluster_ranks(torch.arange(len(like), device=like.device), cluster)
    if (count := int(place.max()) + 1) < FOLDS:
        raise InputError(
            f"There are only {count} {'subjects' if cluster is None else 'clusters'}, but a network needs "
            f"{FOLDS} folds of them. Fit without network=."
        )
    return place % FOLDS


def others(fold: int) -> list[int]:
    """The folds from which this one is predicted, beginning with the next."""
    return [(fold + step) % FOLDS for step in range(1, FOLDS)]
