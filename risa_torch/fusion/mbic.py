"""The paper's estimator: solve the whole path on all rows, and keep the λ with the least modified BIC."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risa_torch.data.covariance import transform
from risa_torch.data.standardize import Scaling, canonical_order, standardize
from risa_torch.data.survival import SurvivalData
from risa_torch.errors import InputError
from risa_torch.fusion.adaptive import in_robust_units, start_grid
from risa_torch.fusion.admm import Tick
from risa_torch.fusion.censoring import censoring_weights
from risa_torch.fusion.exact import solve_paths_exactly
from risa_torch.fusion.grouped import group_means, known_group_covariance
from risa_torch.fusion.losses import Loss
from risa_torch.fusion.path import FusionPath, best_of, check_size, published_grid, restore_path, solve_paths
from risa_torch.fusion.penalties import Penalty
from risa_torch.fusion.problem import FusionData
from risa_torch.fusion.searched import floored_grid, partition_paths
from risa_torch.fusion.start import clustered_start, published_start

SUBSAMPLE = 180  # events of each kind, at the most, in the path that accompanies a choice by likelihood
SUBSAMPLE_ITERATIONS = 48
_UNSUPPORTED = {
    "entry": "delayed entry",
    "lower": "intervals",
    "case_weights": "case weights",
    "cluster": "clusters",
    "strata": "strata",
}


@dataclass(frozen=True)
class FusionSettings:
    """As in ``RISAModel``."""

    loss: Loss
    penalty: Penalty
    lambdas: Tensor | None
    n_groups: int | None
    max_groups: int | None
    standardize: bool
    tol: float
    max_iter: int
    dtype: torch.dtype

    def allows(self, n_groups: Tensor) -> Tensor:
        return n_groups == self.n_groups if self.n_groups else n_groups <= (self.max_groups or torch.inf)


class Partitions(NamedTuple):
    """Further starts, which a mixture model has found."""

    labels: Tensor  # (S, n): one partition for each K, up to the mixture's choice
    scale: float  # of the errors within the last, in log time
    settled: int | None  # that choice, if it was preferred to a larger K


class FusionEstimate(NamedTuple):
    """The chosen solution, in the user's units and order of rows."""

    rho: Tensor  # (K, q), in the order of its first column
    common: Tensor  # the intercept, if any, and then β
    covariance: Tensor  # of those two
    labels: Tensor  # (n,)
    weights: Tensor  # (n,)
    path: FusionPath
    scores: Tensor  # (4, L), on the host: the path's λ, number of groups, modified BIC and convergence
    best: int  # the index of the chosen λ


def check_supported(data: SurvivalData, dtype: torch.dtype) -> None:
    if data.w.shape[1]:
        raise InputError(
            "The modified BIC cannot use membership covariates (w): drop them, or select by likelihood."
        )
    for name, words in _UNSUPPORTED.items():
        if getattr(data, name) is not None:
            raise InputError(
                f"The modified BIC cannot use {words} ({name}): select by likelihood, the default."
            )
    check_size(len(data.z), data.z.shape[1], dtype)


def _problem(
    data: SurvivalData, weights: Tensor, settings: FusionSettings
) -> tuple[FusionData, Scaling, Tensor]:
    """The solvers' data, the way back to the user's units, and the source of each row."""
    (n, q), design, y = data.z.shape, torch.cat([data.z, data.common], 1), data.time.log()
    order, scaling = torch.arange(n, device=y.device), Scaling.identity(design)
    if settings.standardize:
        design, y, scaling = standardize(design, y)
        order = canonical_order(torch.cat([design, y[:, None], weights[:, None]], dim=1))
    columns = (design[:, :q], design[:, q:], y, weights)
    return FusionData.from_columns(*(value[order].to(settings.dtype) for value in columns)), scaling, order


def subsample_path(data: SurvivalData, origin: Tensor, settings: FusionSettings) -> FusionPath:
    """A quick path of the effects of z − ``origin``, from evenly spaced events with and without exposure."""
    data = replace(data, z=data.z - origin.to(data.z))
    whole, scaling, order = _problem(
        data, censoring_weights(data.event, data.time) * data.row_weight, settings
    )
    event, exposed, most = (
        data.event[order],
        data.informative[order],
        max(SUBSAMPLE, 8 * whole.design.shape[1]),
    )
    kinds = ((event & kind).nonzero()[:, 0] for kind in (exposed, ~exposed))
    rows = torch.cat([kind[:: math.ceil(len(kind) / most) or 1] for kind in kinds])
    weights = whole.weights[:, rows]
    part = FusionData(whole.design[:, :, rows], whole.y[:, rows], weights / weights.mean(), whole.q, 1e-4)
    part, unit = in_robust_units(part)
    start, steps = clustered_start(part, settings.loss), min(settings.max_iter, SUBSAMPLE_ITERATIONS)
    grid = start_grid(start[0]) if settings.lambdas is None else settings.lambdas
    [path] = solve_paths(part, start, grid, settings.loss, settings.penalty, tol=settings.tol, max_iter=steps)
    return restore_path(path, replace(scaling, scale=scaling.scale * unit))


