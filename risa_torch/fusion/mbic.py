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
from risa_torch.fusion.losses import Loss, for_errors_of
from risa_torch.fusion.path import (
    FusionPath,
    check_size,
    has_room,
    joined,
    published_grid,
    restore_path,
    solve_paths,
)
from risa_torch.fusion.penalties import Penalty
from risa_torch.fusion.problem import FusionData
from risa_torch.fusion.searched import floored_grid, partition_path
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
    tau_is_relative: bool  # whether the loss's threshold counts standard deviations within groups
    penalty: Penalty
    start: str  # "ridge" or "search"
    lambdas: Tensor | None
    n_groups: int | None
    max_groups: int | None
    standardize: bool
    tol: float
    max_iter: int
    dtype: torch.dtype

    @property
    def needs_mixture(self) -> bool:
        return self.standardize or self.tau_is_relative or self.start == "search"

    def allows(self, n_groups: int) -> bool:
        return n_groups == self.n_groups if self.n_groups else n_groups <= (self.max_groups or math.inf)


class Partitions(NamedTuple):
    """What a mixture model has found."""

    labels: Tensor  # (S, n): one partition for each K, up to the mixture's choice
    scale: float  # of the errors within the last, in log time
    n_groups: int  # that choice
    is_settled: bool  # whether it was preferred to a larger K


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


def check_supported(data: SurvivalData, settings: FusionSettings) -> None:
    if data.w.shape[1]:
        raise InputError(
            "The modified BIC cannot use membership covariates (w): drop them, or select by likelihood."
        )
    for name, words in _UNSUPPORTED.items():
        if getattr(data, name) is not None:
            raise InputError(
                f"The modified BIC cannot use {words} ({name}): select by likelihood, the default."
            )
    if settings.start == "ridge":
        check_size(len(data.z), data.z.shape[1], settings.dtype)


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
    weights = censoring_weights(data.event, data.time) * data.row_weight
    whole, scaling, order = _problem(data, weights, settings)
    event, exposed = data.event[order], data.informative[order]
    most = max(SUBSAMPLE, 8 * whole.design.shape[1])
    kinds = ((event & kind).nonzero()[:, 0] for kind in (exposed, ~exposed))
    part = whole.rows(torch.cat([kind[:: math.ceil(len(kind) / most) or 1] for kind in kinds]))
    part, unit = in_robust_units(replace(part, weights=part.weights / part.weights.mean(), jitter=1e-4))
    start, steps = clustered_start(part, settings.loss), min(settings.max_iter, SUBSAMPLE_ITERATIONS)
    grid = start_grid(start[0]) if settings.lambdas is None else settings.lambdas
    [path] = solve_paths(part, start, grid, settings.loss, settings.penalty, tol=settings.tol, max_iter=steps)
    return restore_path(path, replace(scaling, scale=scaling.scale * unit))


def fusion_estimate(
    data: SurvivalData, settings: FusionSettings, tick: Tick, partitions: Partitions | None = None
) -> FusionEstimate:
    """For data that have passed ``check_supported``, with partitions if ``settings.needs_mixture``."""
    (n, q), weights = data.z.shape, censoring_weights(data.event, data.time)
    # Truncated weights let no single subject decide the groups. The refit removes their bias.
    truncated = weights.minimum(weights.mean() * math.sqrt(n)) if settings.standardize else weights
    problem, scaling, order = _problem(data, truncated, settings)
    if settings.standardize:
        problem, unit = in_robust_units(problem)
        scaling = replace(scaling, scale=scaling.scale * unit)
    if partitions:
        scale = partitions.scale / scaling.scale
        partitions = partitions._replace(labels=partitions.labels[:, order], scale=scale)
        if settings.tau_is_relative:
            settings = replace(settings, loss=for_errors_of(scale, settings.loss))

    path = _path(problem, settings, tick, partitions)
    scores = torch.stack([path.lambdas, path.n_groups, path.mbic, path.converged]).cpu()
    best = _choose(scores, settings, partitions)
    if not scores[3, best]:  # perhaps for lack of room
        check_size(n, q, settings.dtype)
    k, beta = int(scores[1, best]), path.beta[best]
    rho = group_means(path.alpha[best].T[None], path.labels[best][None], k)[0]
    ranking = scaling.restore(rho, beta)[0][:, 0].argsort(stable=True)
    rho, labels = rho[ranking], ranking.argsort()[path.labels[best]]
    covariance = known_group_covariance(problem, labels, rho, beta, settings.loss).double()
    covariance, back = transform(scaling.jacobian(k, q), covariance), order.argsort()
    path = replace(path, alpha=path.alpha[:, back], labels=path.labels[:, back])
    path = restore_path(path, scaling)
    return FusionEstimate(*scaling.restore(rho, beta), covariance, labels[back], weights, path, scores, best)


