"""What a stack of M networks is trained to lower. From outputs and their rows ``(M, b)`` to losses."""

import torch
from torch import Tensor, nn

from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.definition import log_joint
from risa_torch.mixture.families import get_family

GROUPS = 3


class MixtureLoss(nn.Module):
    """The censored likelihood, with each network's own groups and σ.

    K is not yet known. Spare groups do no harm, while with too few the network would take the groups'
    differences for a common effect wherever x predicts them.
    """

    def __init__(self, data: MixtureData, count: int, like: Tensor) -> None:
        super().__init__()
        self._z, self._law = data.z.T.to(like), get_family("logistic").start
        self._observed = data.observed.select(lambda part: part[0]).rescaled(lambda y: y.to(like))
        self._entry = None if data.entry is None else data.entry.to(like)
        apart = torch.linspace(-0.3, 0.3, GROUPS, dtype=like.dtype, device=like.device)
        self.rho = nn.Parameter(apart.repeat(count, len(data.z), 1))
        self.logits = nn.Parameter(like.new_zeros(count, 1, GROUPS))
        self.intercept = nn.Parameter(like.new_zeros(count, 1, 1))
        self.log_sigma = nn.Parameter(like.new_full((count, 1, 1), -0.5))

    def forward(self, output: Tensor, rows: Tensor) -> Tensor:
        location = self._z[rows] @ self.rho + self.intercept + output[..., None]
        seen, log_prior = self._observed.select(lambda part: part[rows, None]), self.logits.log_softmax(-1)
        log = log_joint(seen.log_probability(self._law, location, self.log_sigma), log_prior, None)
        if self._entry is None:
            return -log.logsumexp(-1)
        late = self._entry[rows, None].isfinite()
        r = (torch.where(late, self._entry[rows, None], 0.0) - location) * (-self.log_sigma).exp()
        return log_joint(late * self._law.log_survival(r), log_prior, None).logsumexp(-1) - log.logsumexp(-1)


class SquaredError(nn.Module):
    def __init__(self, target: Tensor, count: int, like: Tensor) -> None:
        super().__init__()
        self._target, self.intercept = target.to(like), nn.Parameter(like.new_zeros(count, 1))

    def forward(self, output: Tensor, rows: Tensor) -> Tensor:
        return (self._target[rows] - self.intercept - output).square() / 2
