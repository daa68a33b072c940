"""The search over K: screen starts, improve the best by moves, and finish them under each family."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from risa_torch.mixture import starts
from risa_torch.mixture.criterion import Criterion
from risa_torch.mixture.em import WORKING, Screened, screen
from risa_torch.mixture.finish import Candidate, convert, finish
from risa_torch.mixture.problem import MixtureData, Params
from risa_torch.mixture.spread import spread_columns

SCREEN_EVENTS = 300  # events in the first subsample; each later one has eight times as many
RANDOM_STARTS = 6  # for each K
LOOK_AHEAD = 2  # values of K tried beyond the best

Fits = dict[int, Candidate]
"""The best fit found for each K."""


@dataclass(frozen=True)
class Search:
    """What to search for."""

    families: Sequence[str]
    n_groups: int | None
    max_groups: int
    generator: torch.Generator
    tol: float = 1e-9
    max_iter: int = 200
    tick: Callable[[int], object] = field(default=lambda count: None)

    def limit(self, data: MixtureData) -> int:
        return self.n_groups or min(self.max_groups, Criterion.of(data).most_groups())

    def choose(self, data: MixtureData, fits: Fits) -> int:
        """The fixed K, or the admissible K with the least criterion."""
        criterion = Criterion.of(data)
        values = {k: criterion.value(fit.log_likelihood, k) for k, fit in fits.items() if fit.admissible}
        return self.n_groups or min(values, key=values.__getitem__)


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
    """Fit on growing subsamples of shuffled rows, so that few fits ever see them all.

    ``partitions`` turns the one-group fit and the largest K into the fusion path's starts, by index
    of λ. ``features`` ``(p, n)`` are the covariates on which σ may depend.
    """
    events = max(SCREEN_EVENTS, 12 * (len(data.z) + len(data.x)), 25 * (plan.n_groups or 0))
    sample = data.subsample(events)
    one = _keep_best(sample, {}, screen(sample, starts.neutral(sample), 12), [None])
    fits = _screen(sample, one, partitions(one[1].params, plan.limit(sample)))
    columns: list[int] = []
    ranked: list[Candidate] = []
    for level in range(64):
        sample = data.subsample(events * 8**level) if level < 2 or events * 8**level * 8 < data.n else data
        if level < 2:
            if level:
                fits = _rescreen(sample, fits)
            fits = _explore(sample, plan, fits, thorough=level == 0)
        if level < 2 and features is not None and not columns:
            index = data.subsample_rows(events * 8**level)[0]
            if columns := spread_columns(sample, features[:, index], fits[plan.choose(sample, fits)]):
                data = replace(data, v=torch.cat([data.v, features[columns]]))
                sample = data.subsample(events * 8**level)
                widened = [
                    (replace(f, params=f.params.with_spread(len(data.v))), WORKING) for f in fits.values()
                ]
                fits = _explore(
                    sample, plan, _best(finish(sample, widened, tol=0.05, max_iter=8)), thorough=False
                )
        if level or sample is data:
            ranked = _finish_level(sample, plan, fits, ranked)
            fits = _best(ranked)
        plan.tick(1)
        if sample is data:
            break

    k = plan.choose(data, fits)
    [fits[k]] = finish(data, [(fits[k], fits[k].errors)], tol=plan.tol, max_iter=plan.max_iter)
    return Found(data, dict(sorted(fits.items())), k, columns)


def _best(candidates: Sequence[Candidate]) -> Fits:
    return {fit.k: fit for fit in sorted(candidates, key=lambda fit: fit.merit)}


def _finish_level(data: MixtureData, plan: Search, fits: Fits, earlier: list[Candidate]) -> list[Candidate]:
    """Finish the K near or below the best: under every family at first, later under the leading ones."""
    chosen = plan.choose(data if not earlier else data, fits)
    kept = [fit for fit in fits.values() if fit.k <= chosen + 1]
    pairs: list[tuple[Candidate, str]] = []
    for fit in kept:
        rivals = sorted((f for f in earlier if f.k == fit.k), key=lambda f: f.merit, reverse=True)
        close = [f for f in rivals[:3] if f.objective > fit.objective - 6 and abs(f.k - chosen) <= 1]
        pairs += (
            [(f, f.errors) for f in close or rivals[:1]]
            if rivals
            else [(fit, name) for name in plan.families]
        )
    return finish(data, pairs, tol=max(0.02, 1e-5 * data.size), max_iter=min(plan.max_iter, 12))


def _rescreen(data: MixtureData, fits: Fits) -> Fits:
    """Carry the fits to a larger subsample."""
    params = Params.join([convert(data, fit.params, fit.errors, WORKING) for fit in fits.values()])
    return _keep_best(data, {}, screen(data, params, 5), [fit.origin for fit in fits.values()])


def _explore(data: MixtureData, plan: Search, fits: Fits, *, thorough: bool) -> Fits:
    """Try new starts about the best K until it and its neighbours stop improving."""
    limit, one = plan.limit(data), fits[1].params
    axes = starts.variation(data, one)[0, 0]
    drawn = 1 if thorough else limit
    moved: dict[int, float] = {}
    for _ in range(2 * limit):
        chosen = plan.choose(data, fits)
        top = min(limit, max(chosen + LOOK_AHEAD, 4))
        new = [
            starts.random_starts(one, axes, k, RANDOM_STARTS, plan.generator)
            for k in range(drawn + 1, top + 1)
        ]
        if drawn > 1 or not thorough:
            for k in range(chosen - thorough, chosen + 1 + thorough):
                if k not in fits or fits[k].objective < moved.get(k, -torch.inf) + 1:
                    continue
                moved[k] = fits[k].objective
                if k < limit:
                    new += [
                        starts.splits(data, fits[k].params),
                        starts.births(data, fits[k].params, plan.generator),
                    ]
                if k > max(2, chosen - 1):
                    new.append(starts.merges(fits[k].params))
        drawn = max(drawn, top)
        if not new:
            break
        fits = _screen(data, fits, {-1 - j: params for j, params in enumerate(new)})
    return fits


def _screen(data: MixtureData, fits: Fits, new: dict[int, Params]) -> Fits:
    """A few steps from every start, then more from the two best of each K."""
    if not new:
        return fits
    origins = [key if key >= 0 else None for key, params in new.items() for _ in range(len(params))]
    first = screen(data, Params.join(list(new.values())), 8)
    admissible = Criterion.of(data).admissible(first.events, first.members, first.params.active).tolist()
    sizes, objective = first.params.n_groups.tolist(), first.objective.tolist()
    order = sorted(range(len(sizes)), key=lambda j: (admissible[j], objective[j]), reverse=True)
    kept = [j for k in sorted(set(sizes)) for j in [j for j in order if sizes[j] == k][:2]]
    return _keep_best(data, fits, screen(data, first.params[kept], 12), [origins[j] for j in kept])


def _keep_best(data: MixtureData, fits: Fits, found: Screened, origins: Sequence[int | None]) -> Fits:
    fits = dict(fits)
    admissible = Criterion.of(data).admissible(found.events, found.members, found.params.active).tolist()
    for j, (k, objective) in enumerate(
        zip(found.params.n_groups.tolist(), found.objective.tolist(), strict=True)
    ):
        fit = Candidate(
            found.params[j : j + 1].resized(k),
            WORKING,
            objective,
            objective,
            admissible[j],
            origin=origins[j],
        )
        if k not in fits or fit.merit > (fits[k].admissible, fits[k].objective + 0.05):
            fits[k] = fit
    return fits
