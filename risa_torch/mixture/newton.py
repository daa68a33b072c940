"""Damped Newton steps on the penalised likelihood, which finish any model."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from risa_torch.mixture import likelihood
from risa_torch.mixture.blocks import PSEUDO_COUNT
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.layout import prior_precision
from risa_torch.mixture.params import Params, like

_DAMPING = (0.0, 0.02, 0.15, 1.0, 30.0)  # the least that makes the system definite is used


class Point(NamedTuple):
    """Parameter values with all that is known at them."""

    theta: Tensor  # (b, P)
    objective: Tensor  # (b,): the log-likelihood plus the log prior
    log_likelihood: Tensor  # (b,)
    gradient: Tensor  # (b, P), zero in entries that are not free
    information: Tensor  # (b, P, P), the identity in those entries
    events: Tensor  # (b, K)
    members: Tensor  # (b, K)
    plateau: Tensor  # (b,)

    def where(self, chosen: Tensor, other: "Point") -> "Point":
        """This point for the ``chosen`` problems, and ``other`` for the rest."""
        masks = chosen, chosen[:, None], chosen[:, None, None]
        return Point(*(torch.where(masks[a.ndim - 1], a, b) for a, b in zip(self, other, strict=True)))


class MixtureSolution(NamedTuple):
    params: Params
    point: Point
    converged: Tensor  # (b,)


class Objective:
    """The penalised log-likelihood of a batch of models, as a function of θ."""

    def __init__(self, data: MixtureData, params: Params) -> None:
        layout, theta, free = params.layout, params.theta, params.free
        self._pass, self._grouped = likelihood.bind(data, params), layout.sizes.k > 1
        self._precision = like(np.array([prior_precision(layout, form) for form in params.forms]), theta)
        self._free = like(free.astype(float), theta)
        self._pairs = self._free[:, :, None] * self._free[:, None]
        self._constant = self._precision * self._pairs + torch.diag_embed(1 - self._free)
        gate = layout.where["gate"]
        self._logits = slice(gate.start, gate.stop, layout.sizes.w)
        self._counts = PSEUDO_COUNT * params.active.to(theta.dtype)
        self._idle, self._total = ~params.active, self._counts.sum(1, keepdim=True)

    def __call__(self, theta: Tensor, wanted: Tensor | None = None) -> Point:
        found = self._pass(theta, wanted)
        pull = (self._precision * theta[:, None]).sum(2)
        objective = torch.sub(found.log_likelihood, (pull * theta).sum(1), alpha=0.5)
        gradient, information = found.gradient - pull, found.information
        if self._grouped:
            # The imaginary members have average covariates, where the logits are γ's first column.
            log_share = theta[:, self._logits].masked_fill(self._idle, -1e30).log_softmax(1)
            share = log_share.exp()
            expected = self._total * share
            objective = objective + (log_share * self._counts).sum(1)
            gradient[:, self._logits] += self._counts - expected
            information[:, self._logits, self._logits] += (
                torch.diag_embed(expected) - expected[:, None] * share[:, :, None]
            )
        information = torch.addcmul(self._constant, information, self._pairs)
        objective = (objective + 0 * information.sum((1, 2))).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        return Point(theta, objective, found.log_likelihood, gradient * self._free, information, *found[3:])


def evaluate(data: MixtureData, params: Params) -> Point:
    """The penalised log-likelihood and its derivatives in the free parameters."""
    return Objective(data, params)(params.theta)


def damping_metric(data: MixtureData, params: Params) -> Tensor:
    """The information ``(b, P)`` that standardised data would hold if the groups were known."""
    layout, theta = params.layout, params.theta
    share = params.gate[:, :, 0].masked_fill(~params.active, -1e30).softmax(1) + 1 / data.size
    share = torch.nn.functional.pad(share, (0, 1), value=1.0)[:, like(layout.group, theta)]
    precision = (-2 * params.spread[:, :1] * like(layout.in_time_units, theta)).exp()
    return (
        share
        * precision
        * like(layout.stiffness, theta)
        * (data.event[:, 0] * data.row_weight).sum(1, keepdim=True)
    )


def newton_step(point: Point, metric: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
    """Return a step ``(b, P)`` and the gain ``(b,)`` that it promises."""
    ridge = damping[:, None] * metric
    factor, failed = torch.linalg.cholesky_ex(point.information + torch.diag_embed(ridge))
    for more in _DAMPING[1:]:
        if failed.is_cpu and not failed.any():  # a device tries every rung rather than wait for the host
            break
        other, still = torch.linalg.cholesky_ex(point.information + torch.diag_embed(ridge + more * metric))
        factor, failed = torch.where(failed[:, None, None] != 0, other, factor), torch.minimum(failed, still)
    half = torch.linalg.solve_triangular(factor, point.gradient[:, :, None], upper=False)
    step = torch.linalg.solve_triangular(factor.mT, half, upper=True)[:, :, 0]  # no check on the host
    step = torch.where(failed[:, None] == 0, step, point.gradient / (metric + ridge))
    return step, (step * point.gradient).sum(1) / 2


def maximise(
    data: MixtureData,
    params: Params,
    *,
    tol: float,
    max_iter: int,
    rivals: Tensor | None = None,
    patience: int = 1,
    handicap: Tensor | float = 0.0,
    floor: Tensor | float = -torch.inf,
) -> MixtureSolution:
    """Climb from each start until a step promises less than ``tol``.

    Problems with the same number below b in ``rivals`` compete, each with its ``handicap`` taken off.
    One that can no longer catch the best of them, or ``floor``, stops early, unconverged, after
    ``patience`` steps. A device is asked every fourth step whether all have stopped.
    """
    objective, metric, layout = Objective(data, params), damping_metric(data, params), params.layout
    point = objective(params.theta)
    converged = torch.zeros_like(point.objective, dtype=torch.bool)
    damping, done = torch.zeros_like(point.objective), converged
    least, scale_free = like(layout.least, metric), like(~layout.in_time_units, metric)
    # Sums in the data's own precision cannot show a smaller gain.
    tol = max(tol, 10 * data.size * torch.finfo(damping.dtype).eps)
    for iteration in range(max_iter + 1):
        step, gain = newton_step(point, metric, damping)
        gain = torch.addcmul(gain, gain, damping)
        converged = converged | (~done & (gain < tol) & point.objective.isfinite())
        done = done | converged | (damping > 1e6)
        if rivals is not None and iteration >= patience:
            merit = point.objective - handicap
            best = merit.scatter_reduce(0, rivals, merit, "amax", include_self=False)[rivals].clamp(min=floor)
            done = done | ~(torch.add(merit, gain, alpha=4) + 1 > best)
        if iteration == max_iter or ((done.is_cpu or iteration % 4 == 3) and done.all()):
            break
        # No step moves σ, a proportion or a shape by more than a factor e.
        step = step / (step * scale_free).abs().amax(1, keepdim=True).clamp(min=1)
        live = ~done
        trial = objective(torch.maximum(point.theta + step, least), live)
        better = (trial.objective > point.objective) & live
        point = trial.where(better, point)
        damping = torch.where(done, damping, torch.where(better, damping / 8, (damping * 6).clamp(min=0.05)))
    return MixtureSolution(params.at(point.theta), point, converged)
