"""Find the best start for each K, by EM under the working error family."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from risa_torch.mixture.em import WORKING, Screened, screen
from risa_torch.mixture.problem import MixtureData, Params
from risa_torch.search import starts
from risa_torch.search.criterion import Criterion
from risa_torch.search.finish import Candidate, convert

RANDOM_STARTS = 6  # for each K
LOOK_AHEAD = 2  # values of K tried beyond the best

Fits = dict[int, Candidate]
"""The best fit found for each K."""


@dataclass(frozen=True)
class Explorer:
    """Which K are wanted, and the source of the random starts."""

    n_groups: int | None
    limit: int
    generator: torch.Generator

    def choose(self, data: MixtureData, fits: Fits) -> int:
        """The fixed K, or the admissible K with the least criterion."""
        criterion = Criterion.of(data)
        values = {k: criterion.value(fit.log_likelihood, k) for k, fit in fits.items() if fit.admissible}
        return self.n_groups or min(values, key=values.__getitem__)

    def explore(self, data: MixtureData, fits: Fits, *, thorough: bool) -> Fits:
        """Try new starts about the best K until it and its neighbours stop improving.

        A thorough search draws random starts for each K and moves from the best K's neighbours too.
        """
        one = fits[1].params
        axes = starts.variation(data, one)[0, 0]
        drawn = 1 if thorough else self.limit
        moved: dict[int, float] = {}
        for _ in range(2 * self.limit):
            chosen = self.choose(data, fits)
            top = min(self.limit, max(chosen + LOOK_AHEAD, 5))
            new = [
                starts.random_starts(one, axes, k, RANDOM_STARTS, self.generator)
                for k in range(drawn + 1, top + 1)
            ]
            near = range(chosen - 1, chosen + 2) if thorough else [chosen]
            for k in near if drawn > 1 or not thorough else []:
                if k in fits and fits[k].objective > moved.get(k, -torch.inf) + 1:
                    moved[k] = fits[k].objective
                    new += self.growth(data, fits[k].params) if k < self.limit else []
                    new += [starts.merges(fits[k].params)] if k > max(2, chosen - 1) else []
                    if thorough and k == chosen > 1:
                        # This fit's β is better than one group's, which matters when x is wide.
                        base = replace(one, beta=fits[k].params.beta)
                        new += [
                            starts.random_starts(base, axes, j, 2, self.generator)
                            for j in range(k + 1, top + 1)
                        ]
            drawn = max(drawn, top)
            if not new:
                break
            fits = screen_starts(data, fits, [(params, None) for params in new])
        return fits

    def growth(self, data: MixtureData, fit: Params) -> list[Params]:
        """Starts with one more group than ``fit``."""
        return [starts.splits(data, fit), starts.births(data, fit, self.generator)]

    def grown(self, data: MixtureData, fit: Candidate) -> Candidate:
        """The best start with one more group than a finished fit."""
        new = self.growth(data, convert(data, fit.params, fit.errors, WORKING))
        return screen_starts(data, {}, [(params, None) for params in new], survivors=1)[fit.k + 1]


def one_group(data: MixtureData) -> Fits:
    """Where every search begins."""
    return _keep_best(data, {}, screen(data, starts.neutral(data), 12), [None])


def carry_over(data: MixtureData, fits: Fits) -> Fits:
    """Score the fits on a larger subsample, after a few steps on it."""
    params = Params.join([fit.params for fit in fits.values()])
    return _keep_best(data, {}, screen(data, params, 5), [fit.origin for fit in fits.values()])


def screen_starts(
    data: MixtureData, fits: Fits, new: Sequence[tuple[Params, int | None]], survivors: int = 2
) -> Fits:
    """A few steps from every start, then more from the best of each K. Each batch comes with its origin."""
    if not new:
        return fits
    origins = [origin for params, origin in new for _ in range(len(params))]
    first = screen(data, Params.join([params for params, _ in new]), 8)
    admissible = Criterion.of(data).admissible(first.events, first.members, first.params.active).tolist()
    sizes, objective = first.params.n_groups.tolist(), first.objective.tolist()
    order = sorted(range(len(sizes)), key=lambda j: (admissible[j], objective[j]), reverse=True)
    kept = [j for k in sorted(set(sizes)) for j in [j for j in order if sizes[j] == k][:survivors]]
    steps = 12 + min(len(data.x), 24) // 2  # EM takes longer to settle a wide β
    return _keep_best(data, fits, screen(data, first.params[kept], steps), [origins[j] for j in kept])


def _keep_best(data: MixtureData, fits: Fits, found: Screened, origins: Sequence[int | None]) -> Fits:
    """A new fit must be clearly better, so that of two that reach one optimum the earlier stays."""
    fits = dict(fits)
    admissible = Criterion.of(data).admissible(found.events, found.members, found.params.active).tolist()
    for j, objective in enumerate(found.objective.tolist()):
        params = found.params[j : j + 1]
        k = int(params.n_groups)
        fit = Candidate(params.resized(k), WORKING, objective, objective, admissible[j], origin=origins[j])
        if k not in fits or fit.merit > (fits[k].admissible, fits[k].objective + 0.05):
            fits[k] = fit
    return fits
