"""The search over models, on growing subsamples so that few fits ever see all the rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.em import WORKING
from risa_torch.mixture.laws import FixedFamily
from risa_torch.mixture.params import Params
from risa_torch.ops import codes
from risa_torch.search import moves, rivals
from risa_torch.search.covariates import needed_columns, spread_features, standardised
from risa_torch.search.explore import Explorer, Fits
from risa_torch.search.moves import Pool
from risa_torch.search.plan import Plan, best_of, claims_effects
from risa_torch.search.stage import Candidate, Stage

SCREEN_EVENTS = 300  # events in the first subsample
GROWTH_ROWS = 80_000  # up to this size, each subsample is searched for one more group
GROWTH = 8  # each subsample has this many times the events of the last


@dataclass(frozen=True)
class Found:
    """The search's result on all rows."""

    stage: Stage  # with the chosen columns of x in v and u
    pool: Pool
    fit: Candidate
    spread_columns: list[int]
    cure_columns: list[int]


@dataclass
class _Search:
    """The state of one search: the rows now in use, and every fit scored on them."""

    plan: Plan
    data: MixtureData
    x: Tensor | None  # (n, p): the user's columns on which σ and the cured share may depend
    events: int
    pool: Pool = field(default_factory=list)
    spread_columns: list[int] = field(default_factory=list)
    cure_columns: list[int] = field(default_factory=list)
    challenged: bool = False

    def __post_init__(self) -> None:
        plan = self.plan
        self.explorer = Explorer(plan.whole, plan.n_groups, plan.limit, plan.generator)
        self.first_events = self.events
        self.first = self.stage = self._stage(self.events)

    def _stage(self, events: int | None) -> Stage:
        data = self.data if events is None else self.data.subsample(events)
        return Stage(data, self.plan.max_iter, False in self.plan.cure, self.plan.arms)

    def _add_rows(self, design: str, features: Tensor) -> None:
        wider: dict[str, Any] = {design: torch.cat([getattr(self.data, design), features])}
        self.data = replace(self.data, **wider)
        self.first, self.stage = self._stage(self.first_events), self._stage(self.events)

    def _needed(self, features: Tensor, fit: Candidate, channel: int) -> list[int]:
        rows = self.data.subsample_rows(self.events)[0]
        return needed_columns(self.stage.seen(fit.view), features[:, rows], fit.params, channel)

    def screen(self, partitions: Callable[[Params, int], dict[int, Params]]) -> Fits:
        """The best plain start for each K, with the spread's covariates chosen."""
        explorer, first = self.explorer, self.first
        fits = explorer.one_group(first)
        from_path = partitions(fits[1].params, explorer.limit)
        fits = explorer.screen(first, fits, [(params, index) for index, params in from_path.items()])
        fits = explorer.explore(first, fits, thorough=True)
        self.plan.tick(len(fits))
        self.events = max(self.events, GROWTH * SCREEN_EVENTS)
        if first.data.n < self.data.n:
            self.stage = self._stage(self.events)
            fits = explorer.explore(self.stage, explorer.carry_over(self.stage, fits), thorough=False)
        # A family fixed by the user means identically distributed errors of that family.
        if self.x is not None and len(self.plan.families) > 1:
            features = spread_features(self.x).T.to(self.data.z.dtype)
            self.spread_columns = self._needed(features, fits[explorer.choose(fits)], codes.SCALE)
            if self.spread_columns:
                self._add_rows("v", features[self.spread_columns])
                widened = [f.restarted(f.params.widened(v=len(self.data.v))) for f in fits.values()]
                fits = explorer.explore(
                    self.stage, {f.k: f for f in self.stage.finish(widened)}, thorough=False
                )
        return fits

    def _plain(self) -> Fits:
        """Each K's best fit among those that EM's starts led to."""
        fits = [
            f for f in self.pool if f.view == self.plan.whole and not f.form.cure and not f.form.own_spread
        ]
        named = [fit for fit in fits if not fit.form.family.sets_scale]
        return {fit.k: fit for fit in sorted(named, key=lambda fit: fit.merit)}

    def _finish_plain(self, starts: Sequence[Candidate]) -> None:
        named, leader = self.plan.families, best_of(starts)
        families = [family for family in named if isinstance(family, FixedFamily)] or named or [WORKING]
        few = [WORKING] if WORKING in families and not self.plan.n_groups else families
        due = (
            moves.in_families(self.stage, fit, few if moves.is_remote(self.stage, fit, leader) else families)
            for fit in starts
        )
        self.pool += self.stage.finish([start for some in due for start in some], patience=0)

    def finish(self, fits: Fits) -> None:
        """Every plain model up to one K beyond the best, then the richer forms of those."""
        plan, stage, explorer = self.plan, self.stage, self.explorer
        self._finish_plain([fit for fit in fits.values() if fit.k <= explorer.choose(fits) + 1])
        while (k := explorer.choose(plain := self._plain())) < plan.limit and k + 1 not in plain:
            self._finish_plain([fits.get(k + 1) or explorer.grown(stage, plain[k])])
        forced = False not in plan.cure or False not in plan.flexible
        wanted = [
            fit for fit in plain.values() if fit.k <= k + forced and (not plan.n_groups or fit.k in (1, k))
        ]
        self.pool += moves.enrich(stage, plan, wanted, plain[k])
        self._try_cures(plain[1])
        if False not in plan.own_spread and plan.limit > 1:
            allowed = [f for f in self.pool if f.k > 1 and replace(plan, own_spread=(False,)).reportable(f)]
            fit = best_of(f for f in allowed if f.k == (plan.n_groups or f.k))
            self.pool += moves.own_spreads(stage, plan, fit, allowed)
        self._choose_cure_columns()
        visited = set()
        while (
            not plan.n_groups and not moves.is_plain(fit := plan.winner(self.pool)) and fit.k not in visited
        ):
            visited.add(fit.k)
            self.pool += moves.neighbours(self.stage, plan, fit)

    def _try_cures(self, one: Candidate) -> None:
        """Try a cured share in place of a group and, if it improves on ``one`` group, groups beside it."""
        plan, leader = self.plan, best_of(f for f in self.pool if f.k == (self.plan.n_groups or f.k))
        if True in plan.cure and not plan.n_groups and leader.k > 1 and not leader.form.cure:
            self.pool += moves.as_cured(self.stage, leader)
        cured = [fit for fit in self.pool if fit.k == 1 and fit.form.cure]
        if cured and plan.limit > 1 and (False not in plan.cure or best_of(cured).merit > one.merit):
            self.pool += moves.among_uncured(
                self.first, self.stage, plan, self.explorer, best_of(cured), leader
            )

    def _choose_cure_columns(self) -> None:
        """Let a cured share that comes near the winner depend on x, and spare it the spread's covariates."""
        plan, winner = self.plan, self.plan.winner(self.pool)
        cured = [f for f in self.pool if f.form.cure and f.k == winner.k and plan.reportable(f)]
        if (
            self.x is None
            or not cured
            or (fit := best_of(cured)).criterion > winner.criterion + 2 * math.log(self.data.size)
        ):
            return
        features, known = standardised(self.x).T.to(self.data.z.dtype), len(self.data.u)
        self.cure_columns, forms = self._needed(features, fit, codes.CURE), []
        if self.cure_columns:
            self._add_rows("u", features[self.cure_columns])
            added = range(known, len(self.data.u))
            forms = [*dict.fromkeys([(0, *added), (*range(known), *added)])]
        # Its rivals get the same chance.
        kinds = {
            (f.k, f.form.family.sets_scale): f
            for f in sorted(self.pool, key=lambda f: f.merit)
            if f.form.cure
        }
        due = []
        for start in (f for (k, _), f in kinds.items() if k <= fit.k):
            changed = [start.params.with_form(cure=rows) for rows in forms]
            if self.spread_columns:
                changed += [params.with_form(spread_varies=False) for params in (start.params, *changed)]
            due += [start.restarted(params.cleared()) for params in changed]
        self.pool += self.stage.finish(due, race=lambda f: (f.k, f.form.family.sets_scale))

    def challenge(self) -> None:
        """Make the leading groups earn each varying column and beat the rivals; then try own spreads."""
        plan, stage = self.plan, self.stage
        grouped = [f for f in self.pool if f.k > 1 and plan.reportable(f) and f.k == (plan.n_groups or f.k)]
        if not grouped or self.challenged:
            return
        if plan.rivals:
            fit, winner = best_of(grouped), plan.winner(self.pool)
            refund = (fit.view.q - 1) * (fit.k - 1) * math.log(stage.data.size)
            if fit.criterion - 2 * refund <= winner.criterion:
                self.pool += rivals.fewer_columns(stage, plan, fit)
            view, claim = (
                plan.views.baseline(),
                best_of(f for f in self.pool if f.k > 1 and plan.reportable(f)),
            )
            asked = (
                view is not None and any(view.varies) and view != plan.whole
            )  # baseline groups can be reported
            if view is not None and not plan.n_groups and (asked or claims_effects(plan.winner(self.pool))):
                self.pool += rivals.baseline_rivals(self.first, stage, plan, view, claim)
                self.challenged = True
        if (winner := plan.winner(self.pool)).k > 1:
            self.challenged = True
            if len(plan.own_spread) > 1:
                self.pool += moves.own_spreads(stage, plan, winner, self.pool)
        if plan.rivals and claims_effects(winner := plan.winner(self.pool)) and winner.form.own_spread:
            self.pool += rivals.fewer_columns(stage, plan, winner)
            if not plan.n_groups and (others := [f for f in self.pool if f.k > 1 and f.view.baseline]):
                self.pool += moves.own_spreads(stage, plan, best_of(others), others)

    def enlarge(self) -> None:
        """Move the contenders to more rows."""
        plan, winner = self.plan, self.plan.winner(self.pool)
        self.events *= GROWTH
        whole = self.events >= int((self.data.event[0, 0] & self.data.informative).sum())
        self.stage = stage = self._stage(None if whole else self.events)
        due = plan.contenders(self.pool)
        explorer = replace(self.explorer, view=winner.view)
        if winner.k < plan.limit and stage.data.n <= GROWTH_ROWS:  # a small group may first show at this size
            due += self._like(explorer.grown(stage, winner), winner)
        self.pool = stage.finish(
            due, race=lambda f: (f.k, plan.reportable(f), bool(f.form.cure), f.form.family.sets_scale)
        )

    def _like(self, start: Candidate, fit: Candidate) -> Pool:
        """A plain start as a model of the form of ``fit``."""
        if moves.is_plain(fit):
            return moves.in_families(self.stage, start, [fit.form.family])
        params = fit.params.with_form(k=start.k).set(
            rho=start.params.rho, gate=start.params.gate, beta=start.params.beta
        )
        return [start.restarted(params)]

    def look_beyond(self) -> None:
        """The table must show a K beyond the winner, unless the limit is reached."""
        plan = self.plan
        for _ in range(plan.limit):
            if (fit := plan.winner(self.pool)).k == plan.limit or fit.k + 1 in plan.by_size(self.pool):
                return
            start = replace(self.explorer, view=fit.view).grown(self.stage, fit)
            due = [*self._like(start, fit), *moves.in_families(self.stage, start, plan.families)]
            forced = [
                s.restarted(s.params.with_form(own_spread=True)) for s in due if False not in plan.own_spread
            ]
            self.pool += self.stage.finish(forced or due)


def search(
    data: MixtureData,
    plan: Plan,
    partitions: Callable[[Params, int], dict[int, Params]],
    x: Tensor | None = None,
) -> Found:
    """Search shuffled rows for the best model of each K up to one beyond the best.

    ``partitions`` turns the one-group fit and the largest K into the fusion path's starts, by index
    of λ. ``x`` ``(n, p)`` holds the covariates on which σ and a cured share may depend.
    """
    state = _Search(
        plan, data, x, max(SCREEN_EVENTS, 12 * (len(data.z) + len(data.x)), 25 * (plan.n_groups or 0))
    )
    state.finish(state.screen(partitions))
    while True:
        state.look_beyond()
        state.challenge()
        state.look_beyond()
        plan.tick(len(state.pool))
        if state.stage.data.n == data.n:
            break
        state.enlarge()
    winner = plan.winner(state.pool)
    [fit] = state.stage.finish([winner], tol=plan.tol)
    pool = [fit, *(other for other in state.pool if other is not winner)]
    return Found(
        state.stage,
        pool,
        replace(fit, admissible=winner.admissible),
        state.spread_columns,
        state.cure_columns,
    )
