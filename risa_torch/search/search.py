"""The search over K, on growing subsamples so that few fits ever see all the rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risa_torch.mixture.em import WORKING
from risa_torch.mixture.problem import MixtureData, Params
from risa_torch.search.criterion import Criterion
from risa_torch.search.explore import Explorer, Fits, carry_over, one_group, screen_starts
from risa_torch.search.finish import Candidate, finish
from risa_torch.search.spread import spread_columns

SCREEN_EVENTS = 300  # events in the first subsample
GROWTH_ROWS = 80_000  # up to this size, each subsample is searched for one more group
GROWTH = 8  # each subsample has this many times the events of the last


@dataclass(frozen=True)
class Search:
    """What to search for."""

    families: Sequence[str]
    n_groups: int | None
    limit: int  # the largest K to try
    generator: torch.Generator
    tol: float
    max_iter: int
    tick: Callable[[int], object]


@dataclass(frozen=True)
class Found:
    """The search's result on all rows."""

    data: MixtureData  # with the spread covariates in v
    fits: Fits
    k: int
    spread_columns: list[int]


def search(
    data: MixtureData,
    plan: Search,
    partitions: Callable[[Params, int], dict[int, Params]],
    features: Tensor | None = None,
) -> Found:
    """Search shuffled rows for the best fit of each K up to one beyond the best.

    ``partitions`` turns the one-group fit and the largest K into the fusion path's starts, by index
    of λ. ``features`` ``(p, n)`` are the covariates on which σ may depend.
    """
    limit = plan.limit
    explorer = Explorer(plan.n_groups, limit, plan.generator)
    events = max(SCREEN_EVENTS, 12 * (len(data.z) + len(data.x)), 25 * (plan.n_groups or 0))
    first, sample = data.subsample(events), data.subsample(events := events * GROWTH)
    fits = one_group(first)
    from_path = partitions(fits[1].params, limit)
    fits = screen_starts(first, fits, [(params, index) for index, params in from_path.items()])
    fits = explorer.explore(first, fits, thorough=True)
    plan.tick(len(fits))
    if sample.n > first.n:
        fits = explorer.explore(sample, carry_over(sample, fits), thorough=False)

    columns: list[int] = []
    if features is not None:
        rows = data.subsample_rows(events)[0]
        columns = spread_columns(sample, features[:, rows], fits[explorer.choose(sample, fits)])
    if features is not None and columns:
        data = replace(data, v=torch.cat([data.v, features[columns]]))
        sample = data.subsample(events)
        widened = [(replace(f, params=f.params.with_spread(len(data.v))), WORKING) for f in fits.values()]
        fits = explorer.explore(sample, _best(_finish(sample, plan, widened)), thorough=False)

    chosen = explorer.choose(sample, fits)
    due = [(fit, name) for fit in fits.values() if fit.k <= chosen + 1 for name in plan.families]
    while True:
        finished = _finish(sample, plan, due)
        # The table must show a K beyond the winner, unless the limit is reached.
        while (chosen := explorer.choose(sample, best := _best(finished))) < limit and chosen + 1 not in best:
            start = fits.get(chosen + 1) or explorer.grown(sample, best[chosen])
            finished += _finish(sample, plan, [(start, name) for name in plan.families])
        plan.tick(len(finished))
        if sample is data:
            break
        due, fits = [(fit, fit.errors) for fit in _contenders(finished, chosen)], {}
        events *= GROWTH
        sample = data.subsample(events) if events < Criterion.of(data).informative_events else data
        if chosen < limit and sample.n <= GROWTH_ROWS:
            # A small group may first show at this size.
            due.append((explorer.grown(sample, best[chosen]), best[chosen].errors))

    [best[chosen]] = finish(data, [(best[chosen], best[chosen].errors)], tol=plan.tol, max_iter=plan.max_iter)
    return Found(data, dict(sorted(best.items())), chosen, columns)


def _finish(data: MixtureData, plan: Search, due: Sequence[tuple[Candidate, str]]) -> list[Candidate]:
    """Close enough to the optimum to compare; only the winner is finished exactly."""
    return finish(data, due, tol=max(0.02, 1e-5 * data.size), max_iter=min(plan.max_iter, 15))


def _best(candidates: Sequence[Candidate]) -> Fits:
    return {fit.k: fit for fit in sorted(candidates, key=lambda fit: fit.merit)}


def _contenders(finished: Sequence[Candidate], chosen: int) -> list[Candidate]:
    """The best fit of each K, and near the best K the families that more rows could put ahead."""
    kept = []
    for k in sorted({fit.k for fit in finished if fit.k <= chosen + 1}):
        ranked = sorted((fit for fit in finished if fit.k == k), key=lambda fit: fit.merit, reverse=True)
        rivals = ranked[1:3] if k == chosen else []
        kept += [ranked[0], *(fit for fit in rivals if fit.objective > ranked[0].objective - 6)]
    return kept
