"""The path over which the modified BIC chooses: its starts, its grid and its solver."""

from typing import Any

import torch
from torch import Tensor

from risa_torch.fusion.adaptive import start_grid
from risa_torch.fusion.exact import solve_paths_exactly
from risa_torch.fusion.path import FusionPath, best_of, published_grid, solve_paths
from risa_torch.fusion.problem import FusionData
from risa_torch.fusion.searched import floored_grid, partition_paths
from risa_torch.fusion.start import clustered_start, published_start
from risa_torch.selection.by_likelihood import Partitions
from risa_torch.selection.result import Tick
from risa_torch.selection.settings import Settings


def allowed(n_groups: Tensor, settings: Settings) -> Tensor:
    """Which counts of groups the user's ``n_groups`` and ``max_groups`` admit."""
    if settings.n_groups:
        return n_groups == settings.n_groups
    return n_groups <= (settings.max_groups or torch.inf)


def ridge_path(problem: FusionData, settings: Settings, tick: Tick) -> FusionPath:
    """The path from the ridge start alone. On raw scales it is Algorithm 1 to the letter."""
    start, grid = _ridge_start(problem, settings), settings.lambdas
    if grid is None:
        grid = start_grid(start[0]) if settings.standardize else published_grid()
    solve = solve_paths_exactly if settings.standardize else solve_paths
    return solve(problem, start, grid, **_options(settings, tick))[0]


def searched_path(
    problem: FusionData, found: Partitions, order: Tensor, unit: float, settings: Settings, tick: Tick
) -> FusionPath:
    """At each λ, the best of the solutions from the ridge start and from the mixture's partitions.

    ``problem`` holds the user's rows in ``order``, with log time in multiples of ``unit``. The modified
    BIC compares the solutions. Q_n cannot: its penalty grows as n², so its least value is at one group.
    Partitions finer than the mixture's choice are left out: they fit noise, which the modified BIC rewards.
    """
    start, grid, options = _ridge_start(problem, settings), settings.lambdas, _options(settings, tick)
    if grid is None and settings.standardize:
        chosen = found.by_size[found.chosen]
        grid = floored_grid(
            problem, chosen.labels[order], chosen.scale / unit, settings.loss, settings.penalty
        )
        if settings.n_groups:  # a fixed count needs no guard against splitting noise, and may ask for it
            grid = torch.cat([grid, start_grid(start[0])]).sort().values
    elif grid is None:
        grid = published_grid()
    labels = torch.stack(
        [partition.labels[order] for k, partition in found.by_size.items() if k <= found.chosen]
    )
    paths = [
        *solve_paths_exactly(problem, start, grid, **options),
        *partition_paths(problem, labels, grid, **options),
    ]
    mbic = torch.stack([path.mbic for path in paths])
    usable = allowed(torch.stack([path.n_groups for path in paths]), settings) & (mbic < torch.inf)
    return best_of(paths, mbic.where(usable | ~usable.any(0), torch.inf))


def _ridge_start(problem: FusionData, settings: Settings) -> tuple[Tensor, Tensor]:
    return (clustered_start if settings.standardize else published_start)(problem, settings.loss)


def _options(settings: Settings, tick: Tick) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in ("loss", "penalty", "tol", "max_iter")} | {"tick": tick}
