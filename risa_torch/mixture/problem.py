"""The mixture's data and parameters.

Subject i is in group k with probability softmax_k(γ_kᵀw_i), and then

    log T_i = z_iᵀρ_k + x_iᵀβ + σ_i ε_i,    log σ_i = sᵀv_i.

The first row of v and of w is constant. Subjects lie on the last axis.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class MixtureData:
    """One set of covariates, with one outcome or with one for each problem of a batch."""

    z: Tensor  # (q, n)
    x: Tensor  # (p, n)
    v: Tensor  # (c, n)
    w: Tensor  # (m, n)
    y: Tensor  # (1 or b, 1, n): the log time, or its lower bound
    event: Tensor  # (1 or b, 1, n) bool
    high: Tensor | None = None  # like y: the upper bound, when events are intervals
    weight: Tensor | None = None  # (n,): how many subjects a row of a stratified subsample stands for

    @property
    def n(self) -> int:
        return self.z.shape[1]

    @cached_property
    def row_weight(self) -> Tensor:
        return torch.ones_like(self.z[0]) if self.weight is None else self.weight

    @cached_property
    def size(self) -> float:
        """The number of subjects that the rows stand for."""
        return self.n if self.weight is None else float(self.weight.sum())

    @cached_property
    def informative(self) -> Tensor:
        """Whether z_i ≠ 0, ``(n,)``."""
        return (self.z != 0).any(0)

    def rows(self, index: Tensor | slice) -> "MixtureData":
        """Some of the subjects."""
        names = ("z", "x", "v", "w", "y", "event", "high", "weight")
        parts = {name: getattr(self, name) for name in names}
        return replace(self, **{name: part[..., index] for name, part in parts.items() if part is not None})

    def problems(self, index: Tensor | slice) -> "MixtureData":
        """The outcomes of some of the problems."""
        if len(self.y) == 1:
            return self
        high = None if self.high is None else self.high[index]
        return replace(self, y=self.y[index], event=self.event[index], high=high)

    def subsample(self, events: int) -> "MixtureData":
        """About ``events`` informative events, with other rows in proportion but at most twice as many.

        The rows must be in random order. Data with up to 1.5 times as many events come back whole.
        """
        index, weight = self.subsample_rows(events)
        return self if len(index) == self.n else replace(self.rows(index), weight=weight)

    def subsample_rows(self, events: int) -> tuple[Tensor, Tensor | None]:
        """The rows of ``subsample`` and their weights, which are None if all are 1."""
        key = self.event[0, 0] & self.informative
        cases, others = key.nonzero()[:, 0], (~key).nonzero()[:, 0]
        kept = len(cases) if len(cases) <= 1.5 * events else events
        due = round(len(others) * kept / len(cases))
        drawn = due if due <= 3 * events else 2 * events
        index = torch.cat([cases[:kept], others[:drawn]]).sort().values
        return index, None if drawn == due else torch.where(key[index], 1.0, due / drawn).to(self.z.dtype)


@dataclass(frozen=True)
class Params:
    """A batch of parameter values. A problem with fewer than K groups leaves the last ones inactive."""

    rho: Tensor  # (b, K, q)
    beta: Tensor  # (b, p)
    spread: Tensor  # (b, c): s
    gate: Tensor  # (b, K, m): γ
    active: Tensor  # (b, K) bool

    def __len__(self) -> int:
        return len(self.rho)

    def __getitem__(self, index: Tensor | slice | list[int]) -> "Params":
        return Params(
            self.rho[index], self.beta[index], self.spread[index], self.gate[index], self.active[index]
        )

    @property
    def n_groups(self) -> Tensor:
        return self.active.sum(1)

    def flat(self) -> Tensor:
        """θ = (ρ, β, s, γ) as ``(b, P)``."""
        return torch.cat([self.rho.flatten(1), self.beta, self.spread, self.gate.flatten(1)], dim=1)

    def with_flat(self, theta: Tensor) -> "Params":
        """The inverse of ``flat``."""
        rho, beta, spread, gate = theta.split(self.sizes, dim=1)
        return Params(rho.reshape(self.rho.shape), beta, spread, gate.reshape(self.gate.shape), self.active)

    @property
    def sizes(self) -> list[int]:
        """The lengths of ρ, β, s and γ within θ."""
        (_, k, q), m = self.rho.shape, self.gate.shape[2]
        return [k * q, self.beta.shape[1], self.spread.shape[1], k * m]

    def free(self) -> Tensor:
        """Which entries of θ are estimated: not those of inactive groups, nor γ of group 0."""
        gate = self.active[:, :, None].expand_as(self.gate).clone()
        gate[:, 0] = False
        common = self.active[:, :1].expand(-1, self.beta.shape[1] + self.spread.shape[1])
        return torch.cat([self.active[:, :, None].expand_as(self.rho).flatten(1), common, gate.flatten(1)], 1)

    def resized(self, k: int) -> "Params":
        """Add or remove inactive groups to make K = ``k``."""
        more = k - self.rho.shape[1]
        rho, gate = pad(self.rho, (0, 0, 0, more)), pad(self.gate, (0, 0, 0, more))
        return Params(rho, self.beta, self.spread, gate, pad(self.active, (0, more)))

    def with_spread(self, c: int) -> "Params":
        """Add spread coefficients, at zero, to make ``c`` of them."""
        return replace(self, spread=pad(self.spread, (0, c - self.spread.shape[1])))

    @staticmethod
    def join(parts: Sequence["Params"]) -> "Params":
        """One batch, as wide as its widest part."""
        k = max(part.rho.shape[1] for part in parts)
        fields = (vars(part if part.rho.shape[1] == k else part.resized(k)).values() for part in parts)
        return Params(*(torch.cat(values) for values in zip(*fields, strict=True)))
