"""A bootstrap likelihood-ratio test that the effect of z is the same for all.

Groups and an effect that changes with time give similar curves, so groups gain from any change that the null
model lacks. It may therefore always have a change point, however weak the evidence for one. The groups have
none, so the two are separate families, as in Cox's test, and the statistic can be negative.

If the search chose no change, the draws have none. The best of many change points shows some change by
chance, and in draws that had it the null model would gain more than it did in the data. A weak change may be
real all the same, so the groups must then fit better than the null model to count at all.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from risa_torch.inference.redraw import redraw
from risa_torch.mixture.blocks import PSEUDO_COUNT
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.em import screen
from risa_torch.mixture.laws import Family
from risa_torch.mixture.newton import Race, maximise
from risa_torch.mixture.params import Params
from risa_torch.mixture.spec import Varying
from risa_torch.search import starts
from risa_torch.search.conversions import in_family, in_view
from risa_torch.search.criterion import Counts
from risa_torch.search.gates import settled
from risa_torch.search.objections import Sizes, has_large_groups
from risa_torch.search.plan import Plan
from risa_torch.search.prepare import Prepared
from risa_torch.search.sample import SearchSample, Start, best_of
from risa_torch.search.search import Found

_ROWS_AT_ONCE = 50_000  # draws × subjects
_DRAWN_EVENTS = 1200  # beyond this, the statistic's null distribution hardly depends on the sample's size


@dataclass(frozen=True)
class HomogeneityTest:
    """The result of ``test_homogeneity``.

    Attributes:
        p_value: A small value speaks against one effect of ``z`` for all subjects.
        statistic: Twice the gain in penalised log-likelihood of two groups over the null model. Where
            the null model fits better it is 0, or negative if the effect changes with time.
        errors: The error family of the null model, from which the data were redrawn.
        null_statistics: ``(n_bootstrap,)``: the statistic in each draw.
    """

    statistic: float
    p_value: float
    errors: str
    null_statistics: Tensor


class _Fits(NamedTuple):
    objective: Tensor  # (b,)
    params: Params


@dataclass(frozen=True)
class _Comparison:
    """The models that are fitted to the real outcomes and to each draw."""

    plan: Plan
    baseline: Varying | None  # if groups that differ in baseline alone belong to the null
    families: Sequence[Family]  # to choose among anew; empty to keep the model of ``start``
    start: Params  # the one group that is cut in two
    changing: Params | None  # other single groups of the null, whose effect changes with time
    has_change: bool  # whether the search chose one

    def __call__(self, data: MixtureData) -> tuple[Tensor, _Fits, _Fits | None]:
        """For each outcome: the statistic, the one group to draw from, and the baseline groups."""
        b, working, sample, whole = len(data.y), None, SearchSample(data, self.plan), self.plan.views.whole
        if self.families:
            working = screen(data, starts.neutral(data, whole), 8).params
            trials = Params.join([self._in_family(data, working, family) for family in self.families])
        else:
            trials = self.start[[0] * b]
        best = one = _best(data, trials, 0.005, 20)
        if self.changing is not None:
            trials = self.changing[np.arange(len(self.changing)).repeat(b).tolist()]
            best = _best(data, Params.join([one.params, trials]), 0.005, 20)
        # Two equal groups reproduce one group at a cost of 2 log ½ in the prior.
        uncut, null = (fits.objective - 2 * PSEUDO_COUNT * math.log(2) for fits in (one, best))
        two = self._two(sample, whole, one.params, working).objective.maximum(uncut)
        rival = self.baseline and self._two(sample, self.baseline, one.params, working)
        statistic = 2 * (two - (null.maximum(rival.objective) if rival else null))
        return (statistic, best, rival) if self.has_change else (statistic.clamp(min=0), one, rival)

    def _in_family(self, data: MixtureData, plain: Params, family: Family) -> Params:
        """EM's fits as starts, with the terms of ``start`` that EM lacks."""
        return in_family(data, plain.but(spread=self.start.spec.spread), family)

    def _two(self, sample: SearchSample, varying: Varying, one: Params, working: Params | None) -> _Fits:
        """A few outliers are no group with an effect of its own, but in the null they are an explanation."""
        data, b = sample.seen(varying), len(one)
        counts = sample.counts(varying) if varying == self.plan.views.whole else None
        halves = starts.halves(data, in_view(sample, one if working is None else working, varying))
        if working is None:
            return _best(data, halves, 0.01, 12, counts)
        screened = screen(data.outcomes([*range(b)] * 3), halves, 8)
        pair = screened.params[(screened.objective.view(-1, b).argmax(0).numpy() * b + np.arange(b)).tolist()]
        parts, order = [], []
        for family in dict.fromkeys(spec.family for spec in one.specs):
            order += (rows := [j for j, spec in enumerate(one.specs) if spec.family is family])
            parts.append(self._in_family(data.outcomes(rows), pair[rows], family))
        return _best(data, Params.join(parts)[sorted(range(b), key=order.__getitem__)], 0.01, 10, counts)


