"""The models that are one edit away from a fit. ``Plan.tries`` says which of them the settings allow."""

import math
from collections.abc import Iterable, Iterator

from risa_torch.mixture.blocks import LEAST_LOG_SIGMA
from risa_torch.mixture.laws import Family
from risa_torch.mixture.shaped import Flexible
from risa_torch.mixture.spec import Spec, Varying
from risa_torch.search.covariates import promising_columns
from risa_torch.search.plan import Plan
from risa_torch.search.sample import Fit, SearchSample


def flexible_laws(events: float) -> list[Family]:
    """One with three slopes, and one that gains a slope with each doubling of the events, up to eight."""
    most = min(max(round(math.log2(max(events, 1))) - 3, 3), 8)
    return [Flexible.with_slopes(count) for count in sorted({3, most})]


def with_same_groups(sample: SearchSample, fit: Fit) -> Iterator[Spec]:
    """Another law, or one term more or fewer."""
    plan, spec, noisy = sample.plan, fit.spec, _has_noise(fit)
    named = plan.classical if spec.is_transformed else plan.named
    laws = [*named, *plan.transformed_near(spec.family), *flexible_laws(sample.counts(spec.varying).events)]
    yield from (spec.but(family=law) for law in laws if noisy or not law.n_shape)

    for_spread, for_cure = promising_columns(sample, fit)
    yield from (
        spec.but(spread=columns)
        for columns in _changed(spec.spread, for_spread if noisy else [], spec.spread)
    )
    yield from _with_other_cure(plan, spec, for_cure)
    if spec.k > 1:
        yield spec.but(own_spread=not spec.own_spread and noisy)
        yield from (spec.but(varying=varying) for varying in _other_columns(plan, spec.varying))


def with_other_changes(sample: SearchSample, fit: Fit) -> Iterator[Spec]:
    """One term more or fewer by which an effect changes with time, or another change point."""
    changes, spec = sample.plan.changes, fit.spec
    if not (changes.spread and _has_noise(fit)):
        return
    for j in changes.spread:
        yield spec.but(z_spread=_toggled(spec.z_spread, j))
        if spec.change_point is None:
            for point in changes.first_points(j):
                yield spec.with_late((j,), point)
                yield spec.constant_in_time().with_late((j,), point)
        elif j in changes.points[spec.change_point]:
            yield spec.with_late(_toggled(spec.late, j), spec.change_point)
    if spec.change_point is not None:
        yield spec.constant_in_time().but(z_spread=spec.late)
        yield from (spec.with_late(spec.late, p) for p in changes.points_near(spec.change_point, spec.late))


def _toggled(columns: tuple[int, ...], column: int) -> tuple[int, ...]:
    return tuple(sorted({*columns} ^ {column}))


def with_other_groups(sample: SearchSample, fit: Fit) -> Iterator[Spec]:
    """One group more or fewer, and the competing explanations of the groups."""
    plan, spec = sample.plan, fit.spec
    if spec.changes_with_time and not (plan.over_time.required or spec.k > 1):
        spec = spec.constant_in_time()  # groups compete with the change
    for k in (spec.k - 1, spec.k + 1) if spec.k > 1 else (plan.n_groups or 2,):
        yield from under_usual_laws(plan, with_size(plan, spec, k))
    if spec.k == 1:
        if spec.cure_depends_on_z:  # those who seem cured may be a group that fails late
            yield from under_usual_laws(plan, with_size(plan, spec.but(cure=()), plan.n_groups or 2))
        return
    fewer, one = with_size(plan, spec, spec.k - 1), with_size(plan, spec, 1)
    # With one σ, a wide group beside a narrow one is cut into several.
    for k in range(2, spec.k) if _has_noise(fit) else ():
        yield from under_usual_laws(plan, spec.but(k=k, own_spread=True))
    if fewer.k == 1 or not _has_noise(fit):
        yield from under_usual_laws(plan, fewer.but(own_spread=False))
    if not spec.cure:
        yield from (fewer.but(cure=terms) for terms in ((0,), plan.cure_terms))
    yield one.but(family=flexible_laws(sample.counts(spec.varying).events)[-1])
    if plan.rivals and plan.views.baseline:
        for k in range(2, spec.k + 2):
            yield from under_usual_laws(plan, spec.but(varying=plan.views.baseline, k=k))


def with_size(plan: Plan, spec: Spec, k: int) -> Spec:
    """The same model with k groups. One group has no parts that vary."""
    if k == 1:
        return spec.but(k=1, varying=plan.views.whole, own_spread=False)
    return spec.but(k=k, own_spread=spec.own_spread or plan.own_spread.required)


def under_usual_laws(plan: Plan, spec: Spec) -> list[Spec]:
    """A model under its own law, and under the classical ones."""
    return list(dict.fromkeys([spec, *(spec.but(family=family) for family in plan.classical)]))


def _has_noise(fit: Fit) -> bool:
    """Without noise, σ rests on its lower bound, and a shape or a further term in σ would evade that."""
    return bool(fit.params.log_sigma > LEAST_LOG_SIGMA + 1)


def _changed(
    columns: tuple[int, ...], promising: list[int], removable: Iterable[int]
) -> Iterator[tuple[int, ...]]:
    """With the first one, two or three ``promising`` columns added, or with one column removed."""
    yield from (tuple(sorted({*columns, *promising[: j + 1]})) for j in range(len(promising)))
    yield from (tuple(j for j in columns if j != removed) for removed in removable)


def _with_other_cure(plan: Plan, spec: Spec, promising: list[int]) -> Iterator[Spec]:
    first_of_x = 1 + len(spec.varying.columns)
    of_x = tuple(term for term in spec.cure if term >= first_of_x)
    yield from (spec.but(cure=terms) for terms in ((), (0, *of_x), (*plan.cure_terms, *of_x)))
    yield from (
        spec.but(cure=terms) for terms in _changed(spec.cure, [first_of_x + j for j in promising], of_x)
    )
    if not spec.cure:  # a long tail may have taken the place of the cured share
        yield from under_usual_laws(plan, spec.but(cure=plan.cure_terms))


def _other_columns(plan: Plan, varying: Varying) -> Iterator[Varying]:
    """One column of z more or fewer varies."""
    flags = varying.columns
    if plan.rivals and any(flags):
        toggled = ((*flags[:j], not flag, *flags[j + 1 :]) for j, flag in enumerate(flags))
        yield from (plan.views.some(other) for other in toggled if any(other))
        yield plan.views.whole
