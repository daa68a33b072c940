"""Paths whose solutions are stationary points of Q_n: ADMM finds the groups, and ``finish`` their effects."""

import torch
from torch import Tensor

from risa_torch.fusion.admm import CHECK_EVERY, Tick, solve_admm
from risa_torch.fusion.finish import finish
from risa_torch.fusion.losses import Loss
from risa_torch.fusion.path import FusionPath, Solutions, has_room, trace_paths
from risa_torch.fusion.penalties import Penalty
from risa_torch.fusion.problem import FusionData
from risa_torch.ops import fused_labels

FIRST_ROUND = 2 * CHECK_EVERY  # ADMM iterations before the first attempt to finish; each round doubles
FINISH_STEPS = 200


def solve_paths_exactly(
    data: FusionData,
    start: tuple[Tensor, Tensor],
    lambdas: Tensor,
    loss: Loss,
    penalty: Penalty,
    *,
    tol: float,
    max_iter: int,
    tick: Tick | None = None,
    labels: Tensor | None = None,
) -> list[FusionPath]:
    """As ``solve_paths``, but a solution has converged only if it meets the optimality conditions.

    Rounds of ADMM alternate with ``finish``. A finished point that meets the conditions is a fixed point
    of ADMM, so its partition is stable; any other starts the next round. Starts that come with their
    ``labels`` ``(b, n)`` are finished before the first round, and mostly need none. Where the pairs would
    not fit in memory, they get none.
    """
    steps = min(max_iter, FINISH_STEPS)

    def solve(part: FusionData, source: Tensor, lam: Tensor) -> Solutions:
        alpha, beta, rows = start[0][source], start[1][source], torch.arange(len(lam), device=lam.device)
        groups = torch.zeros_like(part.y, dtype=torch.long) if labels is None else labels[source]
        optimal, history = torch.zeros_like(lam, dtype=torch.bool), lam.new_empty(len(lam), 2, 0)
        due = 0 if labels is not None else min(FIRST_ROUND, max_iter)
        while len(rows):
            own, strength = part.take(rows), lam[rows]
            if due:
                found = solve_admm(
                    own, alpha[rows], beta[rows], strength, loss, penalty, tol=tol, max_iter=due
                )
                alpha[rows], beta[rows] = found.alpha, found.beta
                groups[rows] = fused_labels(found.alpha, found.nu, strength, penalty.vartheta)
                recent = history.new_full((len(lam), 2, due), torch.nan)
                recent[rows, :, : found.primal.shape[1]] = torch.stack([found.primal, found.dual], dim=1)
                history = torch.cat([history, recent], dim=2)
            at = alpha[rows], beta[rows], groups[rows]
            end = finish(own, *at, strength, loss, penalty, tol=tol, max_iter=steps)
            alpha[rows], beta[rows], groups[rows], optimal[rows] = (
                end.alpha,
                end.beta,
                end.labels,
                end.optimal,
            )
            due = min(max(2 * due, FIRST_ROUND), max_iter - history.shape[2]) * has_room(data.z)
            left = rows[~end.optimal & end.alpha.isfinite().all(2).all(1)] if due else rows[:0]
            if tick:
                tick(len(rows) - len(left))
            rows = left

        # A problem may stop early in a round: close those gaps in its record.
        idle = history.isnan()
        iterations = (~idle[:, 0]).sum(1)
        history = history.gather(2, idle.to(torch.uint8).argsort(dim=2, stable=True))
        primal, dual = history[:, :, : int(iterations.max())].unbind(1)
        return Solutions(alpha, beta, part.y, groups, iterations, optimal, primal, dual)

    return trace_paths(data, lambdas, loss, solve)
