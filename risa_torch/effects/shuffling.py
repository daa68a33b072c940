"""Random orders that depend on neither the rows' order nor the clusters' labels."""

from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.data.standardize import canonical_order, standardised
from risa_torch.data.survival import SurvivalData
from risa_torch.effects.strata import Units
from risa_torch.inference.shapes import Shapes
from risa_torch.search.sampling import cluster_ranks
from risa_torch.search.stepwise import independent

FOLDS = 5


def random_order(data: SurvivalData, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """A permutation of the rows, and in that order a random number from 0 up for each subject or cluster."""
    columns = torch.cat([data.z, data.x, data.w, data.time.log()[:, None], data.event[:, None]], 1)
    order = canonical_order(standardised(columns))
    order = order[torch.randperm(len(order), generator=generator, device="cpu").to(order.device)]
    place = torch.arange(len(order), device=order.device)
    return order, cluster_ranks(place, None if data.cluster is None else data.cluster[order])


@dataclass(frozen=True)
class Shuffled:
    """The subjects in random order, as the working models learn from them."""

    order: Tensor  # (n,): each subject's place in the data
    unit: Tensor  # (n,): a random number from 0 up for each subject, or each cluster
    columns: list[int]  # the covariates that are not redundant
    shapes: Shapes | None  # of those; None if there are none
    weight: Tensor  # (n,), with a mean of 1
    cluster: Tensor | None
    strata: Units | None

    @classmethod
    def of(cls, data: SurvivalData, covariates: Tensor, generator: torch.Generator) -> "Shuffled":
        (order, unit), kept = random_order(data, generator), independent(standardised(covariates).T)
        shapes = Shapes.of(covariates[:, kept].index_select(0, order)) if kept else None
        weight, cluster = data.row_weight[order], None if data.cluster is None else data.cluster[order]
        strata = None if data.strata is None else Units(data.strata[order], cluster)
        return cls(order, unit, kept, shapes, weight / weight.mean(), cluster, strata)