def _path(problem: FusionData, settings: FusionSettings, tick: Tick, given: Partitions | None) -> FusionPath:
    """From the ridge start and on raw scales, this is Algorithm 1 to the letter."""
    options: dict[str, Any] = {
        name: getattr(settings, name) for name in ("loss", "penalty", "tol", "max_iter")
    }
    grid = published_grid() if settings.lambdas is None and not settings.standardize else settings.lambdas
    if given and settings.start == "search":
        path = _searched_path(problem, given, grid, settings, options | {"tick": tick})
        # A mixture that is made to have too many groups may leave one empty. The ridge start splits anything.
        if any(map(settings.allows, path.n_groups.tolist())) or not has_room(problem.z):
            return path
    start = (clustered_start if settings.standardize else published_start)(problem, settings.loss)
    solve = solve_paths_exactly if settings.standardize or settings.start == "search" else solve_paths
    return solve(problem, start, start_grid(start[0]) if grid is None else grid, tick=tick, **options)[0]


def _searched_path(
    problem: FusionData,
    given: Partitions,
    grid: Tensor | None,
    settings: FusionSettings,
    options: dict[str, Any],
) -> FusionPath:
    """Each λ has the best of the partitions' solutions.

    The modified BIC compares those. Q_n cannot: its penalty grows as n², so its least value is at one group.
    """
    if grid is None:
        grid = floored_grid(problem, given.labels[-1], given.scale, settings.loss, settings.penalty)
    paths = (partition_path(problem, labels, grid, **options) for labels in given.labels)

    def rank(one: FusionPath) -> tuple[bool, bool, float]:
        return _rank(int(one.n_groups), float(one.mbic), settings, given)

    return joined([min(at_lambda, key=rank) for at_lambda in zip(*paths, strict=True)])


def _rank(
    k: int, mbic: float, settings: FusionSettings, given: Partitions | None
) -> tuple[bool, bool, float]:
    """A solution's place in the order of preference: the least is chosen.

    The modified BIC rewards almost any split, even of a single outlier. So where the grid comes from the
    data, a solution with more groups than the mixture's choice is the last resort.
    """
    most = given.n_groups if given and settings.standardize and settings.lambdas is None else math.inf
    return not (settings.allows(k) and mbic < math.inf), k > most, mbic


def _choose(scores: Tensor, settings: FusionSettings, given: Partitions | None) -> int:
    n_groups, mbic = scores[1].long().tolist(), scores[2].tolist()
    if min(mbic) == math.inf:
        raise InputError(
            "The fit broke down at every lambda: the loss gave too few subjects any weight. "
            "Raise tau, or use loss='huber'."
        )
    ranks = [_rank(*pair, settings, given) for pair in zip(n_groups, mbic, strict=True)]
    if (least := min(ranks))[0]:
        wanted = "n_groups" if settings.n_groups else "max_groups"
        raise InputError(
            f"No lambda meets {wanted} = {getattr(settings, wanted)}: the grid gave {sorted(set(n_groups))} "
            "groups. Change lambdas (larger ones give fewer groups), or use selection='likelihood'."
        )
    return ranks.index(least)
