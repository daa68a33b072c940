"""Where each fit starts: the first ones, and those of the neighbours that the climb asks for."""

from dataclasses import dataclass, field, replace

from risa_torch.mixture.em import WORKING, plain
from risa_torch.mixture.likelihood import rowwise
from risa_torch.mixture.params import Params
from risa_torch.mixture.shaped import Flexible
from risa_torch.mixture.spec import Spec, Varying
from risa_torch.search import neighbours, starts
from risa_torch.search.conversions import converted, in_family
from risa_torch.search.sample import ONE_GROUP, Fit, Grouping, SearchSample, Start
from risa_torch.search.screening import Screening

GROWTH_EVENTS = 20_000  # a group that does not show among this many could not repay its cost


@dataclass
class Starter:
    """Makes starts on one sample. EM explores a ``small`` one, once for each view, with and without cure."""

    sample: SearchSample
    small: SearchSample
    earlier: dict[tuple[Spec, Grouping], Fit] = field(default_factory=dict)  # on the sample before
    screenings: dict[tuple[Varying, bool], Screening] = field(default_factory=dict)
    used: set[tuple[Spec, Grouping]] = field(default_factory=set)  # EM's groupings that have been handed out
    _grown: dict[tuple[Grouping, Varying, bool], Fit] = field(default_factory=dict)

    def on(self, sample: SearchSample, fits: list[Fit]) -> "Starter":
        """For a larger sample, given the ``fits`` on this one."""
        earlier = {(fit.spec, fit.grouping): fit for fit in fits}
        return Starter(sample, self.small, earlier, self.screenings, self.used)

    def first(self) -> list[Start]:
        """EM's best groups for each K up to one beyond its choice, with the parts that are required."""
        plan, whole = self.sample.plan, self.sample.plan.views.whole
        screening, due = self.screening(whole), []
        flexible = neighbours.flexible_laws(self.sample.counts(whole).events)[-1]
        for k, fit in screening.fits.items():
            spec = neighbours.with_size(plan, fit.spec.but(cure=(0,) * plan.cure.required), k)
            spec = spec.but(z_spread=plan.changes.spread * plan.over_time.required)
            specs = neighbours.under_usual_laws(plan, spec) if plan.families else []
            specs += [spec.but(family=flexible)] if k == 1 or not specs else []
            if k <= screening.best_size + 1:
                due += [start for spec in specs if plan.tries(spec) for start in self._from_plain(fit, spec)]
        return due

    def screening(self, varying: Varying, cured: Fit | None = None) -> Screening:
        """EM knows no cure, so given a ``cured`` fit it weighs subjects by their chance of no cure."""
        if (key := (varying, cured is not None)) not in self.screenings:
            found = Screening(_uncured(self.small, cured), varying)
            found.explore(thorough=varying == self.sample.plan.views.whole)
            larger = self.sample.data.n > self.small.data.n
            self.screenings[key] = found.on(_uncured(self.sample, cured)) if larger else found
        return self.screenings[key]

    def _edited(self, fit: Fit, spec: Spec) -> Start:
        """The groups of ``fit`` in another model. A new cured share starts far off, and needs some steps."""
        # A flexible law is made anew, since more events place its knots further into the tails.
        if (earlier := self.earlier.get((spec, fit.grouping))) and not isinstance(spec.family, Flexible):
            return Start(earlier.params, fit.grouping, patience=0)
        near = spec.varying == fit.spec.varying and bool(spec.cure) <= bool(fit.spec.cure)
        near &= spec.is_transformed <= fit.spec.is_transformed
        return Start(converted(self.sample, fit.params, spec), fit.grouping, patience=0 if near else 1)

    def starts(self, spec: Spec, fit: Fit) -> list[Start]:
        """For a model that is a neighbour of ``fit``."""
        if spec.k == fit.k and (spec.effects_differ or not fit.spec.effects_differ):
            return [self._edited(fit, spec)]
        by_em = self._by_em(spec, fit) if spec.k > 1 else []
        return by_em + (self._in_own_form(spec, fit) if spec.law == fit.spec.law else [])

    def _from_plain(self, found: Fit, spec: Spec) -> list[Start]:
        """One of EM's fits as a start for ``spec``, unless it has been one before."""
        if (spec, found.grouping) in self.used:
            return []
        self.used.add((spec, found.grouping))
        return [Start(converted(self.sample, found.params, spec), found.grouping, patience=bool(spec.cure))]

    def _by_em(self, spec: Spec, fit: Fit) -> list[Start]:
        """The best groups that EM has found in the model's view, and the best way to add one to ``fit``."""
        screened = self.screening(spec.varying, fit if fit.spec.cure and spec.cure else None).fits
        found, own = [screened.get(spec.k)], screened.get(fit.k)
        # The screening has already added to its own groups, but only on the small sample.
        is_explored = self.sample is self.small and found[0] and own and own.grouping is fit.grouping
        if spec.k == fit.k + 1 and spec.varying == fit.spec.varying and not is_explored:
            found.append(self._grow(fit))
        due = [start for one in found if one for start in self._from_plain(one, spec)]
        for start in due if spec.cure and spec.cure == fit.spec.cure else []:
            start.params.block("cure").copy_(fit.params.block("cure"))
        for start in due if spec.is_transformed and spec.law == fit.spec.law else []:
            start.params.shape.copy_(fit.params.shape)
        return due

    def _in_own_form(self, spec: Spec, fit: Fit) -> list[Start]:
        """The fit's own groups, with one dropped or split. These keep the parts that EM lacks."""
        data = self.sample.seen(fit.spec.varying)
        if spec.k == fit.k:
            found = fit.params
        elif spec.k > 1 and spec.varying != fit.spec.varying:
            return []
        elif spec.k == fit.k - 1:
            found = starts.deaths(fit.params)
        elif spec.k == fit.k + 1 and not _is_plain(fit.params):
            found = starts.halves(data, fit.params) if fit.k == 1 else starts.splits(data, fit.params)
        else:
            return []
        found = converted(self.sample, found, spec)
        return [
            Start(found[j : j + 1], Grouping() if spec.k > 1 else ONE_GROUP, patience=2)
            for j in range(len(found))
        ]

    def _grow(self, fit: Fit) -> Fit:
        if (key := (fit.grouping, fit.spec.varying, bool(fit.spec.cure))) not in self._grown:
            sample = _uncured(self.sample.at_most(GROWTH_EVENTS), fit if fit.spec.cure else None)
            screening = Screening(sample, fit.spec.varying)
            self._grown[key] = screening.grow(plain(in_family(screening.data, fit.params, WORKING)))
        return self._grown[key]


def _is_plain(params: Params) -> bool:
    """Whether the model has no parameters but those that EM fits: effects, proportions and one σ."""
    return len(params.layout) == params.rho.numel() + params.beta.numel() + params.layout.k + 1


def _uncured(sample: SearchSample, cured: Fit | None) -> SearchSample:
    if cured is None:
        return sample
    chance = 1 - rowwise(sample.seen(cured.spec.varying), cured.params).cured[0]
    return SearchSample(replace(sample.data, weight=sample.data.row_weight * chance), sample.plan)
