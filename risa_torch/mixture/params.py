"""A batch of parameter values, read and written by the names of their blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.laws import ErrorLaw
from risa_torch.mixture.layout import Layout, Widths, free_entries, layout_for, positions
from risa_torch.mixture.spec import Spec


@dataclass(frozen=True)
class Params:
    """θ ``(b, P)`` for b models. Entries that a model lacks, such as further groups, are 0.

    θ is small, and the search reads it at every step, so it stays on the host in float64. Only the
    passes over the subjects run on the data's device.
    """

    layout: Layout
    specs: tuple[Spec, ...]
    theta: Tensor

    @classmethod
    def zeros(cls, data: MixtureData, specs: Sequence[Spec]) -> "Params":
        layout = layout_for(data.widths, frozenset(specs))
        return cls(layout, tuple(specs), torch.from_numpy(np.zeros((len(specs), len(layout)))))

    @staticmethod
    def join(parts: Sequence["Params"]) -> "Params":
        """One batch, with room for all of its models."""
        specs = tuple(spec for part in parts for spec in part.specs)
        layout = layout_for(parts[0].layout.widths, frozenset(specs))
        return Params(
            layout, specs, torch.from_numpy(np.concatenate([part._values_in(layout) for part in parts]))
        )

    def __len__(self) -> int:
        return len(self.specs)

    def __getitem__(self, index: slice | list[int]) -> "Params":
        specs = self.specs[index] if isinstance(index, slice) else tuple(self.specs[j] for j in index)
        return Params(self.layout, specs, self.theta[index])

    def single(self, j: int) -> "Params":
        """A copy of one model, without the batch's padding."""
        return self[j : j + 1]._as(self.specs[j : j + 1], self.layout.widths)

    @property
    def spec(self) -> Spec:
        """The first model's."""
        return self.specs[0]

    def block(self, name: str) -> Tensor:
        """A view of one block, ``(b, rows, columns in use)``."""
        place = self.layout.places[name]
        return self.theta[:, place.entries].view(len(self.specs), *place.shape)

    def in_all_columns(self, name: str) -> Tensor:
        """A copy of one block, with 0 for the columns of its design that are not in use."""
        place = self.layout.places[name]
        values = self.theta.new_zeros(len(self), place.shape[0], dict(self.layout.widths)[place.block])
        values[:, :, list(place.columns)] = self.block(name)
        return values

    @property
    def rho(self) -> Tensor:
        """``(b, K, q)``."""
        return self.block("rho")

    @property
    def beta(self) -> Tensor:
        """``(b, p)``."""
        return self.theta[:, self.layout.places["beta"].entries]

    @property
    def locations(self) -> Tensor:
        """Each group's ρ and then β, ``(b, K, q + p)``."""
        return torch.cat([self.rho, self.block("beta").expand(-1, self.layout.k, -1)], 2)

    @property
    def gate(self) -> Tensor:
        """``(b, K, m)``."""
        return self.block("gate")

    @property
    def log_sigma(self) -> Tensor:
        """``(b,)``."""
        return self.theta[:, self.layout.places["log_sigma"].entries.start]

    @property
    def shape(self) -> Tensor:
        """The law's φ, ``(b, J)``."""
        return self.theta[:, self.layout.places["shape"].entries]

    @property
    def shares(self) -> Tensor:
        """The groups' proportions at the mean of w, ``(b, K)``."""
        return self.gate[:, :, 0].masked_fill(~self.active, -torch.inf).softmax(1)

    @cached_property
    def law(self) -> ErrorLaw:
        """The first model's error law."""
        family = self.spec.family
        return family.at(self.shape[0, : family.n_shape]) if family.n_shape else family.start

    @cached_property
    def active(self) -> Tensor:
        """Which groups each model has, ``(b, K)``."""
        return torch.from_numpy(np.arange(self.layout.k) < np.array([[spec.k] for spec in self.specs]))

    @cached_property
    def free(self) -> NDArray:
        """Which entries each model estimates, ``(b, P)``."""
        return np.array([free_entries(self.layout, spec) for spec in self.specs])

    def at(self, theta: Tensor) -> "Params":
        """The same models at other values."""
        return Params(self.layout, self.specs, theta)

    def set(self, **blocks: Tensor) -> "Params":
        """A copy with some blocks replaced, by values that broadcast to the properties of the same names."""
        changed = self.at(self.theta.clone())
        for name, value in blocks.items():
            getattr(changed, name).copy_(value)
        return changed

    def as_spec(self, spec: Spec) -> "Params":
        """A copy in which every model is ``spec``. The entries that this adds are 0."""
        return self._as((spec,) * len(self), self.layout.widths)

    def but(self, **changes: Any) -> "Params":
        """A copy with these fields of every specification changed. The entries that this adds are 0."""
        if all(spec is self.spec for spec in self.specs):  # as in a batch of starts
            return self.as_spec(self.spec.but(**changes))
        return self._as(tuple(spec.but(**changes) for spec in self.specs), self.layout.widths)

    def for_data(self, data: MixtureData) -> "Params":
        """A copy for designs with other numbers of columns. The entries that this adds are 0."""
        return self._as(self.specs, data.widths)

    def with_groups(self, index: Sequence[Sequence[int]]) -> "Params":
        """Copies of one model, each with the groups that a row of ``index`` lists."""
        copies = self[[0] * len(index)].but(k=len(index[0]))
        for name, place in copies.layout.places.items():
            if place.block.by_group and place.shape[0]:
                copies.block(name).copy_(self.block(name)[0][torch.from_numpy(np.array(index))])
        return copies

    def _as(self, specs: tuple[Spec, ...], widths: Widths) -> "Params":
        layout = layout_for(widths, frozenset(specs))
        return Params(layout, specs, torch.from_numpy(self._values_in(layout)))

    def _values_in(self, layout: Layout) -> NDArray:
        padded = np.zeros((len(self), len(self.layout) + 1))
        padded[:, :-1] = self.theta.numpy()
        return padded.take(positions(self.layout, layout), axis=1)
