"""Errors whose spread depends on covariates, which a constant σ would mistake for groups."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from risa_torch.mixture.families import get_family
from risa_torch.mixture.likelihood import posterior, subject_scores
from risa_torch.mixture.problem import MixtureData
from risa_torch.search.criterion import Criterion
from risa_torch.search.finish import Candidate, finish

REACH = 3.0  # standard deviations from the mean beyond which a covariate moves σ no further


def centre_and_scale(columns: Tensor) -> tuple[Tensor, Tensor]:
    """The means and standard deviations of ``(n, d)``; a constant column gets an infinite scale."""
    centre = columns.mean(0)
    scale = (columns - centre).square().mean(0).sqrt()
    return centre, torch.where(scale > 1e-13 * centre.abs(), scale, torch.inf)


def spread_features(columns: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
    """Covariates as they enter log σ."""
    return ((columns - centre) / scale).clamp(-REACH, REACH)


def spread_columns(data: MixtureData, features: Tensor, fit: Candidate) -> list[int]:
    """The rows of ``features`` ``(p, n)`` that σ clearly depends on, by robust score tests.

    A row must pass log n + 2 log p + 2, which is BIC's price with an allowance for the choice among p.
    """
    scores = subject_scores(data, posterior(data, fit.params, [get_family(fit.errors)]))[0]
    level = scores[sum(fit.params.sizes[:2])] * data.row_weight
    products = (features - (features @ level.square() / level.square().sum())[:, None]) * level
    statistic = (products.sum(1).square() / products.square().sum(1)).nan_to_num(0)
    needed = math.log(data.size) + 2 * math.log(len(features)) + 2
    return sorted(j for j in statistic.argsort(descending=True)[:3].tolist() if statistic[j] > needed)


def spread_rival(data: MixtureData, features: Tensor, one: Candidate, names: list[str]) -> float:
    """The criterion of the best one-group model whose σ also depends on ``features`` of z, ``(c, n)``."""
    data = replace(data, v=torch.cat([data.v, features]))
    start = replace(one, params=one.params.with_spread(len(data.v)))
    fits = finish(data, [(start, name) for name in names], tol=0.05, max_iter=12)
    return Criterion.of(data).value(max(fit.log_likelihood for fit in fits), 1)
