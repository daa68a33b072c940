"""Damped Newton steps, which finish what EM began under any error family."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risa_torch.mixture.families import Family
from risa_torch.mixture.likelihood import derivatives, log_prior
from risa_torch.mixture.prior import LEAST_LOG_SIGMA, prior_terms
from risa_torch.mixture.problem import MixtureData, Params

_DAMPING = (0.0, 0.02, 0.15, 1.0, 30.0)  # tried at once; the least that makes the system definite is used


@dataclass(frozen=True)
class Point:
    """Parameter values with all that is known at them."""

    theta: Tensor  # (b, P)
    objective: Tensor  # (b,): the log-likelihood plus the log prior
    log_likelihood: Tensor  # (b,)
    gradient: Tensor  # (b, P), zero in entries that are not free
    information: Tensor  # (b, P, P), the identity in those entries
    events: Tensor  # (b, K)
    members: Tensor  # (b, K)

    def take(self, index: Tensor) -> "Point":
        return Point(*(value[index] for value in vars(self).values()))

    def where(self, chosen: Tensor, other: "Point") -> "Point":
        """This point for the ``chosen`` problems, and ``other`` for the rest."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Point(*(torch.where(chosen.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))


@dataclass(frozen=True)
class MixtureSolution:
    params: Params
    point: Point
    converged: Tensor  # (b,)


def evaluate(data: MixtureData, params: Params, families: Sequence[Family]) -> Point:
    """The penalised log-likelihood and its derivatives in the free parameters."""
    found, (prior, pull, stiffness) = derivatives(data, params, families), prior_terms(data, params)
    free = params.free().to(prior.dtype)
    information = (found.information + stiffness) * free[:, :, None] * free[:, None] + torch.diag_embed(
        1 - free
    )
    usable = found.log_likelihood.isfinite() & information.sum((1, 2)).isfinite()
    objective = torch.where(usable, found.log_likelihood + prior, -torch.inf)
    gradient = (found.gradient + pull) * free
    return Point(
        params.flat(), objective, found.log_likelihood, gradient, information, found.events, found.members
    )


def newton_step(data: MixtureData, params: Params, point: Point, damping: Tensor) -> tuple[Tensor, Tensor]:
    """Return a step ``(b, P)`` and the gain ``(b,)`` that it promises."""
    # Damp by the information that standardised data would hold if the groups were known.
    share = log_prior(data, params).exp().mean(2, keepdim=True) + 1 / data.size
    precision = (-2 * params.spread[:, :1]).exp()
    metric = replace(
        params,
        rho=(share * precision[:, :, None]).expand_as(params.rho),
        beta=precision.expand_as(params.beta),
        spread=torch.ones_like(params.spread),
        gate=share.expand_as(params.gate),
    ).flat() * (data.event[:, 0] * data.row_weight).sum(1, keepdim=True)
    ladder = torch.stack([damping + more for more in _DAMPING], dim=1)
    systems = point.information[:, None] + torch.diag_embed(ladder[:, :, None] * metric[:, None])
    factors, failed = torch.linalg.cholesky_ex(systems)
    definite = failed == 0
    factor = factors[torch.arange(len(damping), device=damping.device), definite.to(torch.uint8).argmax(1)]
    half = torch.linalg.solve_triangular(factor, point.gradient[:, :, None], upper=False)
    step = torch.linalg.solve_triangular(factor.mT, half, upper=True)[:, :, 0]  # no check on the host
    step = torch.where(definite.any(1, keepdim=True), step, point.gradient / metric / (1 + damping[:, None]))
    gain = (step * point.gradient).sum(1) / 2
    # No step moves σ or a proportion by more than a factor e.
    scale_free = step[:, sum(params.sizes[:2]) :]
    return step / scale_free.abs().amax(1, keepdim=True).clamp(min=1), gain


def maximise(
    data: MixtureData,
    params: Params,
    families: Sequence[Family],
    *,
    tol: float,
    max_iter: int,
    rivals: Tensor | None = None,
) -> MixtureSolution:
    """Climb from each start until a step promises less than ``tol``.

    Problems with the same number in ``rivals`` ``(b,)`` compete, and one that can no longer catch
    the best of them stops early, unconverged. On a GPU, finished problems leave every fourth step.
    """
    whole = point = evaluate(data, params, families)
    rows = torch.arange(len(params), device=point.theta.device)
    converged = torch.zeros_like(rows, dtype=torch.bool)
    current, damping, done = params, torch.zeros_like(point.objective), converged.clone()
    tol = max(tol, 10 * data.size * torch.finfo(damping.dtype).eps)
    level = sum(params.sizes[:2])
    for iteration in range(max_iter + 1):
        step, gain = newton_step(data, current, point, damping)
        converged[rows] |= ~done & (gain * (1 + damping) < tol) & point.objective.isfinite()
        done = done | converged[rows] | (damping > 1e6)
        if rivals is not None and iteration:
            best = torch.where(rivals[rows, None] == rivals, whole.objective, -torch.inf).amax(1)
            done = done | ~(point.objective + 4 * gain * (1 + damping) + 1 > best)
        if iteration == max_iter:
            break
        if data.z.is_cpu or iteration % 4 == 3:
            keep = (~done).nonzero()[:, 0]
            if len(keep) == 0:
                break
            if len(keep) < len(rows):
                data, current, point = data.problems(keep), current[keep], point.take(keep)
                rows, step, damping, done = rows[keep], step[keep], damping[keep], done[keep]
                families = [families[k] for k in keep.tolist()]
        theta = point.theta + step
        theta[:, level].clamp_(min=LEAST_LOG_SIGMA)
        trial = evaluate(data, current.with_flat(theta), families)
        better = (trial.objective > point.objective) & ~done
        point = trial.where(better, point)
        current = current.with_flat(point.theta)
        damping = torch.where(better, damping / 8, (damping * 6).clamp(min=0.05))
        pairs = zip(vars(whole).values(), vars(point).values(), strict=True)
        whole = Point(*(old.index_copy(0, rows, new) for old, new in pairs))
    return MixtureSolution(params.with_flat(whole.theta), whole, converged)
