"""Many random splits into folds. In each, a marker learnt on the other folds sorts each fold's subjects."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.inference.modifiers import log_bayes_factor
from risa_torch.mixture.marker import Ranks, Terms

QUARTERS = 4
_MARKERS = 500  # in all: the repeats times the folds
_UNITS = 2048  # more subjects or clusters are pooled at random into this many, which the splits keep whole
_ROWS = 2048  # whose terms are held at once


@dataclass(frozen=True)
class Splits:
    """B markers, each learnt without one fold of one split. The subjects are in random order."""

    folds: int
    unit: Tensor  # (n,)
    trains: Tensor  # (B, U) bool
    higher: Tensor  # (B, n) bool: whether a marker puts a subject above the mean
    quarter: Tensor  # (B, n): which quarter it puts it in

    @classmethod
    def of(
        cls, gains: Tensor, w: Tensor, weight: Tensor, unit: Tensor, folds: int, generator: torch.Generator
    ) -> "Splits":
        """Learn where the ``gains`` ``(n,)``, whose mean is 0, are high. ``unit`` numbers the clusters."""
        unit = unit % _UNITS
        count = int(unit.max()) + 1
        folds = min(folds, count)
        draws = torch.rand(max(_MARKERS // folds, 2), count, generator=generator, device="cpu")
        fold = (draws.argsort(1) % folds).to(unit.device)
        trains = (fold[:, None] != torch.arange(folds, device=unit.device)[:, None]).flatten(0, 1)
        ranks, (terms, prior) = Ranks.of(w)(w).float(), Terms.among(w.shape[1], w.float())
        weight = (weight / weight.mean()).float()
        sums = [terms(part) @ own for part, own in in_step(ranks, weight)]
        centre = torch.stack(sums, 1).sum(1, keepdim=True) / len(weight)

        def values() -> Iterator[Tensor]:
            return (terms(part) - centre for part in ranks.split(_ROWS, 1))

        slopes = _posterior_slopes(
            values(), prior, (gains / gains.std()).nan_to_num(0).float(), weight, unit, trains
        )
        higher, quarter, cuts = [], [], None
        for part in values():
            markers = slopes @ part
            if cuts is None:
                places = [markers.shape[1] * k // QUARTERS for k in range(1, QUARTERS)]
                cuts = markers.sort(1).values[:, places]
            higher.append(markers > 0)
            quarter.append(torch.searchsorted(cuts, markers).to(torch.uint8))
        return cls(folds, unit, trains, torch.cat(higher, 1), torch.cat(quarter, 1))


def in_step(*tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """A part of the subjects at a time, from tensors that have them on their last axis."""
    return zip(*(values.split(_ROWS, -1) for values in tensors), strict=True)


def _posterior_slopes(
    values: Iterator[Tensor], prior: Tensor, gains: Tensor, weight: Tensor, unit: Tensor, trains: Tensor
) -> Tensor:
    """Each marker's weights on the terms, ``(B, T)``: a term's slope times its posterior probability.

    These are the terms and the prior of the test of modifiers. ``values`` gives them a part of the rows at a
    time.
    """
    products, squares = gains.new_zeros(2, len(prior), trains.shape[1])
    for part, (own, weights, units) in zip(values, in_step(gains, weight, unit), strict=True):
        products.index_add_(1, units, part * (own * weights))
        squares.index_add_(1, units, part.square() * weights)
    total, observed, spread = (trains.float() @ sums.T for sums in (products, products.square(), squares))
    # The observed variance is too small where none of a term's subjects failed.
    statistic = total * torch.maximum(observed, spread).clamp(min=1e-6).rsqrt()
    return (log_bayes_factor(statistic) + prior.log()).softmax(1) * total / spread.clamp(min=1e-6)
