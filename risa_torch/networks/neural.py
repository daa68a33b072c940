"""What the built-in perceptron and the user's own module share: from trained networks to one function."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from risa_torch.data.tracing import in_parts
from risa_torch.networks.learner import FOLDS, Learnt, Task, Weights
from risa_torch.networks.objectives import MixtureLoss, SquaredError
from risa_torch.networks.training import Objective, Split

_AT_ONCE = 512  # rows
_CENTRING_ROWS = 2048


def in_batches(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Outputs ``(..., n)`` for x ``(n, ...)``, with little memory."""
    return torch.cat([function(part) for part in in_parts(x, _AT_ONCE)], -1)


class Neural:
    """A subclass trains one network for each of its ``splits``, and says how to run them."""

    task: Task
    splits: list[Split]

    def trained(self, objective: Objective) -> Weights:
        """Tensors with a row for each network."""
        raise NotImplementedError

    def outputs(self, weights: Weights, x: Tensor, networks: list[int]) -> Tensor:
        """Of some of the networks, ``(len(networks), n)``."""
        raise NotImplementedError

    def common_effect(self) -> Learnt:
        return self._learnt(self.trained(partial(MixtureLoss, self.task.data)))

    def mean_of(self, target: Tensor) -> Learnt:
        return self._learnt(self.trained(partial(SquaredError, target)))

    def _learnt(self, weights: Weights) -> Learnt:
        """A network's level is arbitrary beside its objective's intercept, so all are centred alike."""
        x, fold = self.task.x, self.task.fold
        out_of_fold, centres = torch.zeros_like(fold, dtype=torch.float64), []
        for k in range(FOLDS):
            networks = [j for j, split in enumerate(self.splits) if split.held_out == k]
            centres.append(self.outputs(weights, x[:_CENTRING_ROWS], networks).double().mean())
            out_of_fold[fold == k] = (
                self.outputs(weights, x[fold == k], networks).double().mean(0) - centres[k]
            )
        return Learnt(out_of_fold, weights, -torch.stack(centres).mean())
