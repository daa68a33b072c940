"""Algorithm 1 (RISA-ADMM) for a batch of problems, each of which stops by itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import torch
from torch import Tensor

from risa_torch.fusion.iprls import coefficients, iprls_step
from risa_torch.fusion.losses import Loss
from risa_torch.fusion.penalties import Penalty
from risa_torch.fusion.problem import FusionData
from risa_torch.ops import threads, zero_duals

TOL, MAX_ITER = 1e-4, 2000  # the defaults of the model, the studies and the benchmark
CHECK_EVERY = 16  # the fewest iterations between looks at the host, where finished problems leave the batch

Tick = Callable[[int], object]
"""Is told how many fits have just ended, for a progress bar."""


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


def admm_init(alpha: Tensor, beta: Tensor, vartheta: float) -> tuple[ADMMState, Tensor]:
    """The state with η = Aα, so that ϑAᵀη = ϑn(α − ᾱ), and the zeroed buffer for ν."""
    slot = torch.arange(len(alpha), device=alpha.device)
    eta_sum = (alpha - alpha.mean(2, keepdim=True)).mul_(vartheta * alpha.shape[2])
    return ADMMState(alpha, beta, eta_sum, torch.zeros_like(alpha), slot), zero_duals(alpha)


def admm_step(
    data: FusionData,
    state: ADMMState,
    nu: Tensor,
    lam: Tensor,
    loss: Loss,
    penalty: Penalty,
    tol: float,
    steps: int = 1,
    respond: Callable[[Tensor], Tensor] | None = None,
) -> tuple[ADMMState, Tensor, Tensor]:
    """Advance running problems: return the new state, and the primal and dual residuals ``(b, steps)``.

    ``nu`` is updated. ``respond`` maps the fitted values to each iteration's responses. The loop holds
    only what the next iteration needs. The residuals, and the iterate at which each problem stopped,
    are read from its record afterwards, for all the steps at once.
    """
    c, constants = penalty.vartheta * data.y.shape[1], (penalty.name, penalty.a, penalty.vartheta)
    y, fitted = data.y[:, None], data.fitted(state.alpha, state.beta)
    residual, u = y - fitted[:, None], (state.eta_sum - state.nu_sum).div_(c)
    slots, stopped, nu_sums, record = [state.slot], ~state.slot, [state.nu_sum], []
    for _ in range(steps):
        if respond:
            y = respond(fitted)[:, None]
            residual = y - fitted[:, None]
        deviation, common, residual = iprls_step(data, y, loss.weight(residual), u, penalty.vartheta)
        nu_sum, primal = torch.ops.risa.pair_step(deviation, nu, slots[-1], lam, *constants)
        # The ν update, multiplied by Aᵀ, gives ϑAᵀη = c(α − ᾱ) + Aᵀν_old − Aᵀν with no pass over the pairs.
        u = torch.add(deviation, nu_sums[-1], alpha=1 / c).sub_(nu_sum, alpha=2 / c)
        slots.append(torch.where(primal > tol, slots[-1], stopped))
        nu_sums.append(nu_sum)
        record.append((deviation, common, primal))
        if respond:
            fitted = data.fitted(*coefficients(deviation, common))

    deviations, commons, primal = (torch.stack(values, dim=1) for values in zip(*record, strict=True))
    live = torch.stack(slots[:-1], dim=1) >= 0
    last = torch.arange(len(live), device=live.device), live.sum(1) - 1
    alpha, beta = coefficients(deviations[last], commons[last])
    eta_sums = deviations.sub_(deviations.mean(3, keepdim=True)).mul_(c)
    eta_sums -= torch.stack(nu_sums, dim=1).diff(dim=1)
    dual = torch.linalg.vector_norm(eta_sums.diff(dim=1, prepend=state.eta_sum[:, None]), dim=(2, 3))
    primal, dual = torch.stack([primal, dual]).where(live, torch.nan)
    return ADMMState(alpha, beta, eta_sums[:, -1], nu_sum, slots[-1]), primal, dual


def _step_responding(
    responses: Responses, *arguments: Any
) -> tuple[Responses, tuple[ADMMState, Tensor, Tensor]]:
    """``admm_step``, after which the responses are told what they were. A stopped problem's stand still."""
    record = []

    def respond(fitted: Tensor) -> Tensor:
        record.append(responses(fitted))
        return record[-1]

    state, primal, dual = admm_step(*arguments, respond=respond)  # type: ignore[misc]
    recent, taken = torch.stack(record, dim=1), (~primal.isnan()).sum(1, keepdim=True)
    index = torch.arange(len(record), device=taken.device).minimum(taken)
    return responses.after(recent.take_along_dim(index[:, :, None], 1), state.slot >= 0), (
        state,
        primal,
        dual,
    )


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
    tick: Tick | None = None,
    responses: Responses | None = None,
) -> ADMMSolution:
    """Iterate from (α, β) until ‖Aα − η‖ ≤ ``tol``. ``tick`` is told how many problems just ended."""
    state, nu = admm_init(alpha, beta, penalty.vartheta)
    rows, alpha, beta, y = state.slot, alpha.clone(), beta.clone(), data.y.clone()
    history, done = [], 0
    while done < max_iter:
        # A long run looks less often: what it runs in vain stays a small share of the whole.
        every = responses.every if responses else min(max(CHECK_EVERY, done // 4), 4 * CHECK_EVERY)
        steps = min(every, max_iter - done)
        arguments = data, state, nu, lam, loss, penalty, tol, steps
        if responses:
            responses, (state, primal, dual) = _step_responding(responses, *arguments)
            y[rows] = responses.y
        else:
            state, primal, dual = admm_step(*arguments)
        done += steps
        history.append(alpha.new_full((len(alpha), 2, steps), torch.nan))
        history[-1][rows] = torch.stack([primal, dual], dim=1)
        alpha[rows], beta[rows] = state.alpha, state.beta
        keep = (state.slot >= 0).nonzero()[:, 0] if done < max_iter else rows[:0]
        if tick:
            tick(len(rows) - len(keep))
        if len(keep) == 0:
            break
        if len(keep) < len(rows):
            data, state, lam, rows = data.take(keep), state.take(keep), lam[keep], rows[keep]
            responses = responses and responses.take(keep)

    primal, dual = torch.cat(history, dim=2).unbind(1)
    iterations = (~primal.isnan()).sum(1)
    converged = (primal <= tol).any(1) & alpha.isfinite().all(2).all(1)
    longest = int(iterations.max())
    return ADMMSolution(alpha, beta, y, nu, iterations, converged, primal[:, :longest], dual[:, :longest])
