"""Train a stack of networks by Adam on mini-batches, each until its own validation loss stops falling."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.utils.rnn import pad_sequence

from risa_torch.errors import InputError
from risa_torch.networks.learner import Task, Weights

BATCH = 128
LEAST_STEPS, MOST_STEPS = 20, 200  # between two validations; within these limits, one pass over the rows
PATIENCE = 6  # validations without progress
PROGRESS = 1e-3  # the least fall of the mean loss that counts as progress
MOST_VALIDATIONS = 200
VALIDATION_ROWS = 2048
OBJECTIVE_RATE = 0.02

Objective = Callable[[int, Tensor], nn.Module]
"""Makes the objective for so many networks, with the dtype and the device of a tensor."""


class Split(NamedTuple):
    """One network's folds. It is trained on the rest."""

    held_out: int  # which it predicts
    validation: int  # which decides when it stops


class Optimisation(NamedTuple):
    rate: float
    weight_decay: float


def tensors_of(module: nn.Module) -> Weights:
    """Its parameters and buffers."""
    return dict(module.named_parameters()) | dict(module.named_buffers())


class _Losses(nn.Module):
    def __init__(self, stack: nn.Module, objective: nn.Module, x: Tensor, weight: Tensor) -> None:
        super().__init__()
        self.stack, self.objective, self._x, self._weight = stack, objective, x, weight

    def forward(self, rows: Tensor) -> Tensor:
        return self.objective(self.stack(self._x[rows]), rows) * self._weight[rows]


def train(
    stack: nn.Module, objective: Objective, splits: list[Split], task: Task, like: Tensor, how: Optimisation
) -> Weights:
    """The best weights of each network. ``stack`` maps x ``(M, b, ...)`` to outputs ``(M, b)``.

    With M > 1, its tensors have a row for each network. What is validated and kept is a moving average of
    the weights, which removes most of the mini-batches' noise.
    """
    weight = (task.data.row_weight / task.data.row_weight.mean()).to(like)
    losses = _Losses(stack, objective(len(splits), like), task.x, weight)
    training, counts = _table([(task.fold != k) & (task.fold != j) for k, j in splits])
    validation, _ = _table([task.fold == j for _, j in splits])
    validation = validation[:, :VALIDATION_ROWS]
    share = (validation >= 0) / (validation >= 0).sum(1, keepdim=True)
    steps = min(max(int(counts.max()) // BATCH, LEAST_STEPS), MOST_STEPS)
    groups = [
        {"params": list(stack.parameters()), "lr": how.rate, "weight_decay": how.weight_decay},
        {"params": list(losses.objective.parameters()), "lr": OBJECTIVE_RATE, "weight_decay": 0.0},
    ]
    optimiser, live = torch.optim.AdamW(groups, foreach=True), tensors_of(losses)
    average, best = ({name: value.detach().clone() for name, value in live.items()} for _ in range(2))
    trained = {name: value for name, value in live.items() if value.requires_grad}
    least, waited = like.new_full((len(splits),), torch.inf), like.new_zeros(len(splits))
    for _ in range(MOST_VALIDATIONS):
        losses.train()
        draws = torch.rand(
            steps, len(splits), BATCH, generator=task.generator, device="cpu", dtype=torch.float64
        )
        for picks in (draws * counts[:, None]).long().to(like.device):
            optimiser.zero_grad()
            with torch.enable_grad():
                losses(training.gather(1, picks)).mean(1).sum().backward()
            optimiser.step()
            for name, value in trained.items():
                average[name].lerp_(value, 1 / steps)
        for name, value in losses.named_buffers():  # such as a batch norm's means, which are averages already
            average[name].copy_(value)
        losses.eval()
        parts = [functional_call(losses, average, (rows,)) for rows in validation.split(4 * BATCH, 1)]
        loss = (torch.cat(parts, 1) * share).sum(1)
        better = (loss < least) & (waited < PATIENCE)
        waited = torch.where(better & (loss < least - PROGRESS), 0, waited + 1)
        least = torch.where(better, loss, least)
        for name, value in average.items():
            flags = better.view(-1, *[1] * (value.ndim - 1)) if len(splits) > 1 else better[0]
            best[name] = torch.where(flags, value, best[name])
        task.tick(1)
        if (waited >= PATIENCE).all():
            break
    if not least.isfinite().all():
        raise InputError(
            "The network's loss was never finite, so its output is NaN or too large. Check the module on a "
            "few rows of standardised x."
        )
    return {name: best[f"stack.{name}"] for name in tensors_of(stack)}


def _table(masks: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The rows of each mask, padded with −1; and their numbers, on the host."""
    rows = [mask.nonzero()[:, 0] for mask in masks]
    return pad_sequence(rows, True, -1), torch.tensor([len(own) for own in rows], device="cpu")
