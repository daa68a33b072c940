"""The default estimator, step by step: omitted terms, the search, the role of w, and the winner's errors."""

from dataclasses import replace

import torch
from torch import Tensor

from risa_torch.data.covariance import part_of, standard_errors
from risa_torch.data.nested import map_tensors
from risa_torch.data.survival import SurvivalData
from risa_torch.errors import InputError
from risa_torch.fusion.admm import Tick
from risa_torch.fusion.censoring import censoring_weights
from risa_torch.inference import diagnostics as notes
from risa_torch.inference import fit_checks
from risa_torch.inference.adjustment import Adjustment
from risa_torch.inference.correction import corrected
from risa_torch.inference.leverage import Student
from risa_torch.inference.misfit import MOST_ROWS
from risa_torch.inference.modifiers import ModifierTest, scanned
from risa_torch.inference.omitted import TO_ADJUST, TO_WARN, omitted_terms
from risa_torch.inference.sandwich import mean_cured, mean_shares, mixture_covariance
from risa_torch.mixture.coefficients import Coefficients
from risa_torch.mixture.laws import Family
from risa_torch.mixture.predictive import Predictive
from risa_torch.mixture.time_ratios import OverTime
from risa_torch.model.fits import (
    CureFraction,
    FittedInputs,
    MixtureFit,
    Modifiers,
    PerSubject,
    SpreadTerms,
    predictive,
)
from risa_torch.search.compared import compared
from risa_torch.search.contender import alternative
from risa_torch.search.membership import RoleOfW, role_of_w
from risa_torch.search.plan import Option
from risa_torch.search.planning import MIXTURE_ITERATIONS, SearchSettings, planned, search_at_either_origin
from risa_torch.search.prepare import Prepared
from risa_torch.search.sample import Fit
from risa_torch.search.sampling import without_repeats
from risa_torch.search.search import Found, with_simplest_law, with_terms_against_bias
from risa_torch.search.user_units import in_user_units


def fit_mixture(
    given: SurvivalData, settings: SearchSettings, tick: Tick, *, check_fit: bool = True
) -> MixtureFit:
    """Search over the models, and report the winner in the user's units."""
    if given.has_open_effect:  # Nothing can be said of it but that the events come late.
        if (settings.n_groups or 1) > 1 or settings.cure.required or settings.over_time.required:
            raise InputError("An arm has no events. Leave n_groups, cure and over_time at their defaults.")
        settings = replace(settings, max_groups=1, cure=Option.NEVER, over_time=Option.NEVER)
    source, place = without_repeats(given)
    is_sparse = (
        settings.sparse_gate and source.w.shape[1] and 1 not in (settings.n_groups, settings.max_groups)
    )
    searched, said = source.without_w() if is_sparse else source, dict[str, str]()
    prepared, plan = planned(searched, settings, tick)

    significant = TO_ADJUST if settings.rivals else TO_WARN
    omitted = omitted_terms(source, prepared, significant) if check_fit else None
    adjustment = omitted.adjustment if omitted and settings.rivals else None
    if adjustment:
        terms = adjustment(source.x, source.w)
        source, searched = replace(source, terms=terms), replace(searched, terms=terms)
        prepared, plan = planned(searched, settings, tick)
    elif omitted and omitted.confounded:
        said = notes.confounding_warning(" and ".join(omitted.confounded), omitted.leading)

    weights = censoring_weights(source.event, source.time)
    prepared, found = search_at_either_origin(searched, prepared, plan, settings)
    role, test = None, None
    if is_sparse:
        test, evidence = scanned(source, settings, (prepared, found))
        role = role_of_w(source, prepared, found, evidence)
    fit = reported(prepared, found, role, test, adjustment, weights, settings)
    if check_fit and settings.rivals:
        read = replace(source, time=prepared.source.time, lower=prepared.source.lower)  # with any visits
        some = read.rows(prepared.order[:MOST_ROWS])
        gap, correction = corrected(
            some, lambda own: predictive(replace(fit, correction=own), some.z, some.x, some.w)
        )
        fit, said = replace(fit, correction=correction), said | notes.misfit_warning(gap)

    diagnostics = replace(fit.diagnostics, warnings=said | fit.diagnostics.warnings)
    if place is not None and fit.subjects is not None:
        subjects = map_tensors(fit.subjects, lambda values: values[place])
        diagnostics = replace(diagnostics, n_uninformative=int((~subjects.informative).sum()))
        fit = replace(fit, inputs=FittedInputs.of(given), subjects=subjects)
    return replace(fit, diagnostics=diagnostics).to(settings.dtype)


