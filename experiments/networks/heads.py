"""One network body under two output heads: ``RISAMixtureLoss`` with memberships, and torchsurv's Weibull."""

import copy
import itertools
import zlib

import numpy as np
import torch
from lifelines.utils import concordance_index
from torch import Tensor, nn
from torchsurv.loss.weibull import neg_log_likelihood_weibull

from experiments.networks.designs import curved
from experiments.real.sources import load
from risa_torch import RISAMixtureLoss

DATA = {"curved, marked groups": 10, "gbsg2": 20, "rotterdam": 20}  # with their numbers of runs
WIDTH, BATCH, PATIENCE = 64, 128, 20


def _body(inputs: int, outputs: int) -> nn.Module:
    hidden = nn.Linear(inputs, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU()
    return nn.Sequential(*hidden, nn.Linear(WIDTH, outputs))


class Mixture(nn.Module):
    """The network gives the common effect and two groups' logits."""

    def __init__(self, p: int) -> None:
        super().__init__()
        self.body, self.loss = _body(p, 3), RISAMixtureLoss([-0.5, 0.5], errors="logistic", sigma=0.5)

    def forward(self, z: Tensor, x: Tensor, event: Tensor, time: Tensor) -> Tensor:
        common, logits = self.body(x).split([1, 2], 1)
        return self.loss(z, common, event, time, logits=logits)

    def log_median(self, z: Tensor, x: Tensor) -> Tensor:
        return self.loss.distribution(z, *self.body(x).split([1, 2], 1)).icdf(0.5).log()

    def effect(self, x: Tensor) -> Tensor:
        return self.body(x)[:, 1:].softmax(1) @ self.loss.rho[:, 0]


class Weibull(nn.Module):
    """The network gives the log scale and the log shape, from z and x."""

    def __init__(self, p: int) -> None:
        super().__init__()
        self.body = _body(p + 1, 2)

    def forward(self, z: Tensor, x: Tensor, event: Tensor, time: Tensor) -> Tensor:
        parameters = self.body(torch.column_stack([z, x]))
        return neg_log_likelihood_weibull(parameters, event, time, reduction="sum") / len(z)

    def _log_time(self, z: Tensor, x: Tensor, error: float) -> Tensor:
        log_scale, log_shape = self.body(torch.column_stack([z, x])).unbind(1)
        return log_scale + error * (-log_shape).exp()

    def log_median(self, z: Tensor, x: Tensor) -> Tensor:
        return self._log_time(z, x, np.log(np.log(2)))

    def effect(self, x: Tensor) -> Tensor:
        treated, control = (self._log_time(torch.full((len(x),), z), x, -np.euler_gamma) for z in (1.0, 0.0))
        return treated - control


def _train(model: nn.Module, data: list[Tensor], epochs: int | None) -> None:
    """By Adam on four fifths of the rows: for some ``epochs``, or until the others' loss stops falling."""
    cut, optimiser = len(data[0]) // 5, torch.optim.Adam(model.parameters(), lr=0.003)
    least, waited, best = np.inf, 0, copy.deepcopy(model.state_dict())
    for _ in range(epochs) if epochs else itertools.count():
        for rows in (cut + torch.randperm(len(data[0]) - cut)).split(BATCH):
            optimiser.zero_grad()
            model(*(part[rows] for part in data)).backward()
            optimiser.step()
        loss, waited = model(*(part[:cut] for part in data)).item(), waited + 1
        if loss < least or epochs:
            least, waited, best = loss, 0, copy.deepcopy(model.state_dict())
        if waited == PATIENCE:
            break
    model.load_state_dict(best)


def measure(name: str, seed: int, run: int) -> dict[str, dict[str, float]]:
    """Held-out scores: on 2,000 new simulated subjects, or on a random quarter of the real ones."""
    rng, truth = np.random.default_rng([seed, zlib.crc32(name.encode()), run]), torch.tensor(np.nan)
    if name.startswith("curved"):
        study, held_out = curved(rng, 4000, "marked"), 2000
        columns, truth = study.inputs, torch.from_numpy(study.expected_effect[:held_out])
    else:
        table = load(name).rows(rng.permutation(len(load(name).time)))
        values, held_out = table.x.to_numpy(), len(table.time) // 4
        columns = values[:, 0], values[:, 1:], table.event, table.time
    z, x, event, time = (torch.tensor(np.array(part), dtype=torch.float32) for part in columns)
    x, unit = (x - x[held_out:].mean(0)) / x[held_out:].std(0), time[held_out:].median()
    data, scores = [z, x, event > 0, time / unit], {}
    test = [part[:held_out] for part in data]
    heads: list[tuple[str, type[Mixture] | type[Weibull], int | None]]
    heads = [("RISAMixtureLoss", Mixture, None), ("torchsurv's Weibull", Weibull, None)]
    if name.startswith("curved"):  # there the Weibull head learns the effect only after its best likelihood
        heads.append(("torchsurv's Weibull, 100 epochs", Weibull, 100))
    for title, head, epochs in heads:
        with torch.random.fork_rng():
            torch.manual_seed(int(rng.integers(2**31)))
            _train(model := head(x.shape[1]), [part[held_out:] for part in data], epochs)
        with torch.no_grad():
            scores[title] = {
                "concordance": concordance_index(test[3], model.log_median(*test[:2]), test[2]),
                "log_likelihood": float(-model(*test) - test[2].float().mean() * unit.log()),
                "rmse": float((model.effect(test[1]) - truth).square().mean().sqrt()),
            }
    return scores
