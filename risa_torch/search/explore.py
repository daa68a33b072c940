"""Find the best start for each K, by EM under the working error family."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from risa_torch.mixture.em import WORKING, Screened, screen
from risa_torch.mixture.params import Params
from risa_torch.search import starts
from risa_torch.search.stage import Candidate, Stage
from risa_torch.search.variants import in_family
from risa_torch.search.views import View

RANDOM_STARTS = 6  # for each K
LOOK_AHEAD = 2  # values of K tried beyond the best

Fits = dict[int, Candidate]
"""The best fit found for each K."""


@dataclass(frozen=True)
class Explorer:
    """Which K are wanted in which view, and the source of the random starts."""

    view: View
    n_groups: int | None
    limit: int
    generator: torch.Generator

    def choose(self, fits: Fits) -> int:
        """The fixed K, or the admissible K with the least criterion."""
        return self.n_groups or min((f for f in fits.values() if f.admissible), key=lambda f: f.criterion).k

    def one_group(self, stage: Stage) -> Fits:
        """Where every search begins."""
        data = stage.seen(self.view)
        return self._keep_best(stage, {}, screen(data, starts.neutral(data), 12), [None])

    def explore(self, stage: Stage, fits: Fits, *, thorough: bool) -> Fits:
        """Try new starts about the best K until it and its neighbours stop improving.

        A thorough search draws random starts for each K and moves from the best K's neighbours too.
        """
        one, drawn = fits[1].params, 1 if thorough else self.limit
        axes = starts.variation(stage.seen(self.view), one)[0, 0] if drawn < self.limit else one.theta
        moved: dict[int, float] = {}
        for _ in range(2 * self.limit):
            chosen = self.choose(fits)
            top = min(self.limit, max(chosen + LOOK_AHEAD, 5))
            new = [
                starts.random_starts(one, axes, k, RANDOM_STARTS, self.generator)
                for k in range(drawn + 1, top + 1)
            ]
            near = range(chosen - 1, chosen + 2) if thorough else [chosen]
            for k in near if drawn > 1 or not thorough else []:
                if k in fits and fits[k].objective > moved.get(k, -torch.inf) + 1:
                    moved[k] = fits[k].objective
                    new += self._growth(stage, fits[k].params) if k < self.limit else []
                    new += [starts.merges(fits[k].params)] if k > max(2, chosen - 1) else []
                    if thorough and k == chosen > 1:
                        # This fit's β is better than one group's, which matters when x is wide.
                        base = one.set(beta=fits[k].params.beta)
                        new += [
                            starts.random_starts(base, axes, j, 2, self.generator)
                            for j in range(k + 1, top + 1)
                        ]
            drawn = max(drawn, top)
            if not new:
                break
            fits = self.screen(stage, fits, [(params, None) for params in new])
        return fits

    def sketch(self, stage: Stage) -> Fits:
        """A quick search, which suits one varying column: each K from evenly spaced groups and both tails."""
        fits, data = self.one_group(stage), stage.seen(self.view)
        one, axes = fits[1].params, starts.variation(data, fits[1].params)[0, 0]
        new = [starts.halves(one, axes[None, :, -1])]
        new += [
            starts.random_starts(one, axes, k, 2, self.generator) for k in range(3, min(self.limit, 4) + 1)
        ]
        fits = self.screen(stage, fits, [(params, None) for params in new], survivors=1)
        return self.explore(stage, fits, thorough=False) if self.choose(fits) > 1 else fits

    def _growth(self, stage: Stage, fit: Params) -> list[Params]:
        """Starts with one more group than ``fit``."""
        data = stage.seen(self.view)
        return [starts.splits(data, fit), starts.births(data, fit, self.generator)]

    def grown(self, stage: Stage, fit: Candidate) -> Candidate:
        """The best plain start with one more group than a finished fit."""
        plain = in_family(stage.seen(self.view), fit.params.with_form(cure=(), own_spread=False), WORKING)
        return self.screen(stage, {}, [(params, None) for params in self._growth(stage, plain)], 1)[fit.k + 1]

    def carry_over(self, stage: Stage, fits: Fits) -> Fits:
        """Score the fits on a larger subsample, after a few steps on it."""
        found = screen(stage.seen(self.view), Params.join([fit.params for fit in fits.values()]), 5)
        return self._keep_best(stage, {}, found, [fit.origin for fit in fits.values()])

    def screen(
        self, stage: Stage, fits: Fits, new: Sequence[tuple[Params, int | None]], survivors: int = 2
    ) -> Fits:
        """A few steps from every start, then more from the best of each K. A batch has an origin."""
        if not new:
            return fits
        origins, data = [origin for params, origin in new for _ in range(len(params))], stage.seen(self.view)
        first = screen(data, Params.join([params for params, _ in new]), 8)
        merits = list(zip(self._admissible(stage, first), first.objective.tolist(), strict=True))
        sizes = [form.k for form in first.params.forms]
        order = sorted(range(len(sizes)), key=merits.__getitem__, reverse=True)
        kept = [j for k in sorted(set(sizes)) for j in [j for j in order if sizes[j] == k][:survivors]]
        steps = 12 + min(len(data.x), 24) // 2  # EM takes longer to settle a wide β
        return self._keep_best(
            stage, fits, screen(data, first.params[kept], steps), [origins[j] for j in kept]
        )

    def _admissible(self, stage: Stage, found: Screened) -> list[bool]:
        sizes = found.params.forms, found.events.tolist(), found.members.tolist()
        return list(map(stage.criterion(self.view).admissible, *sizes))

    def _keep_best(self, stage: Stage, fits: Fits, found: Screened, origins: Sequence[int | None]) -> Fits:
        """A new fit must be clearly better, so that of two that reach one optimum the earlier stays."""
        fits, criterion = dict(fits), stage.criterion(self.view)
        for j, merit in enumerate(zip(self._admissible(stage, found), found.objective.tolist(), strict=True)):
            k, (admissible, objective) = found.params.forms[j].k, merit
            if k not in fits or merit > (fits[k].admissible, fits[k].objective + 0.05):
                params, price = (
                    found.params.single(j),
                    criterion.price(criterion.n_parameters(k), k),
                )
                fits[k] = Candidate(
                    params, self.view, objective, objective, price, admissible, origin=origins[j]
                )
        return fits
