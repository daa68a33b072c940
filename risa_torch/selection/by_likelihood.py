"""The default choice: the path's partitions start a censored mixture, and its criterion chooses."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risa_torch.data.survival import SurvivalData
from risa_torch.errors import InputError
from risa_torch.fusion.adaptive import adaptive_path, in_robust_units
from risa_torch.fusion.censoring import censoring_weights
from risa_torch.fusion.path import FusionPath
from risa_torch.fusion.problem import FusionData
from risa_torch.inference import diagnostics as notes
from risa_torch.inference.sandwich import mixture_covariance
from risa_torch.mixture.blocks.logits import membership_columns, membership_logits
from risa_torch.mixture.coefficients import in_user_units
from risa_torch.mixture.likelihood import rowwise
from risa_torch.search.plan import Option, Plan
from risa_torch.search.prepare import Prepared
from risa_torch.search.ranking import CLEARLY
from risa_torch.search.reference import nearest_to_zero
from risa_torch.search.sampling import without_repeats
from risa_torch.search.search import Found, search, with_z_in_cure
from risa_torch.search.simplest import with_simplest_law
from risa_torch.search.starts import partition_starts
from risa_torch.selection import cautions
from risa_torch.selection.adjustment import TO_ADJUST, TO_WARN, confounding_terms
from risa_torch.selection.alternative import alternative
from risa_torch.selection.compared import compared
from risa_torch.selection.membership import Membership, choose_membership, without_gate
from risa_torch.selection.over_time import OverTime
from risa_torch.selection.planning import MIXTURE_ITERATIONS, planned
from risa_torch.selection.restore import (
    in_order,
    mean_cured,
    mean_shares,
    part_of,
    path_in_user_units,
    units_of,
)
from risa_torch.selection.result import Result, Subjects, Tick, standard_errors
from risa_torch.selection.settings import Settings

PATH_EVENTS = 120  # the path only proposes starts, so it runs on a subsample with about this many events
PATH_ITERATIONS = 48  # and stops after this many iterations


def select_by_likelihood(
    given: SurvivalData, settings: Settings, tick: Tick, *, check_fit: bool = True
) -> Result:
    """Search over the models, and report the winner in the user's units."""
    if given.has_open_effect:  # Nothing can be said of it but that the events come late.
        if (settings.n_groups or 1) > 1 or settings.cure.required or settings.over_time.required:
            raise InputError("An arm has no events. Leave n_groups, cure and over_time at their defaults.")
        settings = replace(settings, max_groups=1, cure=Option.NEVER, over_time=Option.NEVER)
    source, place = without_repeats(given)
    sparse = (
        settings.sparse_gate and source.w.shape[1] > 0 and 1 not in (settings.n_groups, settings.max_groups)
    )
    weights = censoring_weights(source.event, source.time)

    def planning(origin: Tensor | None = None) -> tuple[Prepared, Plan]:
        return planned(without_gate(source) if sparse else source, settings, tick, origin)

    first, said = planning(), dict[str, str]()
    significant = TO_ADJUST if settings.rivals else TO_WARN
    adjustment = confounding_terms(source, first[0], significant) if check_fit else None
    if adjustment and settings.rivals:
        source = replace(source, terms=adjustment(source.x, source.w))
        first = planning()
    elif adjustment:
        said, adjustment = notes.confounding_warning(adjustment.in_words(source.names)), None
    prepared, found, path = _best_search(first, planning, weights, settings)
    gate = choose_membership(source, prepared, found, settings) if sparse else None
    found, gate = with_simplest_law(found), gate and replace(gate, found=with_simplest_law(gate.found))
    result = replace(_report(prepared, found, gate, path, weights, settings), adjustment=adjustment)
    # Coarse times and visits have their own warnings.
    if check_fit and settings.rivals and not (prepared.coarse or prepared.at_visits):
        said |= cautions.about_the_fit(replace(prepared, source=source), result)
    result = replace(
        result, diagnostics=replace(result.diagnostics, warnings=said | result.diagnostics.warnings)
    )
    if place is not None and result.subjects is not None:
        subjects = Subjects(*(values[place] for values in vars(result.subjects).values()))
        diagnostics = replace(result.diagnostics, n_uninformative=int((~subjects.informative).sum()))
        counts = {"n_subjects": len(place), "n_events": int(given.event.sum())}
        result = replace(result, subjects=subjects, diagnostics=diagnostics, **counts)  # type: ignore[arg-type]
    return result.to(settings.dtype)


