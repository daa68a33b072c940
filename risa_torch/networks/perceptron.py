"""``network="mlp"``: small multilayer perceptrons, all trained at once by batched products."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from risa_torch.networks.learner import FOLDS, Task, Weights, others
from risa_torch.networks.neural import Neural, in_batches
from risa_torch.networks.training import Objective, Optimisation, Split, train

WIDTH = 32
_OPTIMISATION = Optimisation(rate=0.02, weight_decay=1.0)


def _outputs(weights: Weights, x: Tensor) -> Tensor:
    """``(M, b)``, from x ``(M, b, p)`` or ``(b, p)``: two hidden layers, beside a straight line."""
    hidden = silu(x @ weights["first"] + weights["first_bias"])
    hidden = silu(hidden @ weights["second"] + weights["second_bias"])
    return (hidden @ weights["last"] + x @ weights["line"])[..., 0]


def perceptron_output(weights: Weights, x: Tensor) -> Tensor:
    return in_batches(lambda part: _outputs(weights, part).mean(0), x)


class _Stack(nn.Module):
    def __init__(self, count: int, p: int, generator: torch.Generator) -> None:
        super().__init__()
        shapes = {"first": (p, WIDTH), "second": (WIDTH, WIDTH), "last": (WIDTH, 1), "line": (p, 1)}
        shapes |= {"first_bias": (1, WIDTH), "second_bias": (1, WIDTH)}
        for name, shape in shapes.items():
            draws = torch.randn(count, *shape, generator=generator, dtype=torch.float32, device="cpu")
            scale = 0.0 if shape[1] == 1 else shape[0] ** -0.5  # the output starts at 0
            self.register_parameter(name, nn.Parameter(scale * draws))
        self._names = list(shapes)

    def forward(self, x: Tensor) -> Tensor:
        return _outputs({name: getattr(self, name) for name in self._names}, x)


class Perceptrons(Neural):
    """A fold gets the mean of four networks, each validated on another of the remaining folds."""

    def __init__(self, task: Task) -> None:
        self.task = replace(task, x=task.x.float())
        self.splits = [Split(k, j) for k in range(FOLDS) for j in others(k)]

    def trained(self, objective: Objective) -> Weights:
        x = self.task.x
        stack = _Stack(len(self.splits), x.shape[1], self.task.generator).to(x.device)
        return train(stack, objective, self.splits, self.task, x, _OPTIMISATION)

    def outputs(self, weights: Weights, x: Tensor, networks: list[int]) -> Tensor:
        return in_batches(partial(_outputs, {name: value[networks] for name, value in weights.items()}), x)
