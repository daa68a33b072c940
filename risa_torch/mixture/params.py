"""A batch of parameter values, read and written by the names of their blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from risa_torch.mixture.blocks import Form, Sizes
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.laws import ErrorLaw
from risa_torch.mixture.layout import Layout, free_entries, layout_of, positions


def like(values: NDArray, other: Tensor) -> Tensor:
    """A table on the device of ``other``, and with its dtype if it holds real numbers."""
    table = torch.from_numpy(values)
    if other.is_cpu and other.dtype == torch.float64:
        return table
    return table.to(other) if table.is_floating_point() else table.to(other.device)


@dataclass(frozen=True)
class Params:
    """θ ``(b, P)`` for b models. Entries that a model does not use, such as further groups, are idle."""

    layout: Layout
    forms: tuple[Form, ...]
    theta: Tensor

    @classmethod
    def zeros(cls, data: MixtureData, forms: Sequence[Form]) -> "Params":
        sizes = Sizes(len(data.z), len(data.x), len(data.v), len(data.w))
        layout = _layout_for(sizes, forms)
        return cls(layout, tuple(forms), data.z.new_zeros(len(forms), len(layout)))

    def __len__(self) -> int:
        return len(self.forms)

    def __getitem__(self, index: slice | list[int]) -> "Params":
        forms = self.forms[index] if isinstance(index, slice) else tuple(self.forms[j] for j in index)
        return Params(self.layout, forms, self.theta[index])

    def single(self, j: int) -> "Params":
        """A copy of one problem, with just the room that it needs."""
        layout = _layout_for(self.layout.sizes, forms := self.forms[j : j + 1])
        return Params(
            layout, forms, self.theta[j].take(like(positions(self.layout, layout)[None], self.theta))
        )

    def block(self, name: str) -> Tensor:
        """A view of one block, ``(b, channels, rows of its design)``."""
        return self.theta[:, self.layout.where[name]].view(len(self.forms), *self.layout.shapes[name])

    @property
    def rho(self) -> Tensor:
        """``(b, K, q)``."""
        return self.block("rho")

    @property
    def beta(self) -> Tensor:
        """``(b, p)``."""
        return self.theta[:, self.layout.where["beta"]]

    @property
    def spread(self) -> Tensor:
        """``(b, c)``."""
        return self.theta[:, self.layout.where["spread"]]

    @property
    def gate(self) -> Tensor:
        """``(b, K, m)``."""
        return self.block("gate")

    @property
    def law(self) -> ErrorLaw:
        """The first problem's error law."""
        family = self.forms[0].family
        return family.at(self.block("shape")[0, : family.n_shape, 0])

    @cached_property
    def active(self) -> Tensor:
        """Which groups each model has, ``(b, K)``."""
        return like(np.arange(self.layout.sizes.k) < np.array([[form.k] for form in self.forms]), self.theta)

    @cached_property
    def free(self) -> NDArray:
        """Which entries each model estimates, ``(b, P)``."""
        return np.array([free_entries(self.layout, form) for form in self.forms])

    def at(self, theta: Tensor) -> "Params":
        """The same models at other values."""
        return Params(self.layout, self.forms, theta)

    def set(self, **blocks: Tensor) -> "Params":
        """A copy with the named blocks replaced by values that broadcast to them."""
        changed = self.at(self.theta.clone())
        for name, value in blocks.items():
            (
                changed.block(name) if name in ("rho", "gate") else changed.theta[:, self.layout.where[name]]
            ).copy_(value)
        return changed

    def with_form(self, **changes: Any) -> "Params":
        """A copy in which every model has these ``Form`` fields, and just the room that they need."""
        forms = tuple(form._replace(**changes) for form in self.forms)
        return Params(self.layout, forms, self.theta)._in(_layout_for(self.layout.sizes, forms))

    def cleared(self) -> "Params":
        """A copy with 0 for the slopes of log σ and of the cure logit that its models leave out."""
        fresh, free = self.at(self.theta.clone()), self.at(like(self.free, self.theta))
        for name in ("spread", "cure"):
            fresh.block(name)[:, :, 1:] *= free.block(name)[:, :, 1:]
        return fresh

    def widened(self, **designs: int) -> "Params":
        """A copy for designs with other numbers of rows. New entries are 0."""
        return self._in(layout_of(self.layout.sizes._replace(**designs)))  # type: ignore[arg-type]

    def _in(self, layout: Layout) -> "Params":
        if layout is self.layout:
            return self.at(self.theta.clone())
        return Params(
            layout, self.forms, pad(self.theta, (0, 1))[:, like(positions(self.layout, layout), self.theta)]
        )

    @staticmethod
    def join(parts: Sequence["Params"]) -> "Params":
        """One batch, with room for all of its models."""
        forms = tuple(form for part in parts for form in part.forms)
        layout = _layout_for(parts[0].layout.sizes, forms)
        return Params(
            layout, forms, torch.cat([(p if p.layout is layout else p._in(layout)).theta for p in parts])
        )


def _layout_for(sizes: Sizes, forms: Sequence[Form]) -> Layout:
    return _smallest(sizes, frozenset(forms))


@lru_cache(maxsize=1024)
def _smallest(sizes: Sizes, distinct: frozenset[Form]) -> Layout:
    return layout_of(
        sizes._replace(
            u=max(max(form.cure, default=-1) for form in distinct) + 1,
            k=max(form.k for form in distinct),
            j=max(form.family.n_shape for form in distinct),
            own_spread=any(form.own_spread for form in distinct),
        )
    )