def _best_search(
    first: tuple[Prepared, Plan],
    planning: Callable[[Tensor], tuple[Prepared, Plan]],
    weights: Tensor,
    settings: Settings,
) -> tuple[Prepared, Found, FusionPath]:
    """The groups coincide at the reference value of z. Where 0 may mean no exposure, that is tried too."""

    def searched(prepared: Prepared, plan: Plan) -> tuple[Prepared, Found, FusionPath]:
        path, counted = _path(prepared, weights, settings, plan.tick)
        found = search(prepared.data, plan, lambda one, most: partition_starts(one, path, counted, most))
        return prepared, found, path_in_user_units(prepared, path)

    prepared, found, _ = usual = searched(*first)
    if found.sample.plan.limit == 1 or not prepared.origin.any():
        return usual
    zero = nearest_to_zero(prepared.source.z).cpu() * (prepared.origin != 0)
    if torch.equal(zero, prepared.origin):
        return usual
    other = (second := searched(*planning(zero)))[1].fit
    is_better = other.spec.effects_differ and other.criterion < found.fit.criterion - CLEARLY
    return second if is_better else usual


@dataclass(frozen=True)
class Partition:
    """The plain mixture's best fit with some K, in the user's units."""

    labels: Tensor  # (n,)
    scale: float  # the errors' interquartile range, over a normal law's 1.349


@dataclass(frozen=True)
class Partitions:
    by_size: dict[int, Partition]
    chosen: int


def partitions(source: SurvivalData, settings: Settings) -> Partitions:
    """Each K's partition under the named families, with no cure and one spread, as starts for others."""
    plain = replace(settings, cure=Option.NEVER, own_spread=Option.NEVER, over_time=Option.NEVER)
    plain = replace(plain, rivals=False)
    prepared, plan = planned(source, plain, origin=torch.zeros_like(source.z[0]))  # as in the paper's model
    plan = replace(plan, flexible=Option.NEVER, flexible_rival=False)
    found, fits, back = search(prepared.data, plan), {}, prepared.order.argsort()
    for k, fit in found.ranking.by_size.items():
        params, law = fit.params, fit.params.law
        labels = rowwise(found.sample.data, params).membership[0].argmax(0)[back]
        scale = (
            prepared.scaling.scale * math.exp(params.log_sigma[0]) * (law.quantile(0.75) - law.quantile(0.25))
        )
        fits[k] = Partition(labels, scale / 1.349)
    return Partitions(fits, found.fit.k)


def _path(prepared: Prepared, weights: Tensor, settings: Settings, tick: Tick) -> tuple[FusionPath, Tensor]:
    """The path in the mixture's units, and which of its rows are informative events."""
    data = prepared.data
    index, stands_for = data.subsample_rows(max(PATH_EVENTS, 6 * (len(data.z) + len(data.x))))
    data, rows = data.sampled(index, stands_for), prepared.order[index]
    y = prepared.standardised(prepared.source.time[rows].log(), index)
    weights = weights[rows] * data.row_weight / data.row_weight.mean()
    problem = FusionData.from_columns(data.z.T, data.x.T, y, weights.to(settings.dtype))
    problem, unit = in_robust_units(replace(problem, jitter=1e-4))
    max_iter = min(settings.max_iter, PATH_ITERATIONS)
    path = adaptive_path(
        problem,
        settings.lambdas,
        settings.loss,
        settings.penalty,
        tol=settings.tol,
        max_iter=max_iter,
        tick=tick,
    )
    return replace(path, alpha=path.alpha * unit, beta=path.beta * unit), data.event[0] & data.informative


def _explanation(found: Found) -> tuple[int, bool]:
    return found.fit.k, found.fit.spec.changes_with_time


