"""The paper's model as a mixture, whose partitions give the fusion estimator its starts."""

import math
from dataclasses import replace

import torch

from risa_torch.data.survival import SurvivalData
from risa_torch.fusion.admm import Tick
from risa_torch.fusion.mbic import Partitions
from risa_torch.mixture.families import AUTO
from risa_torch.mixture.likelihood import rowwise
from risa_torch.search.plan import Option
from risa_torch.search.planning import SearchSettings, planned, search_at_either_origin
from risa_torch.search.prepare import Prepared
from risa_torch.search.search import Found, search


def for_the_papers_model(settings: SearchSettings) -> SearchSettings:
    """Constant time ratios in every column of z, no cure, and one spread for all groups."""
    never = Option.NEVER
    settings = replace(settings, families=tuple(AUTO), scales=("times",))
    return replace(settings, cure=never, own_spread=never, over_time=never, rivals=False)


def search_papers_model(source: SurvivalData, settings: SearchSettings, tick: Tick) -> tuple[Prepared, Found]:
    """On raw scales the groups coincide at z = 0, as in the paper."""
    settings = for_the_papers_model(settings)
    if settings.standardize:
        return search_at_either_origin(source, *planned(source, settings, tick), settings)
    prepared, plan = planned(source, settings, tick, origin=torch.zeros_like(source.z[0]))
    return prepared, search(prepared.data, plan)


def partitions_of(prepared: Prepared, found: Found) -> Partitions:
    """Those finer than the mixture's choice are left out: they fit noise, which the modified BIC rewards."""
    chosen, by_size = found.fit.k, found.ranking.by_size
    fits = [*(fit.params for k, fit in by_size.items() if k < chosen), found.fit.params]
    labels = torch.stack([rowwise(found.sample.data, fit).membership[0].argmax(0) for fit in fits])
    law, sigma = fits[-1].law, prepared.scaling.scale * math.exp(fits[-1].log_sigma[0])
    scale = sigma * (law.quantile(0.75) - law.quantile(0.25)) / 1.349  # a normal law's interquartile range
    return Partitions(labels[:, prepared.order.argsort()], scale, chosen, chosen < max(by_size))
