"""The mixture's partitions, from which the fusion estimator starts."""

import math
from dataclasses import replace

import torch

from risa_torch.data.survival import SurvivalData
from risa_torch.fusion.mbic import Partitions
from risa_torch.mixture.likelihood import rowwise
from risa_torch.search.plan import Option
from risa_torch.search.planning import SearchSettings, planned
from risa_torch.search.search import search


def mixture_partitions(source: SurvivalData, settings: SearchSettings) -> Partitions:
    """Under the named families, with no cure and one spread.

    Partitions finer than the mixture's choice are left out: they fit noise, which the modified BIC rewards.
    """
    never = Option.NEVER
    plain = replace(settings, cure=never, own_spread=never, over_time=never, rivals=False)
    prepared, plan = planned(source, plain, origin=torch.zeros_like(source.z[0]))  # as in the paper's model
    found = search(prepared.data, replace(plan, flexible=never, flexible_rival=False))
    chosen, by_size = found.fit.k, found.ranking.by_size
    fits = [fit.params for k, fit in by_size.items() if k <= chosen]
    labels = torch.stack([rowwise(found.sample.data, fit).membership[0].argmax(0) for fit in fits])
    law, sigma = fits[-1].law, prepared.scaling.scale * math.exp(fits[-1].log_sigma[0])
    scale = sigma * (law.quantile(0.75) - law.quantile(0.25)) / 1.349  # a normal law's interquartile range
    return Partitions(labels[:, prepared.order.argsort()], scale, chosen if chosen < max(by_size) else None)
