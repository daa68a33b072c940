"""The fit to subjects with several rows, in the user's units."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.autograd.functional import jacobian as jacobian_of

from risa_torch.data.covariance import part_of, sandwich, standard_errors, transform
from risa_torch.data.histories import changing_columns, to_first_event
from risa_torch.data.rank import check_rank
from risa_torch.data.survival import SurvivalData
from risa_torch.errors import InputError
from risa_torch.fusion.admm import Tick
from risa_torch.fusion.censoring import censoring_weights
from risa_torch.inference import diagnostics as notes
from risa_torch.inference.correction import corrected
from risa_torch.inference.fit_checks import mark_eventless
from risa_torch.inference.leverage import Student
from risa_torch.inference.misfit import MOST_ROWS
from risa_torch.inference.omitted import omitted_in_rows
from risa_torch.inference.sandwich import mean_shares
from risa_torch.mixture.coefficients import Coefficients
from risa_torch.mixture.frailty import FRAILTY, FirstEvent
from risa_torch.mixture.rounding import too_coarse
from risa_torch.mixture.time_ratios import OverTime
from risa_torch.mixture.transformation import Transformed
from risa_torch.model.fits import FittedInputs, MixtureFit, PerSubject, SpreadTerms
from risa_torch.model.paths import GivenThePast
from risa_torch.model.settings import Settings
from risa_torch.search.compared import BASELINE_RIVAL, CHANGING_RIVAL, Compared
from risa_torch.search.contender import Alternative
from risa_torch.search.history_planning import first_sample, prepared, search_histories
from risa_torch.search.history_sample import HistoryFit, HistorySample
from risa_torch.search.history_search import HistorySearch
from risa_torch.search.plan import Option
from risa_torch.search.sampling import cluster_sums

HISTORIES = (
    "subjects with several rows that cannot be joined (a covariate changes, events recur or there is a gap)"
)


def check_supported(data: SurvivalData, settings: Settings, *, is_cut: bool, has_counts: bool) -> None:
    """``data`` are joined already. They were ``is_cut`` if that left fewer rows."""
    if (is_cut or data.subject is not None) and (has_counts or settings.network is not None):
        name = "counts" if has_counts else "A network"
        raise InputError(f"{name} cannot be used where a subject has several rows. Leave one of them out.")
    check_rank(data.w, [f"w column {name!r}" for name in data.names["w"]], beside_constant=True)
    unsupported = {
        "The fusion estimator (selection='mbic')": settings.selection == "mbic",
        "Interval censoring": data.lower is not None and bool((data.lower < data.time).any()),
        "A named family of errors, or proportional times or odds,": "hazards" not in settings.scales,
        "cure=True": settings.cure.required,
        "spread='by_group'": settings.own_spread.required,
    }
    if data.subject is not None and (names := [name for name, is_used in unsupported.items() if is_used]):
        raise InputError(
            f"{names[0]} does not support {HISTORIES}. Leave it out, or keep one row for each subject."
        )


def fit_histories(data: SurvivalData, settings: Settings, tick: Tick) -> MixtureFit:
    if data.has_open_effect:
        if (settings.n_groups or 1) > 1 or settings.over_time.required:
            raise InputError("An arm has no events. Leave n_groups and over_time at their defaults.")
        settings = replace(settings, max_groups=1, over_time=Option.NEVER)
    whole, constant = prepared(data, settings)
    some = first_sample(whole, settings)
    omitted = omitted_in_rows(some.some_rows(MOST_ROWS, settings.generator())[1], int(data.event.sum()))
    adjustment = omitted.adjustment if omitted else None
    if adjustment:
        whole, constant = prepared(data := replace(data, terms=adjustment(data.x, data.w)), settings)
        some = first_sample(whole, settings)
    search, fit = search_histories(whole, some, settings, tick)
    spec, start, reading = fit.spec, to_first_event(data), whole.reading
    law = spec.family
    assert isinstance(law, Transformed)

    order = _order(whole, fit)
    in_units = partial(_coefficients, whole, constant, fit, order)
    estimate = in_units(free := fit.values.flat() @ fit.basis)
    place, jacobian = estimate.positions(), jacobian_of(lambda values: in_units(values).flat(), free)
    covariance, freedom = _covariance(whole, fit)
    is_open, said = _undetermined(whole, fit, order, estimate)
    joint = transform(jacobian, covariance)
    if not is_open.any():
        said |= notes.undetermined_warning(joint)
    joint = joint + torch.where(is_open, torch.inf, 0.0).diag()

    membership, informative = fit.terms.membership[order].T, whole.exposed(spec.varying)[0] > 0
    has_event = cluster_sums(data.event.long(), whole.subject) > 0
    said |= notes.convergence_warning(fit.converged, "The fit", can_run_longer=False)
    effects = fit.values.effects[order]
    said |= notes.coincidence_warning(((effects[:, None] - effects).norm(dim=2) < 0.02).sum(1) > 1)
    said |= notes.limit_warning(spec.k, settings.max_groups)
    said |= notes.overlap_warning(membership[informative], has_event[informative])
    said |= notes.width_warning(int(data.event.sum()), data.x.shape[1])
    if too_coarse(data.time[data.event]):
        said |= notes.COARSE
    elif not settings.n_groups and spec.k == search.limit != settings.max_groups:
        said |= notes.scarcity_warning(spec.k, search.sample.counts(spec.varying).informative_events)
    labels, weights = membership.argmax(1), censoring_weights(start.event, start.time)
    residuals = estimate.sigma * fit.terms.cumulative[order].T.clamp(min=1e-300).log()
    shares = mean_shares(estimate.gamma, start.w, whole.weight, part_of(joint, place.gamma))
    times, none = data.time[data.event].sort().values, torch.zeros_like(estimate.beta)
    table, rivals = _compared(search, fit)
    found = MixtureFit(
        inputs=replace(
            FittedInputs.of(data),
            n_subjects=len(labels),
            changing_columns=changing_columns(data.with_given_x()),
            recurs=reading.recurs,
        ),
        estimate=estimate,
        se=estimate.with_flat(standard_errors(joint)),
        covariance=part_of(joint, place.rho, place.beta),
        proportions=shares[0],
        proportions_se=shares[1],
        subjects=PerSubject(labels, estimate.rho[labels], membership, weights, informative, residuals),
        table=table,
        converged=fit.converged,
        diagnostics=notes.diagnose(membership, informative, weights, said),
        law=FirstEvent(**law.stored()) if reading.recurs else law,
        varies=informative.new_tensor(spec.varying.columns),
        joint_covariance=joint,
        student=Student.of(torch.full((len(joint),), freedom, dtype=joint.dtype, device="cpu"), joint.device),
        rivals=rivals,
        horizon=float(f"{float(times[int(0.95 * len(times))]):.2g}"),
        spread=SpreadTerms(none, none, [], False),
        cure=None,
        modifiers=None,
        over_time=OverTime.of(data, reading.z_reference, spec),
        alternative=_alternative(search, whole, constant),
        adjustment=adjustment,
    )
    return _checked(found, some, settings).to(settings.dtype)


def _checked(fit: MixtureFit, some: HistorySample, settings: Settings) -> MixtureFit:
    """With any misfit up to the first event, and its correction."""
    data, unit = some.data, some.reading.unit
    earlier = data.event.cumsum(0) - data.event.long()
    some = replace(some, data=data.rows(earlier == earlier[some.first][some.subject]))
    places, rows = some.some_rows(MOST_ROWS, settings.generator())
    if unit:
        lower = (rows.time - unit).clamp(min=0).where(rows.event, rows.time)
        rows = replace(rows, lower=lower if rows.entry is None else lower.maximum(rows.entry))
    gap, correction = corrected(
        rows, lambda own: GivenThePast.of(replace(fit, correction=own), some.data, places)
    )
    return replace(fit, correction=correction).with_warnings(notes.misfit_warning(gap))


def _order(whole: HistorySample, fit: HistoryFit) -> Tensor:
    """Of the groups, by their first varying effect on time."""
    direction = whole.reading.to_design[fit.spec.varying.columns.index(True)]
    return (fit.values.effects[:, : len(direction)] @ direction).argsort(descending=True, stable=True)


def _coefficients(
    whole: HistorySample, constant: Tensor, fit: HistoryFit, order: Tensor, free: Tensor
) -> Coefficients:
    """The log cumulative hazard is (h − location)/σ, where h has a mean slope of 1."""
    data, reading, spec, values = whole.data, whole.reading, fit.spec, fit.values.with_flat(fit.basis @ free)
    family = spec.family
    assert isinstance(family, Transformed)
    q, flags, (shape, sigma) = (
        data.z.shape[1],
        spec.varying.columns,
        family.shape_and_sigma(values.log_slopes),
    )
    effects = family.bulk[0] * constant - sigma * values.effects[order, :-q] @ reading.to_design.T
    # A column keeps its origin only where groups differ in its effect, and not in baseline.
    origin = reading.origin * free.new_tensor(flags) * (spec.k > 1 and not whole.views.spans_constant(flags))
    effects = effects - (effects[:, :q] @ (reading.origin - origin))[:, None] * constant
    logits, d = values.logits[order] @ reading.to_gate.T, q + data.intercept + data.x.shape[1]
    found = {
        "rho": effects[:, :q].where(free.new_tensor(flags) > 0, effects[0, :q]),
        "intercept": effects[0, q : q + data.intercept].sum(),
        "beta": effects[0, q + data.intercept : d],
        "sigma": sigma,
        "gamma": logits - logits[0],
        "shape": torch.cat([shape, values.log_frailty[: reading.recurs]]),
    }
    found |= {} if data.terms is None else {"confounders": effects[0, d:]}
    found |= {"late_effect": -values.effects[0, -q:] / reading.z_scale} if spec.late else {}
    return Coefficients.of(**found, **({"origin": origin} if origin.any() else {}))


def _covariance(whole: HistorySample, fit: HistoryFit) -> tuple[Tensor, float]:
    """The sandwich of the scores by subject or by cluster, and its degrees of freedom.

    A direction that rests on few subjects leaves little score, and gets half the model's variance at least.
    """
    scores = cluster_sums(fit.basis.T @ fit.terms.scores * whole.weight, whole.cluster)
    (values, axes), (size, count) = torch.linalg.eigh(fit.information), scores.shape
    roots, freedom = values.clamp(min=1e-12).sqrt(), max(count - (size if whole.cluster is None else 2), 1)
    scores = (axes / roots).T @ scores
    spread, turn = torch.linalg.eigh(scores @ scores.T * count / freedom)
    turn = axes * roots @ turn
    return sandwich(fit.information, turn * spread.clamp(min=0.5) @ turn.T), freedom


def _undetermined(
    whole: HistorySample, fit: HistoryFit, order: Tensor, estimate: Coefficients
) -> tuple[Tensor, dict[str, str]]:
    """Which entries of ``estimate.flat()`` have too few events or clusters, and the warnings that say so."""
    data, flags = whole.data, estimate.with_flat(torch.zeros_like(estimate.flat()))
    events, least = flags.rho.new_tensor(fit.sizes.events)[order], sum(fit.spec.varying.columns) + 3
    said = notes.size_warning(events[:, None], least)
    if said:
        flags.rho.add_(
            ((events < least)[:, None] & (events.new_tensor(fit.spec.varying.columns) > 0)).to(events)
        )
    for j, column in enumerate(data.z.T if data.cluster is not None else ()):
        arms = (data.cluster[arm] for arm in (column > column.min(), column < column.max()))  # type: ignore[index]
        if any(len(arm.unique()) == 1 for arm in arms):
            flags.rho[:, j] = 1
            said |= notes.undetermined_warning(events.new_full((1, 1), torch.inf))
    said |= mark_eventless(data, flags)
    return flags.flat() > 0, said


def _compared(search: HistorySearch, reported: HistoryFit) -> tuple[list[Compared], list[Compared]]:
    """Each K's best fit and the rivals, on the sample that chose among them."""
    winner, baseline, sample = search.winner, search.baseline_rival, search.sample
    time, weight = (part[sample.data.event] for part in (sample.data.time, sample.data.row_weight))
    of_widths = float(weight @ sample.reading.event_widths(time).log())  # so that an event has a density
    has_all = len(reported.terms.membership[0]) == len(sample.weight) and not sample.reading.heaps

    def row(fit: HistoryFit, rival: str | None) -> Compared:
        shown = reported if fit is winner and has_all else fit
        return Compared(
            n_groups=fit.spec.k,
            errors=FRAILTY if sample.reading.recurs else fit.spec.family.name,
            log_likelihood=float(shown.terms.log_likelihood) - of_widths,
            n_parameters=shown.basis.shape[1],
            criterion=fit.criterion + 2 * of_widths / sample.design_effect,
            admissible=search.is_admissible(fit),
            varies=list(fit.spec.varying.columns),
            rival=rival,
            changes_with_time=fit.spec.changes_with_time,
            proportional="hazards",
        )

    worst_first = sorted(search.answers, key=lambda fit: (fit.admissible, -fit.criterion))
    by_size = sorted({fit.spec.k: fit for fit in (*worst_first, winner)}.items())
    changing = next((fit for fit in reversed(worst_first) if fit.spec.late and not winner.spec.late), None)
    table = [row(fit, BASELINE_RIVAL if baseline and fit.spec.effects_differ else None) for _, fit in by_size]
    return table, [
        row(fit, name) for name, fit in ((BASELINE_RIVAL, baseline), (CHANGING_RIVAL, changing)) if fit
    ]


def _alternative(search: HistorySearch, whole: HistorySample, constant: Tensor) -> Alternative | None:
    if (other := search.contender) is None:
        return None
    order, weight = _order(whole, other), search.sample.weight
    estimate = _coefficients(whole, constant, other, order, other.values.flat() @ other.basis)
    shares = other.terms.membership[order] @ weight / weight.sum()
    facts = OverTime.of(whole.data, whole.reading.z_reference, other.spec)
    gap = abs(other.criterion - search.winner.criterion)
    return Alternative.of(gap, shares, estimate, facts, "hazards")
