"""Where each block lies in θ. No other module knows a position.

A *channel* is one row of a block: its entries times the block's design give one number for each subject,
which adds to a linear predictor. The likelihood is differentiated in the channels first, and then in θ.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from risa_torch.mixture.blocks import Block
from risa_torch.mixture.definition import NEVER
from risa_torch.mixture.spec import Spec
from risa_torch.ops.codes import ALL_GROUPS, SHAPE

Widths = tuple[tuple[Block, int], ...]
"""Each block, with the number of columns in its design."""


class Place(NamedTuple):
    """One block's part of θ: a matrix with a row for each channel."""

    block: Block
    entries: slice
    channels: slice
    columns: tuple[int, ...]  # of the block's design

    @property
    def shape(self) -> tuple[int, int]:
        return self.channels.stop - self.channels.start, len(self.columns)

    def of(self, values: NDArray) -> NDArray:
        """A view of this part of ``(P,)``."""
        return values[self.entries].reshape(self.shape)


@dataclass(frozen=True, eq=False)
class Layout:
    """The P entries and C channels that the models of a batch share. Each model uses some of them."""

    widths: Widths
    places: dict[str, Place]
    channel: NDArray  # (P,): the channel that an entry adds to
    column: NDArray  # (P,): the row of ``MixtureData.design(layout)`` that it multiplies
    predictor: NDArray  # (C,): what a channel adds to
    group: NDArray  # (C,): in which group

    def __len__(self) -> int:
        return len(self.channel)

    @property
    def k(self) -> int:
        """The most groups that a model can have."""
        return self.places["rho"].shape[0]

    @functools.cached_property
    def filled(self) -> dict[str, Place]:
        """The places that have entries. Most have none."""
        return {name: place for name, place in self.places.items() if all(place.shape)}


@functools.lru_cache(maxsize=4096)
def layout_for(widths: Widths, specs: frozenset[Spec]) -> Layout:
    """The smallest layout that holds these models."""
    k, counts = max(spec.k for spec in specs), (max(map(block.n_rows, specs)) for block, _ in widths)
    rows = tuple(
        k if block.by_group and count else count for (block, _), count in zip(widths, counts, strict=True)
    )
    used = tuple(
        tuple(sorted({j for spec in specs for j in block.used(spec, width)})) for block, width in widths
    )
    return _layout(widths, rows, used)


@functools.lru_cache(maxsize=1024)
def _layout(widths: Widths, rows: tuple[int, ...], used: tuple[tuple[int, ...], ...]) -> Layout:
    places, first_column = {}, 0
    channel: list[int] = []
    column: list[int] = []
    predictor: list[int] = []
    group: list[int] = []
    for (block, _), count, columns in zip(widths, rows, used, strict=True):
        entries = slice(len(channel), len(channel) + count * len(columns))
        places[block.name] = Place(block, entries, slice(len(group), len(group) + count), columns)
        for row in range(count):
            channel += [len(group)] * len(columns)
            column += range(first_column, first_column + len(columns))
            predictor.append(SHAPE + row if block.predictor == SHAPE else block.predictor)
            group.append(row if block.by_group else ALL_GROUPS)
        first_column += len(columns)
    return Layout(widths, places, *(np.array(t, dtype=np.int64) for t in (channel, column, predictor, group)))


@functools.lru_cache(maxsize=4096)
def free_entries(layout: Layout, spec: Spec) -> NDArray:
    """Which entries of θ a model estimates, ``(P,)``."""
    mask = np.zeros(len(layout), dtype=bool)
    for block, width in layout.widths:
        if block.in_model(spec) and block.name not in spec.held:
            place, used = layout.places[block.name], set(block.used(spec, width))
            place.of(mask)[block.free_rows(spec)] = [column in used for column in place.columns]
    return mask


def prior_precision(layout: Layout, spec: Spec) -> NDArray:
    """The precision of the normal part of a model's prior, ``(P, P)``."""
    matrix = np.zeros((len(layout), len(layout)))
    for name, place in layout.filled.items():
        if place.block.in_model(spec) and name not in spec.held:
            matrix[place.entries, place.entries] = _precision(
                place.block, spec, place.shape[0], place.columns
            )
    return matrix


@functools.lru_cache(maxsize=4096)
def _precision(block: Block, spec: Spec, rows: int, columns: tuple[int, ...]) -> NDArray | float:
    return block.precision(spec, rows, columns)


def absent_components(layout: Layout, spec: Spec) -> NDArray:
    """What to add to θ, ``(P,)``, so that the groups and the cure that a model lacks have probability 0."""
    offset = np.zeros(len(layout))
    layout.places["gate"].of(offset)[spec.k :, 0] = NEVER
    layout.places["cure"].of(offset)[:, :1] = 0 if spec.cure else NEVER
    return offset


@functools.lru_cache(maxsize=4096)
def positions(old: Layout, new: Layout) -> NDArray:
    """For each entry of ``new``, its position in ``old``, or ``len(old)`` if it has none."""
    found = np.full(len(new), len(old))
    for name in new.filled.keys() & old.filled.keys():
        place, source = new.places[name], old.places[name]
        rank = {column: j for j, column in enumerate(source.columns)}
        shared = [j for j, column in enumerate(place.columns) if column in rank]
        known = source.of(np.arange(len(old)))[: place.shape[0], [rank[place.columns[j]] for j in shared]]
        place.of(found)[: len(known), shared] = known
    return found
