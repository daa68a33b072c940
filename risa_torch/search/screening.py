"""Find a good start for each number of groups, by EM steps from many starts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from risa_torch.mixture.em import screen
from risa_torch.mixture.params import Params
from risa_torch.mixture.passes import Screened
from risa_torch.mixture.spec import Varying
from risa_torch.search import starts
from risa_torch.search.objections import Sizes, has_large_groups
from risa_torch.search.sample import LEAST_GAIN, ONE_GROUP, Fit, Grouping, SearchSample, best_of

RANDOM_STARTS = 6  # for each K


@dataclass
class Screening:
    """The best plain mixture that has been found for each K, in one view of one sample."""

    sample: SearchSample
    varying: Varying
    fits: dict[int, Fit] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.data, self.plan = self.sample.seen(self.varying), self.sample.plan

    @property
    def best_size(self) -> int:
        """The fixed K, or the one with the best criterion."""
        return self.plan.n_groups or best_of(list(self.fits.values())).k

    def _one_group(self) -> Params:
        self._keep(screen(self.data, starts.neutral(self.data, self.varying), 12), [ONE_GROUP])
        return self.fits[1].params

    def explore(self, *, thorough: bool) -> None:
        """Draw starts for each K, and try new ones about the best K until it stays.

        A thorough search also draws at random, and moves from the best K's neighbours too.
        """
        one, limit, generator = self._one_group(), self.plan.limit, self.plan.generator
        if limit == 1:
            return
        axes = starts.variation(self.data, one)[0, 0]
        drawn = 1  # the largest K for which starts have been drawn
        moved: dict[int, float] = {}  # the objective of each K's fit when it last gave new starts
        count = RANDOM_STARTS if thorough else 2
        for _ in range(2 * limit):
            best = self.best_size
            top = min(limit, max(best + 2, 5) if thorough else best + 2)
            batches = [
                starts.random_starts(one, axes, k, count, generator) for k in range(drawn + 1, top + 1)
            ]
            near = [best - 1, best, best + 1] if thorough else [best]
            for k in near if drawn > 1 else []:
                if k in self.fits and self.fits[k].objective > moved.get(k, -math.inf) + 1:
                    moved[k], fit = self.fits[k].objective, self.fits[k].params
                    batches += self._larger(fit) if k < limit else []
                    batches += [starts.merges(fit)] if k > max(2, best - 1) else []
                    if thorough and k == best > 1:
                        base = one.set(beta=fit.beta)  # a better β than one group's, which matters for wide x
                        batches += [
                            starts.random_starts(base, axes, j, 2, generator) for j in range(k + 1, top + 1)
                        ]
            if not batches:
                return
            self._try(batches, survivors=1 + thorough)
            drawn = max(drawn, top)

    def on(self, sample: SearchSample) -> "Screening":
        """The same fits after a few steps on more rows."""
        moved, fits = Screening(sample, self.varying), list(self.fits.values())
        moved._keep(
            screen(moved.data, Params.join([fit.params for fit in fits]), 5), [f.grouping for f in fits]
        )
        return moved

    def grow(self, fit: Params) -> Fit:
        """The best plain mixture with one more group than ``fit``, which must be plain."""
        self._try(self._larger(fit), survivors=1)
        return self.fits[fit.spec.k + 1]

    def _larger(self, fit: Params) -> list[Params]:
        return [starts.splits(self.data, fit), starts.births(self.data, fit, self.plan.generator)]

    def _try(self, batches: Sequence[Params], survivors: int) -> None:
        """A few steps from every start, then more from the best of each K."""
        first = screen(self.data, Params.join(batches), 8)
        ranks = self._ranks(first)
        order, specs = sorted(range(len(ranks)), key=ranks.__getitem__, reverse=True), first.params.specs
        kept = [
            j for k in sorted({s.k for s in specs}) for j in [j for j in order if specs[j].k == k][:survivors]
        ]
        steps = 12 + min(len(self.data.x), 24) // 2  # EM takes longer to settle a wide β
        self._keep(screen(self.data, first.params[kept], steps), [Grouping() for _ in kept])

    def _ranks(self, found: Screened) -> list[tuple[bool, float]]:
        counts = self.sample.counts(self.varying)
        sizes = map(Sizes, found.events.tolist(), found.members.tolist())
        large = [has_large_groups(*pair, counts) for pair in zip(found.params.specs, sizes, strict=True)]
        return list(zip(large, found.objective.tolist(), strict=True))

    def _keep(self, found: Screened, groupings: Sequence[Grouping]) -> None:
        for j, rank in enumerate(self._ranks(found)):
            old = self.fits.get(k := found.params.specs[j].k)
            if old is None or rank > (old.objection is None, old.objective + LEAST_GAIN):
                sizes = Sizes(found.events[j].tolist(), found.members[j].tolist())
                self.fits[k] = self.sample.scored(
                    found.params.single(j), groupings[j], rank[1], float(found.log_likelihood[j]), sizes
                )
