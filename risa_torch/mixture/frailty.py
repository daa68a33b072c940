"""The time to the first of recurrent events, whose rate has a gamma frailty."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from risa_torch.mixture.transformation import Transformed

FRAILTY = "gamma_frailty"


class FirstEvent(Transformed):
    """S(r) = (1 + ν eʳ)^(−1/ν), where eʳ is the expected number of events. log ν follows h's parameters."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.name, self.start_shape = FRAILTY, (*self.start_shape, 0.0)

    def slopes(self, shape: Tensor) -> tuple[Tensor, Tensor]:
        return super().slopes(shape[:-1])

    def log_survival(self, r: Tensor, shape: Tensor) -> Tensor:
        return -softplus(r + shape[-1]) * torch.exp(-shape[-1])

    def log_density(self, r: Tensor, shape: Tensor) -> Tensor:
        return self.log_survival(r, shape) + r - softplus(r + shape[-1])

    def tail_rate(self, shape: Tensor) -> float:
        return self.last_slope(shape) * float(torch.exp(-shape[-1]))
