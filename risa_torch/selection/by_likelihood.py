"""The default choice: the path's partitions start a censored mixture, and its criterion chooses."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from risa_torch.errors import InputError
from risa_torch.fusion.adaptive import adaptive_path, in_robust_units
from risa_torch.fusion.censoring import censoring_weights
from risa_torch.fusion.path import FusionPath
from risa_torch.fusion.problem import FusionData
from risa_torch.inference import diagnostics as notes
from risa_torch.inference.sandwich import mixture_covariance, transform
from risa_torch.inputs.data import SurvivalData, with_constant
from risa_torch.mixture.families import get_family
from risa_torch.mixture.likelihood import posterior, row_blocks
from risa_torch.mixture.problem import Params
from risa_torch.search.criterion import Criterion
from risa_torch.search.prepare import Prepared, prepare
from risa_torch.search.search import Found, Search, search
from risa_torch.search.spread import REACH, centre_and_scale, spread_rival
from risa_torch.search.starts import partition_starts
from risa_torch.selection.by_mbic import restore_path
from risa_torch.selection.result import Result, Tick, assemble, standard_errors
from risa_torch.selection.settings import Settings

PATH_EVENTS = 120  # the path only proposes starts, so it runs on a subsample with about this many events
PATH_ITERATIONS = 48  # and stops after this many iterations


def select_by_likelihood(source: SurvivalData, settings: Settings, tick: Tick) -> Result:
    """Search over K, and report the winner in the user's units."""
    generator, weights = settings.generator(), censoring_weights(source.event, source.time)
    prepared = prepare(source, generator, settings.dtype)
    criterion = Criterion.of(prepared.data)
    if (
        settings.n_groups
        and settings.n_groups > 1
        and criterion.n_parameters(settings.n_groups) > criterion.events
    ):
        raise InputError(
            f"n_groups = {settings.n_groups} needs {criterion.n_parameters(settings.n_groups)} parameters, "
            f"but there are only {criterion.events:.0f} events. Ask for fewer groups, or use fewer columns."
        )
    path, counted = _path(prepared, weights, settings, tick)
    plan = Search(
        prepared.families(settings.families),
        settings.n_groups,
        settings.n_groups or min(settings.max_groups or len(weights), prepared.most_groups),
        generator,
        tol=settings.tol**2 / 10,
        max_iter=min(settings.max_iter, 500),
        tick=tick,
    )
    # A family fixed by the user means identically distributed errors of that family.
    features = prepared.features(source.x) if len(settings.families) > 1 and source.x.shape[1] else None
    found = search(
        prepared.data, plan, lambda one, most: partition_starts(one, path, counted, most), features
    )
    return _report(prepared, found, restore_path(path, prepared.scaling), weights, settings)


def _path(prepared: Prepared, weights: Tensor, settings: Settings, tick: Tick) -> tuple[FusionPath, Tensor]:
    """The path in the mixture's units, and which of its rows are informative events."""
    data = prepared.data
    index, stands_for = data.subsample_rows(max(PATH_EVENTS, 6 * (len(data.z) + len(data.x))))
    data, rows = data.rows(index), prepared.order[index]
    y = (prepared.source.time[rows].log() - prepared.offset[index]) / prepared.scaling.scale
    weights = weights[rows] if stands_for is None else weights[rows] * stands_for / stands_for.mean()
    problem = FusionData.from_columns(data.z.T, data.x.T, y.to(settings.dtype), weights.to(settings.dtype))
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
    prepared: Prepared, found: Found, path: FusionPath, weights: Tensor, settings: Settings
) -> Result:
    source, data, scaling, fit = prepared.source, found.data, prepared.scaling, found.fits[found.k]
    params, family = fit.params, get_family(fit.errors)
    ranking = scaling.restore(params.rho[0], params.beta[0])[0][:, 0].argsort(stable=True)
    params = replace(
        params, rho=params.rho[:, ranking], gate=params.gate[:, ranking] - params.gate[:, ranking[:1]]
    )
    rho, beta = scaling.restore(params.rho[0], params.beta[0])

    shuffled = torch.cat(
        [posterior(block, params, [family]).membership[0].T for block in row_blocks(data, params)]
    )
    membership = torch.empty_like(shuffled).index_copy_(0, prepared.order, shuffled)
    coincident = _coincident(params)
    covariance = mixture_covariance(data, params, family, coincident).double()
    d, c = sum(params.sizes[:2]), len(data.v)
    tensors = {
        **_spread_part(prepared, found.spread_columns, params, covariance[d : d + c, d : d + c]),
        **_gate_part(prepared, params, covariance[d + c :, d + c :]),
    }

    criterion, informative = Criterion.of(data), source.informative
    warnings = {
        **notes.convergence_warning(fit.converged, "The mixture fit"),
        **notes.limit_warning(found.k, settings.max_groups),
        **notes.coincidence_warning(coincident),
        **_data_warning(prepared, found.k, settings),
        **notes.rounding_warning(source.time[source.event], prepared.resolution),
        **_spread_warning(prepared, found),
        **notes.overlap_warning(membership[informative], source.event[informative]),
        **notes.size_warning(membership[informative & source.event].sum(0), criterion.least_events),
    }
    one_group = path.lambdas[path.n_groups == 1].tolist() if found.k == 1 else []
    facts = {
        "errors": fit.errors,
        "lambda": min(one_group, default=None) if fit.origin is None else float(path.lambdas[fit.origin]),
        "converged": fit.converged,
        "spread_columns": found.spread_columns,
        "table": _table(prepared, found, criterion),
    }
    covariance = transform(scaling.jacobian(found.k, len(data.z)), covariance[:d, :d])
    warnings |= {} if coincident.any() else notes.undetermined_warning(covariance)
    diagnostics = notes.diagnose(membership, informative, weights, warnings, prepared.resolution)
    own = Result(tensors, facts)
    return assemble(
        source, rho, beta, covariance, membership, weights, path, diagnostics, own, settings.dtype
    )


