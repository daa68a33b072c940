"""What a finished mixture leaves uncertain."""

import itertools

import torch
from torch import Tensor

from risa_torch.data.rank import undetermined_by
from risa_torch.data.survival import SurvivalData
from risa_torch.inference import diagnostics as notes
from risa_torch.mixture.coefficients import Coefficients
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.derivatives import residuals
from risa_torch.mixture.families import get_family
from risa_torch.mixture.params import Params
from risa_torch.mixture.rounding import depends_on_rounding
from risa_torch.search.conversions import converted
from risa_torch.search.covariates import spread_features
from risa_torch.search.criterion import Counts
from risa_torch.search.objections import least_events
from risa_torch.search.plan import Plan
from risa_torch.search.planning import SearchSettings
from risa_torch.search.prepare import Prepared
from risa_torch.search.reference import is_two_valued
from risa_torch.search.sample import Start
from risa_torch.search.search import Found

_ROWS = 4000  # of the shuffled data: enough to judge a share


def coincident(params: Params) -> Tensor:
    """Which groups lie within σ/50 of another, as happens when too many are asked for."""
    rho = params.rho[0] / params.log_sigma[0].exp()
    return ((rho[:, None] - rho).norm(dim=2) < 0.02).sum(1) > 1


def undetermined(
    prepared: Prepared, found: Found, params: Params, estimate: Coefficients, shares: Tensor, is_marked: bool
) -> tuple[Tensor, dict[str, str]]:
    """Which entries of ``estimate.flat()`` the data leave open, and the warnings that say why.

    ``params`` has the groups in their reported order, and ``shares`` ``(K, n)`` holds the memberships.
    """
    source, varying = prepared.source, params.spec.varying
    data, varies = found.sample.seen(varying), [j for j, flag in enumerate(varying.columns) if flag]
    last = prepared.standardised(source.time[(prepared.exposure != 0).any(1)].max().log())
    # Few of a group need have failed if covariates tell who is in it, or to show its hazard or odds.
    if is_marked or params.spec.is_transformed:
        last = torch.full_like(last, 1e3)
    exposed = torch.stack([prepared.exposure[prepared.order, j] != 0 for j in varies])
    unseen, said = _unseen_effects(
        data, params, shares, exposed, last, [source.names["z"][j] for j in varies]
    )
    flags = estimate.with_flat(torch.zeros_like(estimate.flat()))
    for j, column in zip(varies, (coincident(params).to(unseen.device)[:, None] | unseen).T, strict=True):
        flags.rho[:, j] = column
    said |= mark_eventless(source, flags)
    return flags.flat() > 0, said


def is_separated(data: MixtureData, log_likelihood: float) -> bool:
    """Whether a fit gives every outcome a probability of nearly 1, so that its likelihood has no peak."""
    return data.observed.high is not None and log_likelihood > -0.01 and not data.observed.exact.any()


def _unseen_effects(
    data: MixtureData, params: Params, membership: Tensor, exposed: Tensor, last: Tensor, names: list[str]
) -> tuple[Tensor, dict[str, str]]:
    """Which groups' effects of which columns the data cannot show, ``(K, columns)``, and a warning.

    Only the subjects ``exposed`` ``(columns, n)`` to a column bear on its effect. Among them a group may
    have too few events, by its ``membership`` ``(K, n)``. Or it lies beyond follow-up, which ends at
    ``last`` ``(n,)``: by then, its chance of failing is under half that of the other groups.
    """
    if len(membership) == 1:
        return exposed.new_zeros(1, len(exposed)), {}
    counted = (exposed * data.row_weight).T
    events = (membership * data.event) @ counted
    least = events.new_tensor([least_events(total, len(data.z)) for total in events.sum(0).tolist()])
    at_the_end = residuals(data.rows(slice(_ROWS)), params, last[None, :_ROWS])[0]
    fails = -params.law.log_survival(at_the_end).T.expm1()
    share = membership.mean(1, keepdim=True)
    chance = fails @ counted[:_ROWS] / counted[:_ROWS].sum(0)
    beyond = chance < 0.5 * ((share * chance).sum(0) - share * chance) / (1 - share)
    few = events < least
    columns = [
        None if everyone else name for name, everyone in zip(names, exposed.all(1).tolist(), strict=True)
    ]
    said = notes.size_warning(torch.where(few, events, torch.inf), torch.inf, columns)
    return beyond | few, said | notes.follow_up_warning(beyond, columns)


def mark_eventless(source: SurvivalData, marks: Coefficients) -> dict[str, str]:
    """Add 1 to the ``marks`` of the coefficients that the events leave open, and return any warning."""
    if not source.has_eventless:
        return {}
    q, p = source.z.shape[1], source.x.shape[1]
    flags = undetermined_by(torch.cat([source.z, source.common], 1), source.event)
    flags = flags if source.intercept else torch.cat([flags[:q], flags.new_zeros(1), flags[q:]])
    names = itertools.compress([*source.names["z"], "the intercept", *source.names["x"]], flags.tolist())
    for part, more in zip(
        (marks.rho, marks.intercept.view(1), marks.beta), flags.split([q, 1, p]), strict=True
    ):
        part.add_(more.to(part))
    return notes.eventless_warning(list(names))


def about_the_data(prepared: Prepared, plan: Plan, k: int, settings: SearchSettings) -> dict[str, str]:
    """Say when the data, and not the criterion, ended the search, and what else they leave open."""
    source = prepared.source
    said = notes.width_warning(int(source.event.sum()), source.x.shape[1])
    if not plan.transformed and depends_on_rounding(source, prepared.recording.unit):
        said |= notes.rounding_warning(prepared.recording.unit)
    if prepared.recording.coarse:
        return notes.COARSE | said
    if prepared.recording.at_visits:
        said = notes.visit_warning(settings.rivals) | said
    if settings.n_groups or k == settings.max_groups or k < plan.limit:
        return said
    return notes.scarcity_warning(k, Counts.of(prepared.data).informative_events) | said


def about_the_spread(prepared: Prepared, found: Found) -> dict[str, str]:
    """Groups with different effects spread log T most where z is large; so can one group's errors.

    This covers the spreads that the search did not try.
    """
    z, fit = prepared.exposure, found.fit
    if not fit.spec.effects_differ or fit.spec.z_spread:
        return {}
    if (z := z[:, z.amin(0) < z.amax(0)][prepared.order]).shape[1] == 0:
        return {}
    two_sided = (z.amin(0) < 0) & ~is_two_valued(z)
    if found.sample.plan.changes.spread and not two_sided.any():
        return {}
    # log σ may be linear in z, or grow with the distance from 0 as a random effect would make it.
    sizes = (z[:, two_sided].square() / z[:, two_sided].square().mean(0) + 0.25).log()
    sample, added = found.sample.with_more_spread(spread_features(torch.cat([z, sizes], dim=1)).T)
    one = found.ranking.by_size[1].params
    one = one.as_spec(one.spec.constant_in_time())
    spec = one.spec.but(spread=one.spec.spread + added)
    laws = [
        spec,
        spec.but(family=get_family("normal")),
        *[spec.but(family=fit.spec.family)] * (not fit.spec.family.n_shape),
    ]
    starts = [Start(converted(sample, one.for_data(sample.data), spec)) for spec in dict.fromkeys(laws)]
    fits = sample.fit(starts, lambda spec: fit.criterion + notes.SPREAD_MARGIN)
    return notes.spread_warning(min(rival.criterion for rival in fits), fit.criterion)