def _best(
    data: MixtureData, trials: Params, tol: float, max_iter: int, counts: Counts | None = None
) -> _Fits:
    """Race the ``trials``, which go through the b outcomes several times, and keep each outcome's best.

    With the data's ``counts``, groups that are too small to be reported have an objective of −∞.
    """
    b = len(data.y)
    owner = np.arange(len(trials)) % b
    found = maximise(data.outcomes(owner.tolist()), trials, tol=tol, max_iter=max_iter, race=Race(owner))
    reached = torch.from_numpy(found.point.objective)
    if counts:
        sizes = map(Sizes, found.point.events.tolist(), found.point.members.tolist())
        reached[[not has_large_groups(trials.spec, own, counts) for own in sizes]] = -math.inf
    objective, choice = reached.view(-1, b).max(0)
    return _Fits(objective, found.params[(choice.numpy() * b + np.arange(b)).tolist()])


def _comparison(plan: Plan, one: Found) -> _Comparison:
    """The groups keep the best single group's change with time only if it is required or pays its price."""
    sample, fit, spec, views = one.sample, one.fit, one.fit.spec, plan.views
    is_plain = not (spec.cure or spec.family.n_shape or spec.changes_with_time)
    families = [family for family in plan.families if is_plain and not family.n_shape]
    baseline = views.baseline if plan.rivals and not views.whole.baseline else None
    constant = fit
    if spec.changes_with_time:
        [constant] = sample.fit([Start(fit.params.as_spec(spec.constant_in_time()))])
        nested = _Comparison(plan, baseline, families, fit.params, None, has_change=True)
        if plan.over_time.required or nested(sample.data)[0] > fit.price - constant.price:
            return nested

    def at_each_point(params: Params) -> list[Params]:
        points = plan.changes.points.items()
        return [params.as_spec(params.spec.with_late(columns, point)) for point, columns in points]

    changing = at_each_point((fit if spec.late else constant).params)
    if changing and not spec.late:  # Another law or a cure fraction may have stood in for the change.
        other = settled(sample, best_of(sample.fit(list(map(Start, changing)))))
        if other.spec.constant_in_time() != constant.spec:
            changing += at_each_point(other.params)
    changing += [fit.params] * spec.changes_with_time
    others = Params.join(changing) if changing else None
    return _Comparison(plan, baseline, families, constant.params, others, spec.changes_with_time)


def bootstrap_homogeneity(
    prepared: Prepared, plan: Plan, one: Found, n_bootstrap: int, tick: Callable[[int], object]
) -> HomogeneityTest:
    """Redraw the failure times from the null model, and repeat the whole comparison on each draw."""
    data, views, compare = one.sample.data, plan.views, _comparison(plan, one)
    [statistic], alike, rival = compare(data)
    null = rival.params if rival and rival.objective > alike.objective else alike.params.single(0)

    rows = _drawn_rows(data, plan.generator)
    data = replace(data.rows(rows), weight=None)
    at_once, drawn = max(1, _ROWS_AT_ONCE // data.n), []
    for first in range(0, n_bootstrap, at_once):
        count = min(at_once, n_bootstrap - first)
        uniform = torch.rand(2, count, data.n, generator=plan.generator, dtype=torch.float64, device="cpu")
        observed = redraw(
            prepared, rows, views.seen(data, null.spec.varying), null, uniform.to(data.z.device)
        )
        drawn.append(compare(replace(data, observed=observed))[0])
        tick(count)
    null_statistics = torch.cat(drawn)
    p_value = (1 + int((~(null_statistics < statistic)).sum())) / (1 + n_bootstrap)
    return HomogeneityTest(float(statistic), p_value, null.spec.family.name, null_statistics.to(data.z))


def _drawn_rows(data: MixtureData, generator: torch.Generator) -> Tensor:
    """The rows to redraw: as many independent subjects as the data are worth, within a limit."""
    events = float(data.event[0].to(data.counted) @ data.counted)
    count = round(data.size * min(1, 1.5 * _DRAWN_EVENTS / events))
    if data.weight is None:
        return torch.arange(count, device=data.z.device)
    return torch.multinomial(data.weight.cpu(), max(count, 2), replacement=True, generator=generator).to(
        data.z.device
    )
