"""Each estimator gives the other its starts: the fusion path's partitions, and the mixture's."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.fusion.adaptive import in_robust_units, start_grid
from risa_torch.fusion.admm import Tick
from risa_torch.fusion.mbic import FusionSettings, Partitions
from risa_torch.fusion.path import FusionPath, solve_paths
from risa_torch.fusion.problem import FusionData
from risa_torch.fusion.start import clustered_start
from risa_torch.mixture.likelihood import rowwise
from risa_torch.search.plan import Option, Plan
from risa_torch.search.planning import SearchSettings, planned
from risa_torch.search.prepare import Prepared
from risa_torch.search.ranking import CLEARLY
from risa_torch.search.reference import nearest_to_zero
from risa_torch.search.search import Found, search
from risa_torch.search.starts import partition_starts
from risa_torch.search.user_units import path_in_user_units

PATH_EVENTS = 120  # the path only proposes starts, so it runs on a subsample with about this many events
PATH_ITERATIONS = 48  # and stops after this many iterations


class Searched(NamedTuple):
    prepared: Prepared
    found: Found
    path: FusionPath  # in the user's units


def search_from_path(
    source: SurvivalData, prepared: Prepared, plan: Plan, weights: Tensor, settings: SearchSettings
) -> Searched:
    """The groups coincide at the reference value of z. Where 0 may mean no exposure, that is tried too."""

    def searched(prepared: Prepared, plan: Plan) -> Searched:
        path, counted = _path(prepared, weights, settings, plan.tick)
        found = search(prepared.data, plan, lambda one, most: partition_starts(one, path, counted, most))
        return Searched(prepared, found, path_in_user_units(prepared, path))

    usual = searched(prepared, plan)
    if plan.limit == 1 or not prepared.origin.any():
        return usual
    zero = nearest_to_zero(prepared.source.z).cpu() * (prepared.origin != 0)
    if torch.equal(zero, prepared.origin):
        return usual
    other = (second := searched(*planned(source, settings, plan.tick, zero))).found.fit
    is_better = other.spec.effects_differ and other.criterion < usual.found.fit.criterion - CLEARLY
    return second if is_better else usual


def _path(
    prepared: Prepared, weights: Tensor, settings: FusionSettings, tick: Tick
) -> tuple[FusionPath, Tensor]:
    """The path in the mixture's units, and which of its rows are informative events."""
    data, loss = prepared.data, settings.loss
    index, stands_for = data.subsample_rows(max(PATH_EVENTS, 6 * (len(data.z) + len(data.x))))
    data, rows = data.sampled(index, stands_for), prepared.order[index]
    y = prepared.standardised(prepared.source.time[rows].log(), index)
    weights = weights[rows] * data.row_weight / data.row_weight.mean()
    problem = FusionData.from_columns(data.z.T, data.x.T, y, weights.to(settings.dtype))
    problem, unit = in_robust_units(replace(problem, jitter=1e-4))
    start, most = clustered_start(problem, loss), min(settings.max_iter, PATH_ITERATIONS)
    grid = start_grid(start[0]) if settings.lambdas is None else settings.lambdas
    [path] = solve_paths(
        problem, start, grid, loss, settings.penalty, tol=settings.tol, max_iter=most, tick=tick
    )
    return replace(path, alpha=path.alpha * unit, beta=path.beta * unit), data.event[0] & data.informative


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