def reported(
    prepared: Prepared,
    found: Found,
    role: RoleOfW | None,
    test: ModifierTest | None,
    adjustment: Adjustment | None,
    weights: Tensor,
    settings: SearchSettings,
) -> MixtureFit:
    """``found`` is the search's result, and ``role`` what became of it if w was added afterwards."""
    found, role = (
        with_terms_against_bias(with_simplest_law(found)),
        role and replace(role, found=with_simplest_law(role.found)),
    )
    table, rivals = compared(prepared, found, role)
    # A second explanation is one of the search's winner, which w may have displaced.
    stays = role is None or (not role.columns and _explanation(role.found) == _explanation(found))
    other = alternative(prepared, found) if stays else None
    about_spread = fit_checks.about_the_spread(prepared, found) if stays and not other else {}
    prepared, found = (role.prepared, with_terms_against_bias(role.found)) if role else (prepared, found)

    source, covariates, spec = prepared.source, prepared.covariates, found.fit.spec
    estimate, joint, student, membership, coincident, about_errors = _estimates(prepared, found, role)
    place, se, modifiers = estimate.positions(), estimate.with_flat(standard_errors(joint)), None
    if role and test:
        se = role.with_omitted(se)
        modifiers = Modifiers(test, role.evidence.marker, role.columns, role.graded_by, role.unexplained(se))
    columns, of_logits = (
        covariates.membership(),
        part_of(joint, place.membership_logits),
    )
    proportions, proportions_se = mean_shares(
        estimate.membership_logits, columns, source.row_weight, of_logits
    )
    cured = mean_cured(estimate, joint, covariates, source.row_weight) if spec.cure else None
    needs_reference = spec.changes_with_time or spec.is_transformed
    over_time = OverTime.of(source, covariates.z_reference, spec) if needs_reference else None

    varies = torch.tensor(spec.varying.columns, device=joint.device)
    exposed = ((prepared.exposure != 0) & varies).any(1)
    informative = exposed | spec.own_spread  # a spread of its own shows a group at the origin too
    warnings = {
        **_about_the_search(prepared, found, coincident, settings),
        **about_spread,
        **notes.overlap_warning(membership[exposed], source.event[exposed]),
        **about_errors,
    }
    labels, residuals = membership.argmax(1), _residuals(prepared, spec.family, estimate, over_time)
    event_times = source.time[source.event].sort().values
    return MixtureFit(
        inputs=FittedInputs.of(source),
        estimate=estimate,
        se=se,
        covariance=part_of(joint, place.rho, place.beta),
        proportions=proportions,
        proportions_se=proportions_se,
        subjects=PerSubject(labels, estimate.rho[labels], membership, weights, informative, residuals),
        table=table,
        converged=found.fit.converged,
        diagnostics=notes.diagnose(membership, informative, weights, warnings, prepared.recording.unit),
        law=spec.family,
        varies=varies,
        joint_covariance=joint,
        student=student,
        rivals=rivals,
        horizon=float(f"{float(event_times[int(0.95 * len(event_times))]):.2g}"),
        spread=_spread_terms(prepared, found.fit),
        cure=cured and CureFraction(*cured, list(spec.cure)),
        modifiers=modifiers,
        over_time=over_time,
        alternative=other,
        adjustment=adjustment,
    )


def _explanation(found: Found) -> tuple[int, bool]:
    return found.fit.k, found.fit.spec.changes_with_time


def _about_the_search(
    prepared: Prepared, found: Found, coincident: Tensor, settings: SearchSettings
) -> dict[str, str]:
    fit, can_run_longer = found.fit, settings.max_iter < MIXTURE_ITERATIONS
    return {
        **notes.convergence_warning(fit.converged, "The mixture fit", can_run_longer=can_run_longer),
        **notes.limit_warning(fit.k, settings.max_groups),
        **notes.coincidence_warning(coincident),
        **fit_checks.about_the_data(prepared, found.sample.plan, fit.k, settings),
    }


def _estimates(
    prepared: Prepared, found: Found, role: RoleOfW | None
) -> tuple[Coefficients, Tensor, Student | None, Tensor, Tensor, dict[str, str]]:
    """The coefficients, their covariance and t laws, the memberships, the coincident groups and warnings."""
    source, fit = prepared.source, found.fit
    params, estimate, jacobian = in_user_units(prepared, fit.params)
    data, coincident = found.sample.seen(fit.spec.varying), fit_checks.coincident(params)
    estimate = estimate.with_flat(estimate.flat().to(source.time))
    of_theta, shuffled = mixture_covariance(
        data, params, prepared.cluster, coincident, has_eventless=source.has_eventless
    )
    joint, student = of_theta.of(jacobian, estimate.rho.numel())
    joint = joint.to(source.time)

    is_open, said = fit_checks.undetermined(
        prepared, found, params, estimate, shuffled, bool(role and role.by_test)
    )
    if fit_checks.is_separated(data, fit.log_likelihood):
        is_open, said = joint.diagonal() != 0, said | notes.SEPARATED
    elif not (source.has_eventless or coincident.any()):
        said |= notes.undetermined_warning(joint)
    joint = joint + torch.diag(torch.where(is_open, torch.inf, 0.0))
    membership = torch.empty_like(shuffled.T).index_copy_(0, prepared.order, shuffled.T)
    return (
        estimate,
        role.with_doubt(estimate, joint) if role else joint,
        student,
        membership,
        coincident,
        said,
    )


def _residuals(prepared: Prepared, law: Family, estimate: Coefficients, over_time: OverTime | None) -> Tensor:
    predictors = estimate.predictors(prepared.covariates)
    point = None if over_time is None else over_time.change_point
    found = Predictive.of(predictors, law.at(estimate.shape), change_point=point)
    return found.time_scale.rescaled(prepared.source.time.log()[:, None]) - found.location


def _spread_terms(prepared: Prepared, fit: Fit) -> SpreadTerms:
    centre, reach, spec = prepared.covariates.spread_centre, prepared.covariates.spread_reach, fit.spec
    used = centre.new_tensor([j in spec.spread for j in range(len(centre))])
    return SpreadTerms(centre * used, reach * used, list(spec.spread), spec.own_spread)
