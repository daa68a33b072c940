"""Where each block lies in θ. No other module knows a position."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from risa_torch.mixture.blocks import BLOCKS, Block, Form, Sizes
from risa_torch.mixture.data import DESIGNS


@dataclass(frozen=True, eq=False)
class Layout:
    """The tables of θ's P entries, for given sizes."""

    sizes: Sizes
    shapes: dict[str, tuple[int, int]]
    where: dict[str, slice]
    channel: NDArray  # (P,): the channel that an entry adds to
    row: NDArray  # (P,): the row of ``MixtureData.design`` that it multiplies
    group: NDArray  # (P,): its group, or K for a common entry
    in_time_units: NDArray  # (P,) bool
    stiffness: NDArray  # (P,)
    least: NDArray  # (P,)

    def __len__(self) -> int:
        return len(self.channel)

    def part(self, values: NDArray, block: Block) -> NDArray:
        """A view of one block of ``(P,)``, as a matrix."""
        return values[self.where[block.name]].reshape(self.shapes[block.name])


@functools.lru_cache(maxsize=512)
def layout_of(sizes: Sizes) -> Layout:
    shapes = {block.name: block.shape(sizes) for block in BLOCKS}
    ends = np.cumsum([0, *(rows * columns for rows, columns in shapes.values())]).tolist()
    where = {name: slice(*ends[i : i + 2]) for i, name in enumerate(shapes)}
    tables = (np.zeros(ends[-1], dtype=kind) for kind in (np.int64, np.int64, np.int64, bool, float))
    layout = Layout(sizes, shapes, where, *tables, np.full(ends[-1], -np.inf))  # type: ignore[call-arg]
    first_row = dict(zip(DESIGNS, np.cumsum([0, *(getattr(sizes, name) for name in DESIGNS)]), strict=False))
    for block in BLOCKS:
        rows, columns = np.indices(shapes[block.name])
        layout.part(layout.channel, block)[:] = block.channels(sizes).start + rows
        layout.part(layout.row, block)[:] = first_row[block.design or "v"] + columns
        layout.part(layout.group, block)[:] = rows if block.by_group else sizes.k
        layout.part(layout.in_time_units, block)[:] = block.in_time_units
        layout.part(layout.stiffness, block)[:] = block.stiffness
        block.least(layout.part(layout.least, block))
    return layout


@functools.lru_cache(maxsize=2048)
def free_entries(layout: Layout, form: Form) -> NDArray:
    """Which entries of θ a model estimates, ``(P,)``."""
    mask = np.zeros(len(layout), dtype=bool)
    for block in BLOCKS:
        if block.name not in form.held:
            block.free(layout.part(mask, block), form)
    return mask


@functools.lru_cache(maxsize=512)
def prior_precision(layout: Layout, form: Form) -> NDArray:
    """The precision of the normal part of a model's prior, ``(P, P)``."""
    matrix = np.zeros((len(layout), len(layout)))
    for block in BLOCKS:
        where = layout.where[block.name]
        if where.stop > where.start and block.name not in form.held:
            matrix[where, where] = block.precision(layout.shapes[block.name], form)
    return matrix


@functools.lru_cache(maxsize=2048)
def positions(old: Layout, new: Layout) -> NDArray:
    """For each entry of ``new``, its position in ``old``, or ``len(old)`` if it has none."""
    found, known = np.full(len(new), len(old)), np.arange(len(old))
    for block in BLOCKS:
        shared = tuple(
            slice(min(pair)) for pair in zip(old.shapes[block.name], new.shapes[block.name], strict=True)
        )
        new.part(found, block)[shared] = old.part(known, block)[shared]
    return found
