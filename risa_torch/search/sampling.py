"""Case weights and clusters: how many independent subjects the rows are worth."""

from dataclasses import replace

import torch
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.em import screen
from risa_torch.mixture.likelihood import by_parameter, rowwise
from risa_torch.mixture.newton import maximise
from risa_torch.mixture.params import Params
from risa_torch.mixture.spec import Varying
from risa_torch.search.starts import neutral


def without_repeats(source: SurvivalData) -> tuple[SurvivalData, Tensor | None]:
    """Merge equal rows of a cluster into one with their joint weight; also return each row's new place."""
    if source.cluster is None:
        return source, None
    outcome = [
        part
        for part in (source.cluster, source.event, source.time, source.entry, source.lower, source.at_zero)
        if part is not None
    ]
    table = torch.cat([torch.stack([part.double() for part in outcome], 1), source.z, source.x, source.w], 1)
    distinct, place = table.unique(dim=0, return_inverse=True)
    rows = torch.arange(len(place), device=place.device)
    merged = source.rows(
        place.new_zeros(len(distinct)).scatter_reduce(0, place, rows, "amin", include_self=False)
    )
    weights = torch.ones_like(source.time) if source.case_weights is None else source.case_weights
    alone = int(source.cluster.max()) + 1 == len(distinct)
    total = merged.time.new_zeros(len(distinct)).index_add(0, place, weights)
    return replace(merged, case_weights=total, cluster=None if alone else merged.cluster), place


def cluster_sums(values: Tensor, cluster: Tensor | None) -> Tensor:
    """Add up the subjects on the last axis within each cluster."""
    if cluster is None:
        return values
    return values.new_zeros(*values.shape[:-1], int(cluster.max()) + 1).index_add_(-1, cluster, values)


def cluster_ranks(place: Tensor, cluster: Tensor | None) -> Tensor:
    """Each row's cluster, numbered by its earliest ``place`` ``(n,)``. Without clusters, the place itself."""
    if cluster is None:
        return place
    first = torch.full_like(place, len(place)).scatter_reduce(0, cluster, place, "amin")
    return first[cluster].unique(return_inverse=True)[1]


def design_effect(score: Tensor, columns: Tensor, weight: Tensor, cluster: Tensor | None) -> Tensor:
    """How much weights and clusters inflate the variance of Σ weight · score · column, and at least 1.

    It is pooled over the ``columns`` ``(d, n)``. The weights have a mean of 1.
    """
    parts = columns * (score * weight)
    parts = parts - parts.mean(1, keepdim=True) * weight
    independent = (columns.square() @ (score.square() * weight)).sum()
    return (cluster_sums(parts, cluster).square().sum() / independent).nan_to_num(1, 1).clamp(min=1)


def working_fit(data: MixtureData, varying: Varying) -> Params:
    """One group under the robust law that EM uses."""
    return maximise(data, screen(data, neutral(data, varying), 12).params, tol=1e-9, max_iter=20).params


def effective_weights(data: MixtureData, varying: Varying, weights: Tensor, cluster: Tensor | None) -> Tensor:
    """Rescale the weights so that the weighted likelihood can be read like that of independent subjects.

    They are divided by the mean design effect of one group's scores (Rao and Scott's first-order
    correction): tr(J₀⁻¹J)/P, for the scores' covariance J under the design and J₀ without it.
    Clustering never counts as a gain, and the events are never worth more than their number.
    """
    data = replace(data, weight=(weights := (weights / weights.mean()).to(data.z.dtype)))
    fit = working_fit(data, varying)
    scores = by_parameter(data, fit, rowwise(data, fit).score[0])
    weighted = scores * weights
    inverse = torch.linalg.pinv(weighted @ scores.T, hermitian=True)
    effects = [
        (inverse @ sums * sums).sum() / int(fit.free.sum())
        for sums in (weighted, cluster_sums(weighted, cluster))
    ]
    return weights / torch.stack([*effects, weights[data.event[0]].mean()]).max()
