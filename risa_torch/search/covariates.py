"""Covariates of the spread and of the cured share. A constant σ would mistake the former for groups."""

import math

import torch
from torch import Tensor

from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.likelihood import rowwise
from risa_torch.mixture.params import Params

REACH = 3.0  # standard deviations from the mean beyond which a covariate moves σ no further


def centre_and_scale(columns: Tensor) -> tuple[Tensor, Tensor]:
    """The means and standard deviations of ``(n, d)``; a constant column gets an infinite scale."""
    centre = columns.mean(0)
    scale = (columns - centre).square().mean(0).sqrt()
    return centre, torch.where(scale > 1e-13 * centre.abs(), scale, torch.inf)


def standardised(columns: Tensor) -> Tensor:
    """Covariates as they enter the cured share's logit."""
    centre, scale = centre_and_scale(columns)
    return (columns - centre) / scale


def spread_features(columns: Tensor) -> Tensor:
    """Covariates as they enter log σ."""
    return standardised(columns).clamp(-REACH, REACH)


def needed_columns(data: MixtureData, features: Tensor, fit: Params, channel: int) -> list[int]:
    """The rows of ``features`` ``(p, n)`` that a channel clearly depends on, by robust score tests.

    A row must pass log n + 2 log p + 2, which is BIC's price with an allowance for the choice among p.
    At most three are taken.
    """
    level = rowwise(data, fit).score[0, channel]
    square = level.square() * data.row_weight
    centred = features - (features @ square / square.sum())[:, None]
    statistic = ((centred @ (level * data.row_weight)).square() / (centred.square() @ square)).nan_to_num(0)
    needed = math.log(data.size) + 2 * math.log(len(features)) + 2
    values, order = (part[:3].tolist() for part in statistic.sort(descending=True))
    return sorted(j for j, value in zip(order, values, strict=True) if value > needed)