def _report(
    prepared: Prepared,
    found: Found,
    gate: Membership | None,
    path: FusionPath,
    weights: Tensor,
    settings: Settings,
) -> Result:
    found = with_z_in_cure(found)
    table, rivals = compared(prepared, found, gate)
    # A second explanation is one of the search's winner, which w may have displaced.
    stays = gate is None or (not gate.columns and _explanation(gate.found) == _explanation(found))
    other = alternative(prepared, found) if stays else None
    about_spread = cautions.about_the_spread(prepared, found) if stays and not other else {}
    prepared, found, marker = (
        (gate.prepared, with_z_in_cure(gate.found), gate.scan.marker) if gate else (prepared, found, None)
    )
    source, fit, spec = prepared.source, found.fit, found.fit.spec
    units, data = units_of(prepared, fit.params), found.sample.seen(spec.varying)
    params = in_order(fit.params, units)
    (estimate, jacobian), coincident = in_user_units(params, units), cautions.coincident(params)
    of_theta, shuffled = mixture_covariance(
        data, params, prepared.cluster, coincident, has_eventless=source.has_eventless
    )
    membership = torch.empty_like(shuffled.T).index_copy_(0, prepared.order, shuffled.T)
    estimate = estimate.with_flat(estimate.flat().to(source.time))
    joint, student = of_theta.of(jacobian, estimate.rho.numel())
    joint = joint.to(source.time)
    warnings = {} if coincident.any() else notes.undetermined_warning(joint)

    varies = torch.tensor(spec.varying.columns, device=joint.device)
    last = prepared.standardised(source.time[(prepared.exposure != 0).any(1)].max().log())
    if gate and gate.by_test:  # covariates tell who is in a group, so few of it need have failed
        last = torch.full_like(last, torch.inf)
    names = list(itertools.compress(source.names["z"], spec.varying.columns))
    exposed = (prepared.exposure[prepared.order][:, varies] != 0).T
    unseen, said = cautions.unseen_effects(data, params, shuffled, exposed, last, names)
    open_ = estimate.with_flat(torch.zeros_like(joint[0]))
    open_.rho[:, varies] = (coincident.to(unseen.device)[:, None] | unseen).double()
    if source.has_eventless:
        unshown, warnings = cautions.eventless(source)
        for part, flags in zip((open_.rho, open_.intercept.view(1), open_.beta), unshown, strict=True):
            part.add_(flags.to(joint))
    if cautions.is_separated(data, fit.log_likelihood):
        open_, warnings = estimate.with_flat((joint.diagonal() != 0).double()), notes.SEPARATED
    joint = joint + torch.diag(torch.where(open_.flat() > 0, torch.inf, 0.0))
    joint = gate.with_doubt(estimate, joint) if gate else joint

    case_weights = source.row_weight
    place = estimate.positions()
    se = estimate.with_flat(standard_errors(joint))
    in_spread = source.x.new_tensor([j in spec.spread for j in range(source.x.shape[1])])
    centre, reach = (
        part * in_spread for part in (prepared.covariates.spread_centre, prepared.covariates.spread_reach)
    )
    covariates = prepared.covariates
    parts: dict[str, object] = {"spread_centre": centre, "spread_reach": reach}
    if gate:
        se = gate.with_omitted(se)
        parts |= {"marker": marker, "gate_columns": gate.columns, "graded_by": gate.graded_by}
        parts |= {"modifier_test": gate.scan.test, "unexplained": gate.unexplained(se)}
    design = membership_columns(source.w, marker)
    shares = mean_shares(
        membership_logits(estimate), design, case_weights, part_of(joint, membership_logits(place))
    )
    if spec.cure:
        cured, cured_se = mean_cured(estimate, joint, covariates, case_weights)
        parts |= {"cured": cured, "cured_se": cured_se, "cure_columns": list(spec.cure)}

    exposed = (prepared.exposure[:, varies] != 0).any(1)
    informative = exposed | spec.own_spread  # a spread of its own shows a group at the origin too
    warnings = {
        **notes.convergence_warning(
            fit.converged, "The mixture fit", can_run_longer=settings.max_iter < MIXTURE_ITERATIONS
        ),
        **notes.limit_warning(fit.k, settings.max_groups),
        **notes.coincidence_warning(coincident),
        **cautions.about_the_data(prepared, found.sample.plan, fit.k, settings),
        **about_spread,
        **notes.overlap_warning(membership[exposed], source.event[exposed]),
        **said,
        **warnings,
    }
    one_group = path.lambdas[path.n_groups == 1].tolist() if fit.k == 1 else []
    index = fit.grouping.path_index
    lam = min(one_group, default=None) if index is None else float(path.lambdas[index])
    over_time = OverTime.of(prepared, spec) if spec.changes_with_time else None
    event_times = source.time[source.event].sort().values
    return Result.plain(
        source,
        estimate,
        se=se,
        covariance=part_of(joint, place.rho, place.beta),
        joint_covariance=joint,
        student=student,
        proportions=shares[0],
        proportions_se=shares[1],
        varies=varies,
        law=spec.family,
        subjects=Subjects.of(source, estimate, membership, weights, informative, covariates, over_time),
        over_time=over_time,
        alternative=other,
        path=path,
        diagnostics=notes.diagnose(membership, informative, weights, warnings, prepared.resolution),
        table=table,
        rivals=rivals,
        lam=lam,
        converged=fit.converged,
        spread_columns=list(spec.spread),
        own_spread=spec.own_spread,
        horizon=float(f"{float(event_times[int(0.95 * len(event_times))]):.2g}"),
        **parts,
    )
