"""The loop on one sample: fit the leaders' untried neighbours, until the leaders stay."""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field

from risa_torch.mixture.spec import Spec, Varying
from risa_torch.search.conversions import with_new_knots
from risa_torch.search.neighbours import with_other_changes, with_other_groups, with_same_groups
from risa_torch.search.objections import Objection
from risa_torch.search.plan import Option
from risa_torch.search.pool import MARGIN, Pool
from risa_torch.search.ranking import CLEARLY
from risa_torch.search.sample import Fit, Grouping, SearchSample, Start, best_of
from risa_torch.search.starter import Starter

Edits = Callable[[SearchSample, Fit], Iterable[Spec]]
Models = Spec | tuple[int, Varying] | tuple[int, Varying, tuple[str, int, str]]
"""One model, all those with some number and kind of groups, or those of them with one law."""


@dataclass
class Climb:
    """The state of the loop: the fits so far, and what has been tried."""

    starter: Starter
    pool: Pool
    is_large: bool = False  # whether a smaller sample came before
    hopeless: set[Models] = field(default_factory=set)  # these fitted far worse on a smaller sample
    _may_transform: bool = False
    _parents: dict[Spec, Fit] = field(default_factory=dict)  # of the starts that differ in their law alone
    _lags: dict[Hashable, float] = field(default_factory=dict)  # how far each law last fell behind its parent
    _tried: set[tuple[Spec, Grouping]] = field(default_factory=set)
    _restarted: set[Spec] = field(default_factory=set)
    _neighbours: dict[tuple[Fit, Edits], list[Spec]] = field(default_factory=dict)

    def run(self, starts: list[Start]) -> None:
        sample = self.starter.sample
        while starts:
            self.pool.add(fits := sample.fit(starts, self._to_beat))
            for fit in fits:
                if parent := self._parents.pop(fit.spec, None):
                    self._lags[_law_among(fit.spec)] = fit.criterion - parent.criterion
            # A start from EM that was given up says little about a start from a leader with its groups.
            self._tried |= {(fit.spec, fit.grouping) for fit in fits if fit.converged}
            sample.plan.tick(len(starts))
            # New groups take longest to fit, so they wait until the leaders' other parts have settled.
            leaders = self.pool.leaders()
            starts = (
                self._untried(with_same_groups, leaders)
                or self._changes(leaders)
                or self._transformed(leaders)
                or self._untried(with_other_groups, leaders)
                or self._without_the_change(leaders[0])
            )

    def on(self, sample: SearchSample) -> "Climb":
        """Search a larger sample, from the leaders, the rivals and the best fit of each K."""
        pool, ranking, winner = self.pool, self.pool.ranking, self.pool.ranking.winner
        kept = [*pool.leaders(), ranking.flexible_rival, ranking.baseline_rival]
        kept += [fit for k, fit in ranking.by_size.items() if k <= winner.k + 1]
        if winner.spec.own_spread and pool.plan.own_spread is Option.OPTIONAL:
            kept.append(ranking.with_common_spread.winner)  # it shows that there are groups at all

        # More rows can repay a parameter, but they cannot make up for a far lower likelihood.
        close = [fit.spec for fit in pool if 2 * (winner.log_likelihood - fit.reachable) < MARGIN]
        close.append(winner.spec.but(k=winner.k + 1))
        hopeless = (self.hopeless | _with_kinds(fit.spec for fit in pool)) - _with_kinds(close)

        larger = Climb(self.starter.on(sample, list(pool)), Pool(pool.plan), is_large=True, hopeless=hopeless)
        larger.run([fit.start(with_new_knots(sample, fit.params)) for fit in dict.fromkeys(kept) if fit])
        return larger

    def _to_beat(self, spec: Spec) -> float:
        """A fit is finished if it may displace the winner, or is the first with its K, which is shown."""
        ranking = self.pool.ranking
        if spec.k not in ranking.by_size:
            return math.inf
        if spec.changes_with_time and not ranking.winner.spec.changes_with_time:
            return self.pool.reach(spec)
        may_contend = spec.effects_differ and ranking.winner.spec.changes_with_time
        return ranking.winner.criterion + CLEARLY * bool(spec.cure or may_contend)

    def _changes(self, leaders: list[Fit]) -> list[Start]:
        """Groups or another scale may have left a constant effect far behind, and a change starts there."""
        return self._untried(with_other_changes, [*leaders, *self.pool.ranking.constants.values()])

    def _without_the_change(self, winner: Fit) -> list[Start]:
        """The constant effect may have stopped at a local maximum, so it starts once more from the winner."""
        spec = winner.spec.constant_in_time()
        if spec == winner.spec or spec in self._restarted or not self.pool.plan.tries(spec):
            return []
        self._restarted.add(spec)
        return self.starter.starts(spec, winner)

    def _transformed(self, leaders: list[Fit]) -> list[Start]:
        """The first models of a transformed time, which wait until those of log time have settled.

        A transformation mends many a wrong model a little. Were it tried at once, it would take the lead from
        models that are only an edit or two from the right one.
        """
        if self._may_transform:
            return []
        self._may_transform, plan = True, self.pool.plan
        one_group = (fit for fit in self.pool.ranking.fits if fit.k == 1)
        plain = min(one_group, key=lambda fit: bool(fit.spec.cure) or fit.spec.changes_with_time)
        specs = (plain.spec.but(family=law) for law in plan.transformed_near(plain.spec.family))
        return self._due(plain, filter(plan.tries, specs)) + self._untried(with_same_groups, leaders)

    def _untried(self, edits: Edits, leaders: list[Fit]) -> list[Start]:
        sample, starts = self.starter.sample, []
        for leader in filter(self._is_worth_editing, leaders):
            if (leader, edits) not in self._neighbours:
                self._neighbours[leader, edits] = list(filter(sample.plan.tries, edits(sample, leader)))
            starts += self._due(leader, self._neighbours[leader, edits])
        return starts

    def _is_worth_editing(self, leader: Fit) -> bool:
        """In a large sample, an edit does not give a cured share the plateau that it lacks."""
        ranking = self.pool.ranking
        is_unseen = self.is_large and ranking.objection(leader) is Objection.NO_PLATEAU
        return not is_unseen or leader is ranking.winner or ranking.winner.spec.effects_differ

    def _due(self, leader: Fit, specs: Iterable[Spec]) -> list[Start]:
        starts = []
        for spec in specs:
            source = self._source(spec, leader)
            if (spec, source.grouping) not in self._tried and self._matters(spec, leader):
                self._tried.add((spec, source.grouping))
                starts += self.starter.starts(spec, source)
                if spec.but(family=leader.spec.family) == leader.spec:
                    self._parents[spec] = leader
        return starts

    def _source(self, spec: Spec, leader: Fit) -> Fit:
        """One group starts from the best such fit, unless the winner drops a group or a cure replaces one."""
        drops_a_group = (spec.k + 1, spec.law) == (leader.k, leader.spec.law)
        cure_is_new = spec.cure and not leader.spec.cure
        is_winner = leader is self.pool.ranking.winner
        if spec.k > 1 or leader.k == 1 or cure_is_new or (drops_a_group and is_winner):
            return leader
        return best_of([fit for fit in self.pool if fit.k == 1])

    def _is_far_behind(self, spec: Spec, leader: Fit) -> bool:
        """Whether the edit is to a law that lost by far with these groups, and is not one of the simplest."""
        if spec.law == leader.spec.law or spec.family in self.pool.plan.classical:
            return False
        return self._lags.get(_law_among(spec), 0.0) > 3 * MARGIN

    def _matters(self, spec: Spec, leader: Fit) -> bool:
        """Whether the model could change the answer, as things stand. This only saves time."""
        plan, winner = self.pool.plan, self.pool.ranking.winner
        is_early = spec.is_transformed > leader.spec.is_transformed and not self._may_transform
        if is_early or self._is_far_behind(spec, leader):
            return False
        if _with_kinds([spec]) & self.hopeless or spec.k not in (1, plan.n_groups or spec.k):
            return False
        if spec.k > 1 and not plan.reports(spec):  # it can only be a rival
            return winner.spec.effects_differ and not plan.n_groups
        if spec.own_spread and plan.own_spread is Option.OPTIONAL and winner.k == 1:
            return False
        if spec.cure and not leader.spec.cure:
            # Other groups get their cure from the cured one-group fit, whose EM leaves the cured out.
            return (leader is winner or leader.k == 1) and self.starter.sample.data.last_survival > 0.01
        return spec.k <= max(winner.k + 1, leader.k)


def _law_among(spec: Spec) -> Hashable:
    return spec.law, spec.k, spec.varying, bool(spec.cure)


def _with_kinds(specs: Iterable[Spec]) -> set[Models]:
    kinds = ((spec, (spec.k, spec.varying), (spec.k, spec.varying, spec.law)) for spec in specs)
    return {models for three in kinds for models in three}