def _data_warning(prepared: Prepared, k: int, settings: Settings) -> dict[str, str]:
    """Say when the data, and not the criterion, ended the search."""
    if prepared.coarse:
        return notes.COARSE
    if settings.n_groups or k == settings.max_groups or k < prepared.most_groups:
        return {}
    return notes.scarcity_warning(k, Criterion.of(prepared.data).informative_events)


def _coincident(params: Params) -> Tensor:
    """Which groups lie within σ/50 of another, as happens when too many are asked for."""
    rho = params.rho[0] / params.spread[0, 0].exp()
    return ((rho[:, None] - rho).norm(dim=2) < 0.02).sum(1) > 1


def _spread_part(
    prepared: Prepared, columns: list[int], params: Params, covariance: Tensor
) -> dict[str, Tensor]:
    """σ at the mean of x, and the change in log σ for each unit of x."""
    x, spread = prepared.source.x, params.spread[0].double()
    centre, scale = centre_and_scale(x[:, columns])
    values = {
        "spread_": spread[1:] / scale,
        "spread_se_": standard_errors(covariance)[1:] / scale,
        "_spread_centre": centre,
        "_spread_reach": REACH * scale,
    }
    index = torch.tensor(columns, dtype=torch.long, device=x.device)
    tensors = {name: x.new_zeros(x.shape[1]).index_copy(0, index, value) for name, value in values.items()}
    return {"sigma_": prepared.scaling.scale * spread[0].exp(), **tensors}


def _gate_part(prepared: Prepared, params: Params, covariance: Tensor) -> dict[str, Tensor]:
    """The membership logits, and the proportions as the mean of π_i with delta-method errors."""
    k, inverse = params.gate.shape[1], prepared.gate_inverse
    gamma = params.gate[0].double() @ inverse.T
    covariance = transform(torch.block_diag(*[inverse] * k), covariance)
    w = with_constant(prepared.source.w if len(inverse) > 1 else prepared.source.w[:1])
    prior = (w @ gamma.T).softmax(1)
    lifted = (prior[:, :, None] * w[:, None]).flatten(1)
    jacobian = (torch.block_diag(*lifted.sum(0).view(k, 1, -1)) - prior.T @ lifted) / len(w)
    variance = transform(jacobian, covariance).diagonal() + prior.var(0, correction=0) / len(w)
    return {
        "gamma_": gamma,
        "gamma_se_": standard_errors(covariance).view_as(gamma),
        "proportions_": prior.mean(0),
        "proportions_se_": variance.clamp(min=0).sqrt(),
    }


def _spread_warning(prepared: Prepared, found: Found) -> dict[str, str]:
    """Groups with different effects spread log T most where z is large; so can one group's errors."""
    z = prepared.source.z
    z = z[:, z.amin(0) < z.amax(0)]
    if found.k == 1 or z.shape[1] == 0:
        return {}
    two_valued = ((z == z.amin(0)) | (z == z.amax(0))).all(0)
    two_sided = (z.amin(0) < 0) & ~two_valued
    # log σ may be linear in z, or grow with the distance from 0 as a random effect would make it.
    sizes = (z[:, two_sided].square() / z[:, two_sided].square().mean(0) + 0.25).log()
    one, fit = found.fits[1], found.fits[found.k]
    names = sorted({one.errors, fit.errors, "normal"})
    rival = spread_rival(found.data, prepared.features(torch.cat([z, sizes], dim=1)), one, names)
    return notes.spread_warning(rival, Criterion.of(found.data).value(fit.log_likelihood, found.k))


def _table(prepared: Prepared, found: Found, criterion: Criterion) -> list[dict[str, object]]:
    """Each K's best fit, with the likelihood as a density of T in the user's units."""
    log_times = prepared.source.time[prepared.source.event].log()
    if prepared.resolution:
        jacobian = len(log_times) * math.log(prepared.resolution)
    else:
        jacobian = float(log_times.sum()) + len(log_times) * math.log(prepared.scaling.scale)
    return [
        {
            "n_groups": k,
            "errors": fit.errors,
            "log_likelihood": fit.log_likelihood - jacobian,
            "n_parameters": criterion.n_parameters(k),
            "criterion": criterion.value(fit.log_likelihood - jacobian, k),
            "admissible": fit.admissible,
        }
        for k, fit in found.fits.items()
    ]
