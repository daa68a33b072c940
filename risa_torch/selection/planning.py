"""From the user's settings and data to a search of the mixtures."""

from collections.abc import Callable
from dataclasses import replace

from risa_torch.errors import InputError
from risa_torch.inputs.data import SurvivalData
from risa_torch.mixture.families import get_family
from risa_torch.mixture.params import Params
from risa_torch.search.criterion import Criterion
from risa_torch.search.plan import Plan
from risa_torch.search.prepare import Prepared, prepare
from risa_torch.search.search import Found, search
from risa_torch.selection.result import Tick
from risa_torch.selection.settings import Settings

SHAPE_EVENTS = 40  # with fewer, a flexible law is not even a rival


def planned(
    source: SurvivalData, settings: Settings, tick: Tick = lambda count: None
) -> tuple[Prepared, Plan]:
    """Standardise the data, and decide what the search may try on them."""
    generator, chooses = settings.generator(), len(settings.families) > 1
    # Whoever gives intervals and names a family has said which times are exact.
    prepared = prepare(source, generator, settings.dtype, read_ties=source.lower is None or settings.rivals)
    criterion, fixed, views = Criterion.of(prepared.data), settings.n_groups, prepared.views
    if fixed and fixed > 1 and criterion.n_parameters(fixed) > criterion.events:
        raise InputError(
            f"n_groups = {fixed} needs {criterion.n_parameters(fixed)} parameters, "
            f"but there are only {criterion.events:.0f} events. Ask for fewer groups, or use fewer columns."
        )
    most = 1 if prepared.coarse or (prepared.at_visits and settings.rivals) else criterion.most_groups()
    has_shape = chooses and criterion.events >= SHAPE_EVENTS and not (prepared.coarse or prepared.at_visits)
    whole = views.whole
    # A second peak in a flexible law and a subgroup intercept cannot be told apart. With the flexible
    # law held to one peak, the named families must span more skew.
    has_baseline = chooses and views.spans_constant(whole.varies)
    afforded = prepared.afforded([*settings.families, *["flexible"] * has_shape, *["gumbel"] * has_baseline])
    plan = Plan(
        views,
        whole,
        [get_family(name) for name in afforded if name != "flexible"],
        flexible=(False, True) if "flexible" in afforded else (not settings.families,),
        single_peak=has_baseline and fixed != 1,
        cure=settings.cure,
        arms=prepared.arms(),
        own_spread=settings.own_spread,
        rivals=settings.rivals,
        flexible_rival=has_shape and not whole.baseline,
        n_groups=fixed,
        limit=fixed or min(settings.max_groups or most, most),
        generator=generator,
        tol=settings.tol**2 / 10,
        max_iter=min(settings.max_iter, 500),
        tick=tick,
    )
    return prepared, plan


def run(
    prepared: Prepared, plan: Plan, partitions: Callable[[Params, int], dict[int, Params]] = lambda *_: {}
) -> Found:
    """Search the prepared data."""
    x = prepared.source.x
    return search(prepared.data, plan, partitions, x[prepared.order] if x.shape[1] else None)


def one_group(source: SurvivalData, settings: Settings) -> tuple[Prepared, Plan, Found]:
    """The best model in which all subjects are alike, from which the tests and the bound start."""
    prepared, plan = planned(source, replace(settings, n_groups=1))
    if plan.whole.baseline and len(plan.flexible) > 1:
        plan = replace(plan, single_peak=True)
    return prepared, plan, run(prepared, plan)
