"""Random orders that depend on neither the rows' order nor the clusters' labels."""

import torch
from torch import Tensor

from risa_torch.data.standardize import canonical_order, standardised
from risa_torch.data.survival import SurvivalData
from risa_torch.search.sampling import cluster_ranks


def random_order(data: SurvivalData, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """A permutation of the rows, and in that order a random number from 0 up for each subject or cluster."""
    columns = torch.cat([data.z, data.x, data.w, data.time.log()[:, None], data.event[:, None]], 1)
    order = canonical_order(standardised(columns))
    order = order[torch.randperm(len(order), generator=generator, device="cpu").to(order.device)]
    place = torch.arange(len(order), device=order.device)
    return order, cluster_ranks(place, None if data.cluster is None else data.cluster[order])
