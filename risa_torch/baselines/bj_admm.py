"""BJ-ADMM (Yan, Yin and Zhao, 2021), reconstructed from its description in the RISA paper.

That description gives the squared loss, the fusion penalty, and responses imputed by Buckley–James.
The start, the intercept, the stopping rule and the treatment of cycles are this project's choices,
made to follow RISA-ADMM as closely as imputation allows. Its authors' code may give other results.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risa_torch.baselines.buckley_james import WINDOW, cycle_mean, impute, settle
from risa_torch.fusion.admm import admm_init, admm_step
from risa_torch.fusion.losses import Squared
from risa_torch.fusion.path import BATCH_BYTES, check_size, modified_bic
from risa_torch.fusion.penalties import Penalty
from risa_torch.fusion.problem import FusionData
from risa_torch.fusion.start import PAPER_RIDGE, published_start, ridge_fusion
from risa_torch.ops import fused_labels, threads


@dataclass(frozen=True)
class BJPaths:
    """The solutions of b data sets at L values of λ."""

    n_groups: Tensor  # (b, L)
    loss: Tensor  # (b, L): the mean of half the squared imputed residuals
    mbic: Tensor  # (b, L)
    converged: Tensor  # (b, L)
    cycled: Tensor  # (b, L): whether the imputations cycled and were averaged
    beta: Tensor  # (b, L, p)
    alpha: Tensor  # (b, L, n, q)
    labels: Tensor  # (b, L, n)


def bj_start(data: FusionData, event: Tensor) -> tuple[Tensor, Tensor]:
    """The paper's start, on responses imputed under the ridge-fusion fit. ``data`` is from ``bj_data``."""

    def smooth(y: Tensor) -> Tensor:
        return data.fitted(*ridge_fusion(replace(data, y=y), PAPER_RIDGE))

    return published_start(replace(data, y=settle(data.y, event, smooth, rounds=2)), Squared())


def solve_bj_paths(
    data: FusionData,
    event: Tensor,
    start: tuple[Tensor, Tensor],
    lambdas: Tensor,
    penalty: Penalty,
    *,
    tol: float,
    max_iter: int,
) -> BJPaths:
    """Solve each data set at every λ from its own start. ``event`` is bool ``(b, n)``."""
    (n_sets, n), count = data.y.shape, len(lambdas)
    at_once = max(1, BATCH_BYTES // check_size(n, data.q, data.y.dtype))
    lambdas, parts = lambdas.to(data.y), []
    for problems in torch.arange(n_sets * count, device=lambdas.device).split(at_once):
        source, lam = problems // count, lambdas[problems % count]
        begin = start[0][source], start[1][source]
        parts.append(_solve(data.take(source), event[source], begin, lam, penalty, tol, max_iter))
    return BJPaths(*(torch.cat(column).unflatten(0, (n_sets, count)) for column in zip(*parts, strict=True)))


@threads.lent_to_kernels()
def _solve(
    data: FusionData,
    event: Tensor,
    start: tuple[Tensor, Tensor],
    lam: Tensor,
    penalty: Penalty,
    tol: float,
    max_iter: int,
) -> tuple[Tensor, ...]:
    """Impute, then take one ADMM step, until ‖Aα − η‖ ≤ ``tol``; return the fields of ``BJPaths``.

    A problem whose imputations cycle keeps their mean from then on, which lets ADMM finish.
    """
    state, nu = admm_init(*start, penalty.vartheta)
    alpha, beta, response = state.alpha.clone(), state.beta.clone(), data.y.clone()
    converged, cycled = torch.zeros_like(event[:, 0]), torch.zeros_like(event[:, 0])
    rows, history = state.slot, response.new_zeros(len(lam), WINDOW, response.shape[1])
    done = 0
    while done < max_iter and len(rows):
        part, observed, strength = data.take(rows), event[rows], lam[rows]
        held, mean = cycled[rows, None], response[rows]
        # Most of a path fuses within a few steps, so finished problems leave early and often.
        for _ in range(min(WINDOW // 8, max_iter - done)):
            y = torch.where(held, mean, impute(part.y, observed, part.fitted(state.alpha, state.beta)))
            history[rows, done % WINDOW] = y
            state, primal, _ = admm_step(replace(part, y=y), state, nu, strength, Squared(), penalty, tol)
            converged[rows] |= primal <= tol
            done += 1
        alpha[rows], beta[rows], response[rows] = state.alpha, state.beta, y
        live = (state.slot >= 0).nonzero()[:, 0]
        state, rows = state.take(live), rows[live]
        if done % WINDOW == 0 and len(rows):
            period, mean = cycle_mean(history[rows], tol)
            caught = rows[period > 1]
            response[caught], cycled[caught] = mean[period > 1], True

    labels = fused_labels(alpha, nu, lam, penalty.vartheta)
    n_groups = labels.amax(1) + 1
    loss = Squared().value(response - data.fitted(alpha, beta)).mean(1)
    mbic = modified_bic(loss, n_groups, labels.shape[1], data.q, beta.shape[1])
    return n_groups, loss, mbic.where(~mbic.isnan(), torch.inf), converged, cycled, beta, alpha.mT, labels