def fusion_estimate(
    data: SurvivalData, settings: FusionSettings, tick: Tick, partitions: Partitions | None = None
) -> FusionEstimate:
    """For data that have passed ``check_supported``."""
    q, weights = data.z.shape[1], censoring_weights(data.event, data.time)
    problem, scaling, order = _problem(data, weights, settings)
    if settings.standardize:
        problem, unit = in_robust_units(problem)
        scaling = replace(scaling, scale=scaling.scale * unit)
    if partitions:
        partitions = partitions._replace(
            labels=partitions.labels[:, order], scale=partitions.scale / scaling.scale
        )

    path = _path(problem, settings, tick, partitions)
    scores = torch.stack([path.lambdas, path.n_groups, path.mbic, path.converged]).cpu()
    best = _choose(scores[1].long(), scores[2], settings)
    k, beta = int(scores[1, best]), path.beta[best]
    rho = group_means(path.alpha[best].T[None], path.labels[best][None], k)[0]
    ranking = scaling.restore(rho, beta)[0][:, 0].argsort(stable=True)
    rho, labels = rho[ranking], ranking.argsort()[path.labels[best]]
    covariance = known_group_covariance(problem, labels, rho, beta, settings.loss).double()
    covariance, back = transform(scaling.jacobian(k, q), covariance), order.argsort()
    path = restore_path(replace(path, alpha=path.alpha[:, back], labels=path.labels[:, back]), scaling)
    return FusionEstimate(*scaling.restore(rho, beta), covariance, labels[back], weights, path, scores, best)


def _path(problem: FusionData, settings: FusionSettings, tick: Tick, given: Partitions | None) -> FusionPath:
    """From the ridge start alone and on raw scales, this is Algorithm 1 to the letter.

    With partitions, each λ has the best of the solutions from them and from the ridge start. The modified
    BIC compares the solutions. Q_n cannot: its penalty grows as n², so its least value is at one group.
    """
    options: dict[str, Any] = {
        name: getattr(settings, name) for name in ("loss", "penalty", "tol", "max_iter")
    }
    start = (clustered_start if settings.standardize else published_start)(problem, settings.loss)
    grid = _grid(problem, start[0], settings, given)
    solve = solve_paths_exactly if settings.standardize or given else solve_paths
    paths = solve(problem, start, grid, tick=tick, **options)
    if given is None:
        return paths[0]
    paths += partition_paths(problem, given.labels, grid, tick=tick, **options)
    mbic = torch.stack([path.mbic for path in paths])
    usable = settings.allows(torch.stack([path.n_groups for path in paths])) & (mbic < torch.inf)
    return best_of(paths, mbic.where(usable | ~usable.any(0), torch.inf))


def _grid(problem: FusionData, start: Tensor, settings: FusionSettings, given: Partitions | None) -> Tensor:
    if settings.lambdas is not None:
        return settings.lambdas
    if not settings.standardize:
        return published_grid()
    if given is None:
        return start_grid(start)
    grid = floored_grid(problem, given.labels[-1], given.scale, settings.loss, settings.penalty)
    # A fixed count needs no guard against splitting noise, and may ask for it.
    return torch.cat([grid, start_grid(start)]).sort().values if settings.n_groups else grid


def _choose(n_groups: Tensor, mbic: Tensor, settings: FusionSettings) -> int:
    if not (solved := mbic < torch.inf).any():
        raise InputError(
            "The fit broke down at every lambda: the loss gave too few subjects any weight. "
            "Raise tau, or use loss='huber'."
        )
    if not (usable := settings.allows(n_groups) & solved).any():
        wanted = "n_groups" if settings.n_groups else "max_groups"
        raise InputError(
            f"No lambda meets {wanted} = {getattr(settings, wanted)}: the grid gave "
            f"{sorted(set(n_groups.tolist()))} groups. "
            "Change lambdas (larger ones give fewer groups), or use selection='likelihood'."
        )
    return int(mbic.where(usable, torch.inf).argmin())
