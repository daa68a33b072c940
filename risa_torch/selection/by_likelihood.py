"""The default choice: the path's partitions start a censored mixture, and its criterion chooses."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risa_torch.fusion.adaptive import adaptive_path, in_robust_units
from risa_torch.fusion.censoring import censoring_weights
from risa_torch.fusion.path import FusionPath, restore_path
from risa_torch.fusion.problem import FusionData
from risa_torch.inference import diagnostics as notes
from risa_torch.inference.sandwich import mixture_covariance
from risa_torch.inputs.data import SurvivalData
from risa_torch.mixture.likelihood import rowwise
from risa_torch.search.plan import Plan
from risa_torch.search.prepare import Prepared
from risa_torch.search.sampling import without_repeats
from risa_torch.search.search import Found
from risa_torch.search.starts import partition_starts
from risa_torch.selection import cautions
from risa_torch.selection.compared import compared
from risa_torch.selection.membership import Membership, choose_membership, without_gate
from risa_torch.selection.planning import planned, run
from risa_torch.selection.restore import Units, mean_shares, part_of, positions_in
from risa_torch.selection.result import Result, Subjects, Tick, gate_design, standard_errors
from risa_torch.selection.settings import Settings

PATH_EVENTS = 120  # the path only proposes starts, so it runs on a subsample with about this many events
PATH_ITERATIONS = 48  # and stops after this many iterations


def select_by_likelihood(given: SurvivalData, settings: Settings, tick: Tick) -> Result:
    """Search over the models, and report the winner in the user's units."""
    source, place = without_repeats(given)
    sparse = (
        settings.sparse_gate and source.w.shape[1] > 0 and 1 not in (settings.n_groups, settings.max_groups)
    )
    prepared, plan = planned(without_gate(source) if sparse else source, settings, tick)
    weights = censoring_weights(source.event, source.time)
    path, counted = _path(prepared, weights, settings, tick)
    found = run(prepared, plan, lambda one, most: partition_starts(one, path, counted, most))
    gate = choose_membership(source, prepared, plan, found, settings) if sparse else None
    result = _report(prepared, plan, found, gate, restore_path(path, prepared.scaling), weights, settings)
    if place is not None and result.subjects is not None:
        subjects = Subjects(*(values[place] for values in vars(result.subjects).values()))
        diagnostics = replace(result.diagnostics, n_uninformative=int((~subjects.informative).sum()))
        counts = {"n_subjects": len(place), "n_events": int(given.event.sum())}
        result = replace(result, subjects=subjects, diagnostics=diagnostics, **counts)  # type: ignore[arg-type]
    return result.to(settings.dtype)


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
    plain = replace(settings, cure=(False,), own_spread=(False,), rivals=False)
    prepared, plan = planned(source, plain)
    plan = replace(plan, flexible=(False,), flexible_rival=False)
    found, fits, back = run(prepared, plan), {}, prepared.order.argsort()
    for k, (fit, _) in plan.by_size(found.pool).items():
        params, law = fit.params, fit.params.law
        labels = rowwise(found.stage.data, params).membership[0].argmax(0)[back]
        scale = (
            prepared.scaling.scale * math.exp(params.spread[0, 0]) * (law.quantile(0.75) - law.quantile(0.25))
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
    return replace(path, alpha=path.alpha * unit, beta=path.beta * unit), data.event[0, 0] & data.informative


def _report(
    prepared: Prepared,
    plan: Plan,
    found: Found,
    gate: Membership | None,
    path: FusionPath,
    weights: Tensor,
    settings: Settings,
) -> Result:
    table, rivals = compared(prepared, plan, found, gate)
    # A spread that grows with z cannot mimic groups that a covariate marks.
    about_spread = {} if gate and gate.columns else cautions.about_the_spread(prepared, plan, found)
    prepared, found, marker = (
        (gate.prepared, gate.found, gate.scan.marker) if gate else (prepared, found, None)
    )
    source, fit, units = prepared.source, found.fit, Units(prepared, found)
    data, params = found.stage.seen(fit.view), units.in_order(fit.params)
    estimate, coincident = units.estimate(params), cautions.coincident(params)
    of_theta, shuffled = mixture_covariance(data, params, prepared.cluster, coincident)
    membership = torch.empty_like(shuffled.T).index_copy_(0, prepared.order, shuffled.T)
    joint = units.covariance(params, estimate, of_theta)
    warnings = {} if coincident.any() else notes.undetermined_warning(joint)

    varies = torch.tensor(fit.view.varies, device=joint.device)
    last = prepared.standardised(source.time[source.informative].max().log())
    if gate and gate.by_test:  # covariates tell who is in a group, so few of it need have failed
        last = torch.full_like(last, torch.inf)
    unseen, said = cautions.unseen_effects(
        data, params, shuffled, (source.z[prepared.order][:, varies] != 0).T, last
    )
    open_ = estimate.with_flat(torch.zeros_like(joint[0]))
    open_.rho[:, varies] = (coincident[:, None] | unseen).double()
    joint = joint + torch.diag(torch.where(open_.flat() > 0, torch.inf, 0.0))

    case_weights, place, se = (
        source.row_weight,
        positions_in(estimate),
        estimate.with_flat(standard_errors(joint)),
    )
    parts: dict[str, object] = dict(zip(("spread_centre", "spread_reach"), units.spread_range(), strict=True))
    if gate:
        estimate, se, joint = gate.completed(estimate, se, joint)
        parts |= {"marker": marker, "gate_columns": gate.columns, "modifier_test": gate.scan.test}
    design = gate_design(source.w, marker)
    shares = mean_shares(estimate.logits(), design, case_weights, part_of(joint, place.logits()))
    if fit.form.cure:
        logits, covariance = torch.stack([0 * estimate.cure, estimate.cure]), part_of(joint, place.cure)
        covariance = torch.block_diag(torch.zeros_like(covariance), covariance)
        cured, cured_se = mean_shares(logits, torch.cat([source.z, source.x], 1), case_weights, covariance)
        parts |= {
            "cured": cured[1],
            "cured_se": cured_se[1],
            "cure_columns": [units.cure_positions[j] for j in fit.form.cure],
        }

    exposed = (source.z[:, varies] != 0).any(1)
    informative = exposed | fit.form.own_spread  # a spread of its own shows a group at z = 0 too
    warnings = {
        **notes.convergence_warning(fit.converged, "The mixture fit"),
        **notes.limit_warning(fit.k, settings.max_groups),
        **notes.coincidence_warning(coincident),
        **cautions.about_the_data(prepared, plan, fit.k, settings),
        **about_spread,
        **notes.overlap_warning(membership[exposed], source.event[exposed]),
        **said,
        **warnings,
    }
    one_group = path.lambdas[path.n_groups == 1].tolist() if fit.k == 1 else []
    event_times = source.time[source.event].sort().values
    return Result.plain(
        source,
        estimate,
        se=se,
        covariance=part_of(joint, place.rho, place.beta),
        joint_covariance=joint,
        proportions=shares[0],
        proportions_se=shares[1],
        varies=varies,
        law=fit.form.family,
        subjects=Subjects.of(source, estimate, membership, weights, informative, marker),
        path=path,
        diagnostics=notes.diagnose(membership, informative, weights, warnings, prepared.resolution),
        table=table,
        rivals=rivals,
        lam=min(one_group, default=None) if fit.origin is None else float(path.lambdas[fit.origin]),
        converged=fit.converged,
        spread_columns=found.spread_columns if fit.form.spread_varies else [],
        own_spread=fit.form.own_spread,
        horizon=float(f"{float(event_times[int(0.95 * len(event_times))]):.2g}"),
        **parts,
    )
