"""A bootstrap likelihood-ratio test of one group against two."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.fusion.censoring import censoring_weights
from risa_torch.mixture.em import WORKING, screen
from risa_torch.mixture.families import Family, get_family
from risa_torch.mixture.likelihood import residuals
from risa_torch.mixture.newton import maximise
from risa_torch.mixture.prior import PSEUDO_COUNT
from risa_torch.mixture.problem import MixtureData, Params
from risa_torch.search import starts
from risa_torch.search.finish import convert
from risa_torch.search.prepare import Prepared

_ROWS_AT_ONCE = 50_000  # draws × subjects


@dataclass(frozen=True)
class HomogeneityTest:
    """A small ``p_value`` speaks against one group with errors from the fitted family."""

    statistic: float  # twice the gain in penalised log-likelihood from a second group
    p_value: float
    errors: str  # the family of the one-group fit from which the data were redrawn
    null_statistics: Tensor  # (n_bootstrap,)


def bootstrap_homogeneity(
    prepared: Prepared,
    data: MixtureData,
    families: Sequence[str],
    n_bootstrap: int,
    generator: torch.Generator,
    tick: Callable[[int], object],
) -> HomogeneityTest:
    """Redraw the failure times from the one-group fit, and repeat the whole comparison on each draw."""
    [statistic], null, [choice] = _compare(data, families)
    r, log_sigma = residuals(data, null)
    sigma = log_sigma[0, 0].exp()
    location = data.y[0, 0] - sigma * r[0, 0]
    event, time = (value[prepared.order] for value in (prepared.source.event, prepared.source.time))
    at_once, drawn = max(1, _ROWS_AT_ONCE // data.n), []
    for first in range(0, n_bootstrap, at_once):
        count = min(at_once, n_bootstrap - first)
        uniform = torch.rand(2, count, data.n, generator=generator, dtype=torch.float64, device="cpu")
        uniform = uniform.to(time.device)
        y = location + sigma * inverse_survival(get_family(families[choice]), uniform[0])
        failure = (prepared.offset + prepared.scaling.scale * y).clamp(-700, 700).exp()
        limit = censoring_times(event, time, uniform[1])
        observed = failure <= limit
        if unit := prepared.resolution:
            shortest = time[event].min()  # fixes the grid's phase: times need not be whole units
            phase = shortest - (shortest / unit - 0.25).ceil().clamp(min=1) * unit
            failure = ((failure - phase) / unit).round().clamp(min=1) * unit + phase
        outcomes = prepared.with_outcomes(data, observed, torch.where(observed, failure, limit))
        drawn.append(_compare(outcomes, families)[0])
        tick(count)
    null_statistics = torch.cat(drawn)
    p_value = (1 + int((~(null_statistics < statistic)).sum())) / (1 + n_bootstrap)
    return HomogeneityTest(float(statistic), p_value, families[choice], null_statistics)


def inverse_survival(family: Family, uniform: Tensor) -> Tensor:
    """The r with S(r) = ``uniform``, read from a fine table."""
    grid = torch.linspace(-12, 12, 24_001, dtype=uniform.dtype, device=uniform.device).sinh()
    hazard, target = -family.log_survival(grid), -uniform.log()
    above = torch.searchsorted(hazard, target.contiguous()).clamp(1, len(grid) - 1)
    share = ((target - hazard[above - 1]) / (hazard[above] - hazard[above - 1])).nan_to_num(0).clamp(0, 1)
    return torch.lerp(grid[above - 1], grid[above], share)


def censoring_times(event: Tensor, time: Tensor, uniform: Tensor) -> Tensor:
    """Censoring times ``(b, n)`` that keep the observed pattern.

    A censored subject keeps its own. A subject with an event draws one from the censoring curve Ĝ
    beyond its own time, and is never censored if the draw passes the curve's end.
    """
    if event.all():
        return torch.full_like(uniform, torch.inf)
    limits = time[~event].sort().values
    weights = censoring_weights(event, time)  # 1/Ĝ(T−) for an event
    later_events = event.sum() - torch.searchsorted(time[event].sort().values, limits, right=True)
    at_risk = later_events + torch.arange(len(limits), 0, -1, dtype=time.dtype, device=time.device)
    curve = (1 - 1 / at_risk).cumprod(0)
    reached = torch.searchsorted(-curve, -uniform / weights.clamp(min=1))
    return torch.where(event, torch.cat([limits, limits.new_tensor([torch.inf])])[reached], time)


def _compare(data: MixtureData, families: Sequence[str]) -> tuple[Tensor, Params, Tensor]:
    """For each outcome: the statistic, the best one-group fit, and the index of its family."""
    b, each = len(data.y), torch.arange(len(data.y), device=data.y.device)
    working = screen(data, starts.neutral(data), 8).params
    trials = Params.join([convert(data, working, WORKING, name) for name in families])
    owner, laws = each.repeat(len(families)), [get_family(name) for name in families for _ in range(b)]
    one = maximise(data.problems(owner), trials, laws, tol=0.005, max_iter=20, rivals=owner)
    null_objective, choice = one.point.objective.view(-1, b).max(0)

    axis = starts.variation(data, working)[:, 0, :, -1]
    halves = []
    for offsets, shares in (((-0.8, 0.8), (0.5, 0.5)), ((-0.3, 2), (0.87, 0.13)), ((0.3, -2), (0.87, 0.13))):
        rho = working.rho + axis.new_tensor(offsets)[:, None] * axis[:, None]
        halves.append(starts.with_groups(working, rho, axis.new_tensor(shares), shrink=0.75))
    screened = screen(data.problems(each.repeat(len(halves))), Params.join(halves), 8)
    pair = screened.params[screened.objective.view(-1, b).argmax(0) * b + each]

    objective = torch.full_like(null_objective, -torch.inf)
    for index in choice.unique().tolist():
        rows, name = (choice == index).nonzero()[:, 0], families[index]
        start = convert(part := data.problems(rows), pair[rows], WORKING, name)
        two = maximise(part, start, [get_family(name)] * len(rows), tol=0.01, max_iter=10)
        objective[rows] = two.point.objective
    # Two equal groups reproduce one group at a cost of 2 log ½ in the prior.
    statistic = 2 * (objective - null_objective + 2 * PSEUDO_COUNT * math.log(2)).clamp(min=0)
    return statistic, one.params[choice * b + each], choice
