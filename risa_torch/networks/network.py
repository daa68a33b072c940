"""The learnt functions of x, as a fitted model keeps them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from risa_torch.networks.learner import FOLDS, Weights
from risa_torch.networks.own import MakeModule, own_outputs, template_for
from risa_torch.networks.perceptron import perceptron_output
from risa_torch.networks.ridge import ridge_output

BUILT_IN = ("linear", "mlp")
OWN = "own module"

_FACTS = ("kind", "shape", "inputs", "takes_indices")
_TENSORS = ("centre", "scale", "unit", "offset")


@dataclass(frozen=True)
class Network:
    """From x to the C columns that stand for it in the model: the common effect, and any propensities."""

    kind: str  # one of BUILT_IN, or OWN
    shape: list[int]  # of one subject's x
    inputs: list[str]  # the names of the columns of x, if it is a table
    takes_indices: bool  # whether x is passed as it is
    centre: Tensor  # of x
    scale: Tensor
    unit: Tensor  # (C,): a column is offset + unit · output
    offset: Tensor
    weights: dict[str, Weights]  # by the column's position

    def columns(self, x: Tensor, template: nn.Module | None) -> Tensor:
        """``(n, C)``, differentiable in x. The user's own module needs its ``template``."""
        x = x.to(self.centre.device)
        x = x.long() if self.takes_indices else (x.to(self.centre) - self.centre) / self.scale
        outputs = [self._output(self.weights[str(j)], x, template) for j in range(len(self.unit))]
        return self.offset + self.unit * torch.stack(outputs, 1).to(self.unit)

    def _output(self, weights: Weights, x: Tensor, template: nn.Module | None) -> Tensor:
        if template is not None:
            return own_outputs(template, weights, x, range(FOLDS)).mean(0)
        return ridge_output(weights, x) if self.kind == "linear" else perceptron_output(weights, x)

    def template(self, make: MakeModule) -> nn.Module:
        rows = self.centre.new_zeros(2, *self.shape, dtype=torch.long if self.takes_indices else None)
        return template_for(make, self.weights["0"], rows)

    def stored_tensors(self) -> dict[str, Tensor]:
        tensors = {f"_network_{name}": getattr(self, name) for name in _TENSORS}
        for column, weights in self.weights.items():
            tensors |= {_key(column, name): value for name, value in weights.items()}
        return tensors

    def stored_facts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _FACTS} | {"weights": list(self.weights["0"])}

    @classmethod
    def from_stored(cls, tensors: Mapping[str, Tensor], facts: Mapping[str, Any]) -> "Network":
        parts: dict[str, Any] = {name: facts[name] for name in _FACTS}
        parts |= {name: tensors[f"_network_{name}"] for name in _TENSORS}
        columns = map(str, range(len(parts["unit"])))
        weights = {j: {name: tensors[_key(j, name)] for name in facts["weights"]} for j in columns}
        return cls(**parts, weights=weights)


def _key(column: str, name: str) -> str:
    """A buffer's name may not hold a dot."""
    return f"_network_{column}/{name.replace('.', '/')}"
