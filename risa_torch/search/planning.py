"""From the user's settings and data to a search of the mixtures."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risa_torch.data.kaplan_meier import KaplanMeier
from risa_torch.data.nested import on_host
from risa_torch.data.survival import SurvivalData
from risa_torch.errors import InputError
from risa_torch.fusion.admm import Tick
from risa_torch.fusion.mbic import FusionSettings
from risa_torch.mixture.families import get_family
from risa_torch.mixture.heaps import spread_out
from risa_torch.mixture.rounding import depends_on_rounding
from risa_torch.mixture.shaped import Flexible
from risa_torch.search.changes import LEAST_EVENTS, Changes, unconfirmed_steps
from risa_torch.search.criterion import Counts
from risa_torch.search.cure import LATE_HAZARD, late_share_of_hazard
from risa_torch.search.knots import transformations
from risa_torch.search.plan import Option, Plan
from risa_torch.search.prepare import Prepared, prepare
from risa_torch.search.ranking import CLEARLY
from risa_torch.search.reference import nearest_to_zero
from risa_torch.search.search import Found, search

MIXTURE_ITERATIONS = 500  # the most Newton steps, whatever ``max_iter`` allows ADMM


@dataclass(frozen=True)
class SearchSettings(FusionSettings):
    """Those of the fusion estimator, and the search's own."""

    families: tuple[str, ...]  # the named ones to choose among; none for a flexible law alone
    scales: tuple[str, ...]  # what may be proportional: "times", "hazards" and "odds"
    cure: Option
    own_spread: Option
    over_time: Option
    rivals: bool  # whether groups must beat other explanations
    sparse_gate: bool  # whether the columns of w must earn their place in the gate
    seed: int

    def generator(self) -> torch.Generator:
        """A private CPU generator: the global state is untouched, and every device sees the same draws."""
        return torch.Generator().manual_seed(self.seed)


def planned(
    source: SurvivalData,
    settings: SearchSettings,
    tick: Tick = lambda count: None,
    origin: Tensor | None = None,
) -> tuple[Prepared, Plan]:
    """Standardise the data, and decide what the search may try on them."""
    generator, automatic = settings.generator(), len(settings.families) > 1
    # Whoever gives intervals and names a family has said which times are exact.
    prepared = prepare(
        source,
        generator,
        settings.dtype,
        read_ties=source.lower is None or settings.rivals,
        read_schedule=settings.rivals,
        origin=origin,
    )
    counts, fixed, views = Counts.of(prepared.data), settings.n_groups, prepared.views
    counts.check_groups(fixed or 1)
    recording = prepared.recording
    most = 1 if recording.coarse else counts.most_groups()
    # Under a named family, visits are not read as intervals.
    hides_shape = recording.coarse or (recording.at_visits and not settings.rivals)
    has_shape = automatic and not hides_shape
    # A second peak in a flexible law and a subgroup intercept cannot be told apart. With the flexible
    # law held to one peak, the named families must span more skew.
    has_baseline = automatic and views.spans_constant(views.whole.columns)
    families = [get_family(name) for name in (*settings.families, *["gumbel"] * has_baseline)]
    per_coefficient = counts.events / (counts.q + counts.p + 2)
    may_bend = has_shape and per_coefficient >= Flexible.events_per_coefficient
    some = on_host(source.without_x_and_w().rows(prepared.order))
    if settings.rivals and recording.lower is not None:
        some = replace(some, time=spread_out(some.event, recording.lower, recording.upper))
    scales = [scale for scale in settings.scales if scale != "times"]
    # Time ratios would depend on where a unit of time begins, which hazard and odds ratios do not.
    has_times = "times" in settings.scales and not (scales and depends_on_rounding(some, recording.unit))
    curve = KaplanMeier(some.event, some.time, some.case_weights, some.entry)
    transformed = transformations(some, curve, scales) if scales and (may_bend or not has_times) else []
    flexible = Option.OPTIONAL if may_bend and has_times else Option.NEVER
    plan = Plan(
        views,
        [f for f in families if has_times and (not automatic or per_coefficient >= f.events_per_coefficient)],
        [family for family in transformed if family.n_shape or not has_times],  # or else it is named
        flexible=flexible if families else Option.REQUIRED,
        cure=settings.cure,
        own_spread=settings.own_spread,
        over_time=settings.over_time,
        changes=_changes(some, settings.over_time, views.slopes, hides_shape),
        automatic=automatic and ("times" in settings.scales),
        rivals=settings.rivals,
        flexible_rival=has_shape and has_times and not views.whole.baseline,
        single_peak=has_baseline and has_times and fixed != 1,
        levels_off=late_share_of_hazard(some, curve) <= LATE_HAZARD,
        cure_terms=(0, *(1 + j for j in views.slopes)),
        p=source.x.shape[1],
        n_groups=fixed,
        limit=fixed or min(settings.max_groups or most, most),
        generator=generator,
        tol=settings.tol**2 / 10,
        max_iter=min(settings.max_iter, MIXTURE_ITERATIONS),
        tick=tick,
    )
    return prepared, plan


def _changes(some: SurvivalData, over_time: Option, columns: list[int], hides_shape: bool) -> Changes:
    """Where the times cannot show how an effect changes, a change must be asked for."""
    if over_time is Option.NEVER or (hides_shape and not over_time.required):
        return Changes()
    changes = Changes.of(some, columns)
    if over_time.required and not changes.spread:
        raise InputError(
            f"over_time=True needs a column of z with about {LEAST_EVENTS} events at each of two values, or "
            "as many spread over its range. Put the treatment in z, or pass over_time=False."
        )
    return changes


def _confirmed_search(prepared: Prepared, plan: Plan) -> Found:
    """If the winner has a step in its effect that Cox regression does not confirm, search again without."""
    found = search(prepared.data, plan)
    spec = found.fit.spec
    if spec.change_point is None or plan.over_time.required:
        return found
    if not (columns := unconfirmed_steps(prepared.source, spec.late, math.exp(spec.change_point))):
        return found
    return _confirmed_search(prepared, replace(plan, changes=plan.changes.without_steps(columns)))


def search_at_either_origin(
    source: SurvivalData, prepared: Prepared, plan: Plan, settings: SearchSettings
) -> tuple[Prepared, Found]:
    """The groups coincide at the reference value of z. Where 0 may mean no exposure, that is tried too."""
    usual = _confirmed_search(prepared, plan)
    zero = nearest_to_zero(prepared.source.z).cpu() * (prepared.origin != 0)
    if plan.limit == 1 or torch.equal(zero, prepared.origin):
        return prepared, usual
    at_zero, plan = planned(source, settings, plan.tick, zero)
    other = _confirmed_search(at_zero, plan)
    is_better = other.fit.spec.effects_differ and other.fit.criterion < usual.fit.criterion - CLEARLY
    return (at_zero, other) if is_better else (prepared, usual)


def one_group(
    source: SurvivalData, settings: SearchSettings, *, quick: bool = False
) -> tuple[Prepared, Plan, Found]:
    """The best model in which all subjects are alike, from which the tests and the bound start."""
    prepared, plan = planned(source, replace(settings, n_groups=1))
    if plan.views.whole.baseline and plan.flexible is Option.OPTIONAL:
        plan = replace(plan, single_peak=True)
    return prepared, plan, search(prepared.data, plan, quick=quick)
