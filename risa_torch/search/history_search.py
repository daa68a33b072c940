"""The choice among models of subjects with several rows: the spline, a change with time, and the groups."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from risa_torch.data.histories import last_change
from risa_torch.fusion.admm import Tick
from risa_torch.mixture.histories import Values
from risa_torch.mixture.spec import Spec, Varying
from risa_torch.mixture.transformation import Transformation, Transformed
from risa_torch.search.changes import Changes, unconfirmed_steps
from risa_torch.search.history_sample import NO_GATE, HistoryFit, HistorySample
from risa_torch.search.opposite_effects import are_opposite
from risa_torch.search.planning import SearchSettings
from risa_torch.search.ranking import CLEARLY

# Ways to cut a group in two: each part's shift in the log hazard, and the second one's share.
_CUTS = ((-0.5, 0.5), 0.5), ((-0.2, 1.3), 0.13), ((0.2, -1.3), 0.13)
# A gradual change takes one of these shares of the range of the change points, in so many steps.
_GRADUAL, _STEPS = (0.25, 0.5, 1.0), 9


@dataclass
class HistorySearch:
    """On one sample. Groups that differ in effect must beat a changing effect, and groups in the baseline."""

    sample: HistorySample
    settings: SearchSettings
    families: list[Transformed]
    changes: dict[bool, Changes]  # by ``Spec.since_change``
    limit: int  # the largest K
    tick: Tick
    fits: dict[Spec, HistoryFit] = field(default_factory=dict)
    gradual: set[Spec] = field(default_factory=set)  # the changes that have the likelihood of several steps

    def run(self) -> None:
        views, settings = self.sample.views, self.settings
        spec = Spec(self.families[0], views.whole, held=NO_GATE)
        one = self.sample.fit(spec, self._neutral(), tol=0.5)
        self.sample = self.sample.allowing_for_design(one)
        one = self._with_best_spline(self._try(spec, [one.values]))
        changing = [fit for since in self.changes if (fit := self._confirmed_change(one, since))]
        base = _best(changing) if settings.over_time.required else one
        self._grow(base, views.whole)
        has_rival = settings.rivals and not (views.whole.baseline or settings.n_groups)
        if has_rival and views.baseline and self.winner.spec.effects_differ:
            self._grow(base, views.baseline)
        may_lose = changing and not (settings.over_time.required or settings.n_groups)
        if may_lose and self.winner.spec.effects_differ and self._are_opposite(self.winner):
            for fit in changing:
                self._allow_for_gradual_change(fit)

    def _confirmed_change(self, one: HistoryFit, since_change: bool) -> HistoryFit | None:
        """The best change. Any that beat the constant effect, but not in a Cox regression, are forgotten."""
        best, data = self._with_change(one, since_change), self.sample.data
        while best.criterion < one.criterion and not self.settings.over_time.required:
            assert best.spec.change_point is not None
            cut = last_change(data) * since_change + math.exp(best.spec.change_point)
            if not (columns := set(unconfirmed_steps(data, best.spec.late, cut))):
                break
            own = [spec for spec in self.fits if spec.late and spec.since_change == since_change]
            for spec in own:
                if columns & set(spec.late):
                    del self.fits[spec]
            if not (left := [self.fits[spec] for spec in own if spec in self.fits]):
                return None
            best = _best(left)
        return best

    def _allow_for_gradual_change(self, fit: HistoryFit) -> None:
        """Give a change the likelihood that it has in several steps, if that is higher.

        A group that is harmed fails early, and leaves a ratio that keeps falling, which one step cannot draw.
        """
        points, middle = np.array([*self.changes[fit.spec.since_change].points]), fit.spec.change_point
        assert middle is not None
        for share in _GRADUAL:
            steps = middle + share * np.ptp(points) * np.linspace(-0.5, 0.5, _STEPS)
            if self.sample.reading.unit:  # No step may fall within a unit.
                steps = points[np.abs(steps[:, None] - points).argmin(1)]
            first, *rest = steps.tolist()
            sample = replace(self.sample, further_points=tuple(rest))
            found = sample.fit(fit.spec.but(change_point=first), fit.values, fit.criterion)
            if found.log_likelihood > fit.log_likelihood:
                self.fits[fit.spec] = fit = replace(fit, log_likelihood=found.log_likelihood)
                self.gradual.add(fit.spec)

    def _neutral(self) -> Values:
        data, views, family = self.sample.data, self.sample.views, self.families[0]
        assert views.constant is not None
        at_risk = (data.time - (0 if data.entry is None else data.entry)).sum()
        level = views.constant.to(at_risk) * ((data.event.sum() / at_risk).log() + family.bulk[0])
        effects = torch.cat([level, torch.zeros_like(data.z[0])])[None]
        rest = (1, 1 + data.w.shape[1]), (family.n_shape + 1,), (1,)
        return Values(effects, *(effects.new_zeros(shape) for shape in rest))

    def _try(self, spec: Spec, starts: Iterable[Values], to_beat: float = math.inf) -> HistoryFit:
        for start in starts:
            old = self.fits.get(spec)
            fit = self.sample.fit(
                spec, start, min(to_beat, old.criterion if old and old.admissible else math.inf)
            )
            self.fits[spec] = _best([fit, old] if old else [fit])
            self.tick(1)
        return self.fits[spec]

    def _edited(self, fit: HistoryFit, specs: Iterable[Spec]) -> HistoryFit:
        """The best of a fit and of some models that are near it."""
        new = [spec for spec in specs if spec not in self.fits]
        return _best([fit, *(self._try(spec, [start_under(fit, spec)], fit.criterion) for spec in new)])

    def _with_best_spline(self, fit: HistoryFit) -> HistoryFit:
        return self._edited(fit, (fit.spec.but(family=family) for family in self.families))

    def _with_change(self, one: HistoryFit, since_change: bool) -> HistoryFit:
        """A few change points for each column; then nearer ones and further columns, while they are close."""
        changes, required = self.changes[since_change], self.settings.over_time.required
        spec = one.spec.but(since_change=since_change)
        specs = [spec.with_late((j,), point) for j in changes.spread for point in changes.first_points(j)]
        bar = math.inf if required else one.criterion + 2 * CLEARLY
        best, last = _best([self._try(spec, [one.values], bar) for spec in specs]), None
        while best is not last and best.criterion < bar - CLEARLY:
            spec, point, last = best.spec, best.spec.change_point, best
            assert point is not None
            more = [spec.but(late=tuple(sorted({*spec.late, j}))) for j in changes.points[point]]
            near = [spec.but(change_point=other) for other in changes.points_near(point, spec.late)]
            best = self._edited(best, near + more)
        return best

    def _grow(self, fit: HistoryFit, varying: Varying) -> None:
        """Add a group for as long as that pays."""
        fixed, has_w = self.settings.n_groups, self.sample.data.w.shape[1] > 0
        for k in range(2, self.limit + 1):
            spec, bar = fit.spec.but(k=k, varying=varying), math.inf if fixed else fit.criterion + CLEARLY
            best = self._try(spec.but(held=() if has_w else NO_GATE), self._splits(fit, varying), bar)
            best = self._with_fewest_columns(self._edited(best, [spec.but(held=NO_GATE)]))
            if best.criterion < bar:
                best = self._with_best_spline(best)
            if not (fixed or (best.admissible and best.criterion < fit.criterion)):
                return
            fit = best

    def _with_fewest_columns(self, fit: HistoryFit) -> HistoryFit:
        """Let the groups share one more column of z, for as long as that pays."""
        flags, views = fit.spec.varying.columns, self.sample.views
        if not self.settings.rivals or sum(flags) < 2:
            return fit
        fewer = (views.some((*flags[:j], False, *flags[j + 1 :])) for j in range(len(flags)) if flags[j])
        best = self._edited(fit, (fit.spec.but(varying=varying) for varying in fewer))
        return fit if best is fit else self._with_fewest_columns(best)

    def _splits(self, fit: HistoryFit, varying: Varying) -> Iterator[Values]:
        """Each group cut in two along each column. One group is also cut at either tail."""
        k = fit.spec.k
        for direction in self.sample.directions(varying).T:
            for j in range(k):
                for shifts, share in _CUTS[: 3 if k == 1 else 1]:
                    effects, logits = (part[[*range(k), j]] for part in fit.values[:2])
                    effects[[j, k]] += effects.new_tensor(shifts)[:, None] * direction
                    logits[[j, k], 0] += logits.new_tensor([1 - share, share]).log()
                    yield fit.values._replace(effects=effects, logits=logits)

    @property
    def answers(self) -> list[HistoryFit]:
        """The fits that the settings allow, for any K."""
        allows = self.settings.over_time.allows
        return [
            fit
            for spec, fit in self.fits.items()
            if allows(spec.changes_with_time) and (spec.k == 1 or any(spec.varying.columns))
        ]

    @property
    def baseline_rival(self) -> HistoryFit | None:
        fits = [fit for spec, fit in self.fits.items() if spec.k > 1 and spec.varying.baseline]
        return _best(fits) if fits and not self.sample.views.whole.baseline else None

    def is_admissible(self, fit: HistoryFit) -> bool:
        rival = None if self.settings.n_groups else self.baseline_rival
        return fit.admissible and not (fit.spec.effects_differ and rival and rival.criterion <= fit.criterion)

    @property
    def _leaders(self) -> list[HistoryFit]:
        """The winner; and beside groups a changing effect, or the reverse, if the data cannot choose.

        Subjects who do not respond are more plausible than a changing effect, so groups win a close call,
        unless one of them is harmed while another gains. A gradual change imitates such groups so well that
        the criterion alone ranks those two.
        """
        fits = [fit for fit in self.answers if self.settings.n_groups in (None, fit.spec.k)]
        fits = sorted(list(filter(self.is_admissible, fits)) or fits, key=lambda fit: fit.criterion)
        constant = next((f.criterion for f in fits if not (f.spec.effects_differ or f.spec.late)), -math.inf)
        close = [fit for fit in fits if fit.criterion < min(constant, fits[0].criterion + CLEARLY)]
        groups, changing = [f for f in close if f.spec.effects_differ], [f for f in close if f.spec.late]
        if not (groups and changing):
            return fits[:1]
        if changing[0].spec in self.gradual:
            return sorted([groups[0], changing[0]], key=lambda fit: fit.criterion)
        return [changing[0], groups[0]] if self._are_opposite(groups[0]) else [groups[0], changing[0]]

    def _are_opposite(self, groups: HistoryFit) -> bool:
        columns = sorted({j for changes in self.changes.values() for j in changes.spread})
        to_z, effects = self.sample.reading.to_design[columns], groups.values.effects
        # The effects are linear in the free parameters.
        slopes = groups.basis[: effects.numel()].T.unflatten(1, effects.shape)
        found = (part[..., : to_z.shape[1]] @ to_z.T for part in (effects, slopes))
        information = groups.information / self.sample.design_effect
        return are_opposite(*(part.cpu().numpy() for part in (*found, information)))

    @property
    def winner(self) -> HistoryFit:
        return self._leaders[0]

    @property
    def contender(self) -> HistoryFit | None:
        return next(iter(self._leaders[1:]), None)

    @property
    def is_settled(self) -> bool:
        """Whether more subjects are unlikely to change the answer: no further part repays half its price."""
        winner = self.winner
        richer = (
            f for f in self.answers if f.spec.k > winner.spec.k or len(f.spec.late) > len(winner.spec.late)
        )
        return not self.contender and all(
            4 * (fit.log_likelihood - winner.log_likelihood) < max(fit.price - winner.price, 0)
            for fit in richer
        )


def _best(fits: list[HistoryFit]) -> HistoryFit:
    return min(fits, key=lambda fit: (not fit.admissible, fit.criterion))


def start_under(fit: HistoryFit, spec: Spec) -> Values:
    """A fit as a start under another spline, which follows its own through the knots."""
    old, new = fit.spec.family, spec.family
    assert isinstance(old, Transformed) and isinstance(new, Transformed)
    if new is old:
        return fit.values
    shape, sigma = old.shape_and_sigma(fit.values.log_slopes)
    return fit.values._replace(log_slopes=new.log_slopes_near(Transformation(old, shape))[:, 0] - sigma.log())
