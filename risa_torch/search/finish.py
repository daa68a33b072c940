"""Screened starts become finished fits, each under the error family that suits it best."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from risa_torch.mixture.families import ExtremeValue, get_family
from risa_torch.mixture.likelihood import residuals, row_blocks
from risa_torch.mixture.newton import maximise
from risa_torch.mixture.problem import MixtureData, Params
from risa_torch.search.criterion import Criterion


@dataclass(frozen=True)
class Candidate:
    """One fit with ``k`` groups, scored on the rows that it last saw."""

    params: Params  # a batch of one, with no inactive group
    errors: str
    objective: float = -math.inf
    log_likelihood: float = -math.inf
    admissible: bool = True
    converged: bool = False
    origin: int | None = None  # the index of the λ whose partition started it

    @property
    def k(self) -> int:
        return self.params.rho.shape[1]

    @property
    def merit(self) -> tuple[bool, float]:
        """Orders fits with the same K."""
        return self.admissible, self.objective


def convert(data: MixtureData, params: Params, source: str, target: str) -> Params:
    """Carry fits to another family, keeping the errors' median and interquartile range."""
    if source != target:
        (old_median, old_range), (median, new_range) = (
            get_family(source).quartiles,
            get_family(target).quartiles,
        )
        spread = params.spread.clone()
        spread[:, 0] += math.log(old_range / new_range)
        shift = old_median * params.spread[:, :1].exp() - median * spread[:, :1].exp()
        # Regressing a constant on orthonormal columns gives their means.
        rho, beta = params.rho + (shift * data.z.mean(1))[:, None], params.beta + shift * data.x.mean(1)
        params = replace(params, rho=rho, beta=beta, spread=spread)
    if isinstance(get_family(target), ExtremeValue):
        # Newton crawls down the steep right tail. At an optimum Σ eʳ is the number of events.
        nearest = [residuals(block, params)[0].amin(1).amax(1) for block in row_blocks(data, params)]
        spread = params.spread.clone()
        spread[:, 0] += (torch.stack(nearest).amax(0) / math.log(3 * data.size)).clamp(min=1).log()
        params = replace(params, spread=spread)
    return params


def finish(
    data: MixtureData, starts: Sequence[tuple[Candidate, str]], *, tol: float, max_iter: int
) -> list[Candidate]:
    """Maximise each start under the family named beside it. Starts with one K race each other."""
    criterion = Criterion.of(data)
    # Padding to a common K saves calls on small data and wastes arithmetic on large.
    sizes = sorted({start.k for start, _ in starts})
    batches = [sizes] if data.n * len(starts) < 4000 else [[k] for k in sizes]
    found = []
    for wanted in batches:
        batch = sorted((pair for pair in starts if pair[0].k in wanted), key=lambda pair: pair[1])
        params = Params.join([convert(data, start.params, start.errors, name) for start, name in batch])
        families = [get_family(name) for _, name in batch]
        solution = maximise(data, params, families, tol=tol, max_iter=max_iter, rivals=params.n_groups)
        point = solution.point
        outliers = point.objective.new_tensor([family.outliers for family in families])
        admissible = criterion.admissible(point.events, point.members, params.active, outliers)
        objective, log_likelihood = (
            point.objective.tolist(),
            point.log_likelihood.nan_to_num(-math.inf).tolist(),
        )
        flags = torch.stack([admissible, solution.converged], dim=1).tolist()
        for j, (start, name) in enumerate(batch):
            fit, (enough, converged) = solution.params[j : j + 1].resized(start.k), flags[j]
            found.append(
                Candidate(fit, name, objective[j], log_likelihood[j], enough, converged, start.origin)
            )
    return found
