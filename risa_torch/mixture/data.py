"""The standardised data that a mixture is fitted to. Subjects lie on the last axis."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from risa_torch.data.kaplan_meier import KaplanMeier
from risa_torch.mixture.blocks import BLOCKS
from risa_torch.mixture.layout import Layout, Widths
from risa_torch.mixture.observed import Observed


@dataclass(frozen=True)
class MixtureData:
    """One set of covariates, with one outcome or with one for each model of a batch."""

    designs: dict[str, Tensor]  # (d, n) for each block; a block that has none multiplies a constant
    observed: Observed  # (1 or b, n)
    weight: Tensor | None = None  # (n,): how many independent subjects a row stands for
    entry: Tensor | None = None  # (n,): the log time of entry, −inf for none
    offset: Tensor | None = None  # (n,): log time is offset + unit · y. Only a ``TimeScale`` needs these.
    unit: float = 1.0

    @property
    def z(self) -> Tensor:
        """The columns whose effects differ by group, ``(q, n)``."""
        return self.designs["rho"]

    @property
    def x(self) -> Tensor:
        """The columns with common effects, ``(p, n)``. Together with z they are orthonormal."""
        return self.designs["beta"]

    @property
    def w(self) -> Tensor:
        """The columns of the membership logits, of which the first is constant, ``(m, n)``."""
        return self.designs["gate"]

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
    def widths(self) -> Widths:
        blocks = (block for block in BLOCKS if block.name in self.designs or not block.needs_design)
        return tuple((block, len(self.designs.get(block.name, self.w[:1]))) for block in blocks)

    def columns(self, layout: Layout, name: str) -> Tensor:
        """The part of one block's design that a layout uses."""
        design, used = self.designs.get(name, self.w[:1]), layout.places[name].columns
        if not used or used[-1] == len(used) - 1:
            return design[: len(used)]
        return torch.stack([design[j] for j in used])

    def design(self, layout: Layout) -> Tensor:
        """Those parts of all the blocks' designs."""
        return torch.cat(
            [self.columns(layout, name) for name, place in layout.places.items() if place.columns]
        )

    def with_designs(self, **designs: Tensor) -> "MixtureData":
        return replace(self, designs=self.designs | designs)

    @cached_property
    def constant(self) -> Tensor:
        """The coefficients of z and x that come nearest to a constant 1, on the host: their means."""
        return torch.cat([self.z.mean(1), self.x.mean(1)]).to("cpu", torch.float64)

    @cached_property
    def row_weight(self) -> Tensor:
        return torch.ones_like(self.z[0]) if self.weight is None else self.weight

    @cached_property
    def row_offset(self) -> Tensor:
        return torch.zeros_like(self.z[0]) if self.offset is None else self.offset

    @cached_property
    def size(self) -> float:
        """The number of subjects that the rows stand for."""
        return self.n if self.weight is None else float(self.weight.sum())

    @cached_property
    def events(self) -> float:
        """The number of events that the rows stand for, on average over the outcomes."""
        return float((self.event * self.row_weight).sum()) / len(self.y)

    @cached_property
    def last_survival(self) -> float:
        """The last value of the first outcome's Kaplan–Meier curve, on the scale of the residuals.

        One more subject outlasts all the others, so that a last event does not take it to 0.
        """
        weight = torch.cat([self.row_weight, self.row_weight.mean()[None]])
        event, y = pad(self.event[0], (0, 1)), pad(self.y[0], (0, 1), value=torch.inf)
        return float(KaplanMeier(event, y, weight).survival[-1])

    @cached_property
    def informative(self) -> Tensor:
        """Whether z_i ≠ 0, ``(n,)``."""
        return (self.z != 0).any(0)

    @cached_property
    def counted(self) -> Tensor:
        """The weight of a row in a group's size, ``(n,)``."""
        return self.row_weight.clamp(min=0) * self.informative

    @cached_property
    def entered_late(self) -> Tensor:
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
        late = self.rows(self.entered_late)
        at_entry = Observed(
            torch.zeros_like(late.observed.kind), self.entry[self.entered_late].expand_as(late.y)
        )
        designs = {name: torch.cat([design, late.designs[name]], 1) for name, design in self.designs.items()}
        weight = torch.cat([self.row_weight, -late.row_weight])
        offset = None if self.offset is None else torch.cat([self.offset, self.offset[self.entered_late]])
        return MixtureData(designs, Observed.join([self.observed, at_entry]), weight, None, offset, self.unit)

    def rows(self, index: Tensor | slice) -> "MixtureData":
        """Some of the subjects."""
        designs = {name: design[:, index] for name, design in self.designs.items()}
        parts = (None if part is None else part[index] for part in (self.weight, self.entry, self.offset))
        weight, entry, offset = parts
        observed = self.observed.select(lambda part: part[:, index])
        return MixtureData(designs, observed, weight, entry, offset, self.unit)

    def outcomes(self, index: Tensor | slice | list[int]) -> "MixtureData":
        """The outcomes of some of the batch's models."""
        if len(self.y) == 1:
            return self
        return replace(self, observed=self.observed.select(lambda part: part[index]))

    def subsample(self, events: int) -> "MixtureData":
        """About ``events`` informative events, with other rows in proportion but at most twice as many.

        The rows must be in random order. Data with up to 1.5 times as many events come back whole.
        """
        return self if self.n <= 1.5 * events else self.sampled(*self.subsample_rows(events))

    def sampled(self, index: Tensor, stands_for: Tensor | None) -> "MixtureData":
        """The rows that ``subsample_rows`` chose."""
        if len(index) == self.n:
            return self
        part = self.rows(index)
        return part if stands_for is None else replace(part, weight=part.row_weight * stands_for)

    def subsample_rows(self, events: int) -> tuple[Tensor, Tensor | None]:
        """The rows of ``subsample`` and the factors of their weights, which are None if all are 1."""
        key = self.event[0] & self.informative
        key = key if key.any() else self.event[0]
        cases, others = key.nonzero()[:, 0], (~key).nonzero()[:, 0]
        kept = len(cases) if len(cases) <= 1.5 * events else events
        due = round(len(others) * kept / len(cases))
        drawn = due if due <= 3 * events else 2 * events
        index = torch.cat([cases[:kept], others[:drawn]]).sort().values
        return index, None if drawn == due else torch.where(key[index], 1.0, due / drawn).to(self.z.dtype)
