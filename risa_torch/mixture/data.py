"""The data of one mixture. Subjects lie on the last axis.

Subject i is cured with probability logistic(κᵀu_i). Otherwise it is in group k with probability
softmax_k(γ_kᵀw_i), and then

    log T_i = z_iᵀρ_k + x_iᵀβ + σ_ik ε_i,    log σ_ik = sᵀv_i + d_k.

The first row of v, of w and of u is constant.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from risa_torch.mixture.observed import Observed

DESIGNS = ("z", "x", "v", "w", "u")


@dataclass(frozen=True)
class MixtureData:
    """One set of covariates, with one outcome or with one for each problem of a batch."""

    z: Tensor  # (q, n)
    x: Tensor  # (p, n)
    v: Tensor  # (c, n)
    w: Tensor  # (m, n)
    u: Tensor  # (l, n)
    observed: Observed  # (1 or b, 1, n)
    weight: Tensor | None = None  # (n,): how many independent subjects a row stands for
    entry: Tensor | None = None  # (n,): the log time of entry, −inf for none

    @property
    def n(self) -> int:
        return self.z.shape[1]

    @property
    def y(self) -> Tensor:
        """The log time, or its lower bound."""
        return self.observed.low

    @property
    def event(self) -> Tensor:
        return self.observed.event

    @cached_property
    def design(self) -> Tensor:
        """The rows of all the ``DESIGNS``."""
        return torch.cat([getattr(self, name) for name in DESIGNS])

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

    @cached_property
    def counted(self) -> Tensor:
        """The weight of a row in a group's size, ``(n,)``."""
        return self.row_weight.clamp(min=0) * self.informative

    @cached_property
    def late(self) -> Tensor:
        """The index of the rows that entered after time 0."""
        return (
            (torch.full_like(self.z[0], -torch.inf) if self.entry is None else self.entry)
            .isfinite()
            .nonzero()[:, 0]
        )

    @property
    def signed(self) -> "MixtureData":
        """The same likelihood with no ``entry``.

        To condition on survival to entry is to divide by the likelihood of being censored there. So
        each late subject gets a second row, after all the others, with the opposite weight.
        """
        return self if self.entry is None else self._signed

    @cached_property
    def _signed(self) -> "MixtureData":
        assert self.entry is not None
        late = self.rows(self.late)
        at_entry = Observed(torch.zeros_like(late.observed.kind), self.entry[self.late].expand_as(late.y))
        designs = (torch.cat([getattr(self, name), getattr(late, name)], 1) for name in DESIGNS)
        weight = torch.cat([self.row_weight, -late.row_weight])
        return MixtureData(*designs, Observed.join([self.observed, at_entry]), weight)  # type: ignore[call-arg, arg-type]

    def rows(self, index: Tensor | slice) -> "MixtureData":
        """Some of the subjects."""
        parts = {name: getattr(self, name) for name in (*DESIGNS, "weight", "entry")}
        picked = {name: part[..., index] for name, part in parts.items() if part is not None}
        return replace(self, observed=self.observed.select(lambda part: part[..., index]), **picked)

    def problems(self, index: Tensor | slice) -> "MixtureData":
        """The outcomes of some of the problems."""
        if len(self.y) == 1:
            return self
        return replace(self, observed=self.observed.select(lambda part: part[index]))

    def subsample(self, events: int) -> "MixtureData":
        """About ``events`` informative events, with other rows in proportion but at most twice as many.

        The rows must be in random order. Data with up to 1.5 times as many events come back whole.
        """
        return self.sampled(*self.subsample_rows(events))

    def sampled(self, index: Tensor, stands_for: Tensor | None) -> "MixtureData":
        """The rows that ``subsample_rows`` chose."""
        if len(index) == self.n:
            return self
        part = self.rows(index)
        return part if stands_for is None else replace(part, weight=part.row_weight * stands_for)

    def subsample_rows(self, events: int) -> tuple[Tensor, Tensor | None]:
        """The rows of ``subsample`` and the factors of their weights, which are None if all are 1."""
        key = self.event[0, 0] & self.informative
        cases, others = key.nonzero()[:, 0], (~key).nonzero()[:, 0]
        kept = len(cases) if len(cases) <= 1.5 * events else events
        due = round(len(others) * kept / len(cases))
        drawn = due if due <= 3 * events else 2 * events
        index = torch.cat([cases[:kept], others[:drawn]]).sort().values
        return index, None if drawn == due else torch.where(key[index], 1.0, due / drawn).to(self.z.dtype)
