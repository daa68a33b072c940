"""Random folds of whole clusters."""

import torch
from torch import Tensor

from risa_torch.errors import InputError
from risa_torch.search.sampling import cluster_ranks

FOLDS = 5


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
