"""Algorithm 1 (RISA-ADMM) for a batch of problems, each of which stops by itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self

import torch
from torch import Tensor

from risa_torch.fusion.iprls import iprls_step
from risa_torch.fusion.losses import Loss
from risa_torch.fusion.penalties import Penalty
from risa_torch.fusion.problem import FusionData
from risa_torch.ops import threads, zero_duals

TOL, MAX_ITER = 1e-4, 2000  # the defaults of the model, the studies and the benchmark
CHECK_EVERY = 16  # iterations between looks at the host, at which finished problems leave the batch


class Responses(Protocol):
    """Responses that follow the fit, as imputed ones do. They travel with a batch of problems."""

    every: ClassVar[int]  # iterations between calls of ``after``

    @property
    def y(self) -> Tensor:
        """The latest responses ``(b, n)``, against which a solution is scored."""

    def __call__(self, fitted: Tensor) -> Tensor:
        """The responses ``(b, n)`` for the next iteration."""

    def after(self, recent: Tensor, live: Tensor) -> Self:
        """Take note of the ``recent`` responses ``(b, steps, n)``; ``live`` problems go on."""

    def take(self, index: Tensor) -> Self:
        """The problems at ``index``, with repeats."""


@dataclass(frozen=True)
class ADMMState:
    """The iterates of the problems still in the batch. η is implied by them and never stored."""

    alpha: Tensor  # (b, q, n)
    beta: Tensor  # (b, p)
    eta_sum: Tensor  # (b, q, n): ϑAᵀη
    nu_sum: Tensor  # (b, q, n): Aᵀν
    slot: Tensor  # (b,): the problem's row of ν, written as ~row once it has stopped

    def take(self, index: Tensor) -> "ADMMState":
        return ADMMState(*(value[index] for value in vars(self).values()))


@dataclass(frozen=True)
class ADMMSolution:
    """Where each problem stopped."""

    alpha: Tensor  # (b, q, n)
    beta: Tensor  # (b, p)
    y: Tensor  # (b, n): the data's, or the last that the ``Responses`` gave
    nu: Tensor  # (b, q, pairs)
    iterations: Tensor  # (b,)
    converged: Tensor  # (b,)
    primal: Tensor  # (b, most iterations): ‖Aα − η‖, NaN after the problem stopped
    dual: Tensor  # likewise ‖ϑAᵀ(η⁽ᵐ⁺¹⁾ − η⁽ᵐ⁾)‖


def _pair_sum(alpha: Tensor, vartheta: float) -> Tensor:
    """ϑAᵀAα = ϑn(α − ᾱ)."""
    return (alpha - alpha.mean(2, keepdim=True)).mul_(vartheta * alpha.shape[2])


def admm_init(alpha: Tensor, beta: Tensor, vartheta: float) -> tuple[ADMMState, Tensor]:
    """The state with η = Aα, and the zeroed buffer for ν."""
    slot = torch.arange(len(alpha), device=alpha.device)
    state = ADMMState(alpha, beta, _pair_sum(alpha, vartheta), torch.zeros_like(alpha), slot)
    return state, zero_duals(alpha)


def admm_step(
    data: FusionData, state: ADMMState, nu: Tensor, lam: Tensor, loss: Loss, penalty: Penalty, tol: float
) -> tuple[ADMMState, Tensor, Tensor]:
    """One iteration: return the new state and the primal and dual residuals. ``nu`` is updated."""
    pi = data.weights * loss.weight(data.y - data.fitted(state.alpha, state.beta))
    alpha, beta = iprls_step(data, data.y, pi, state.eta_sum - state.nu_sum, penalty.vartheta)
    live = state.slot >= 0
    alpha = torch.where(live[:, None, None], alpha, state.alpha)
    beta = torch.where(live[:, None], beta, state.beta)
    nu_sum, primal = torch.ops.risa.pair_step(
        alpha, nu, state.slot, lam, penalty.name, penalty.a, penalty.vartheta
    )
    # The ν update, multiplied by Aᵀ, gives ϑAᵀη without another pass over the pairs.
    eta_sum = _pair_sum(alpha, penalty.vartheta).add_(state.nu_sum).sub_(nu_sum)
    dual = torch.linalg.vector_norm(eta_sum - state.eta_sum, dim=(1, 2))
    slot = torch.where(live & ~(primal > tol), ~state.slot, state.slot)
    residuals = torch.where(live, torch.stack([primal, dual]), torch.nan)
    return ADMMState(alpha, beta, eta_sum, nu_sum, slot), residuals[0], residuals[1]


@threads.lent_to_kernels()
def solve_admm(
    data: FusionData,
    alpha: Tensor,
    beta: Tensor,
    lam: Tensor,
    loss: Loss,
    penalty: Penalty,
    *,
    tol: float,
    max_iter: int,
    tick: Callable[[int], object] | None = None,
    responses: Responses | None = None,
) -> ADMMSolution:
    """Iterate from (α, β) until ‖Aα − η‖ ≤ ``tol``. ``tick`` is told how many problems just ended."""
    state, nu = admm_init(alpha, beta, penalty.vartheta)
    rows, alpha, beta, y = state.slot, alpha.clone(), beta.clone(), data.y.clone()
    history, every = [], responses.every if responses else CHECK_EVERY
    for done in range(0, max_iter, every):
        recent, used = [], []
        for _ in range(min(every, max_iter - done)):
            if responses:
                data = replace(data, y=responses(data.fitted(state.alpha, state.beta)))
                used.append(data.y)
            state, primal, dual = admm_step(data, state, nu, lam, loss, penalty, tol)
            recent += [primal, dual]
        history.append(alpha.new_full((len(alpha), len(recent)), torch.nan))
        history[-1][rows] = torch.stack(recent, dim=1)
        alpha[rows], beta[rows] = state.alpha, state.beta
        if responses:
            responses = responses.after(torch.stack(used, dim=1), state.slot >= 0)
            y[rows] = responses.y
        keep = (state.slot >= 0).nonzero()[:, 0]
        if tick:
            tick(len(rows) - (len(keep) if done + every < max_iter else 0))
        if len(keep) == 0:
            break
        if len(keep) < len(rows):
            data, state, lam, rows = data.take(keep), state.take(keep), lam[keep], rows[keep]
            responses = responses and responses.take(keep)

    primal, dual = torch.cat(history, dim=1).unflatten(1, (-1, 2)).unbind(2)
    iterations = (~primal.isnan()).sum(1)
    converged = (primal <= tol).any(1) & alpha.isfinite().all(2).all(1)
    longest = int(iterations.max())
    return ADMMSolution(alpha, beta, y, nu, iterations, converged, primal[:, :longest], dual[:, :longest])
