"""Damped Newton steps on the penalised likelihood, which finish any model."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from risa_torch.mixture.blocks import LEAST_LOG_SIGMA, PSEUDO_COUNT
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.definition import NEVER
from risa_torch.mixture.layout import prior_precision
from risa_torch.mixture.likelihood import Likelihood
from risa_torch.mixture.params import Params
from risa_torch.ops.codes import CURE, LOCATION, SHAPE

_DAMPING = (0.02, 0.15, 1.0, 30.0)  # the least that makes the information positive definite is added


class Point(NamedTuple):
    """Parameter values with all that is known at them. NumPy is faster than torch on such small arrays."""

    theta: NDArray  # (b, P)
    objective: NDArray  # (b,): the log-likelihood plus the log prior
    log_likelihood: NDArray  # (b,)
    gradient: NDArray  # (b, P), zero in entries that are not free
    information: NDArray  # (b, P, P), the identity in those entries
    events: NDArray  # (b, K)
    members: NDArray  # (b, K)
    plateau: NDArray  # (b, 3)


class Solution(NamedTuple):
    params: Params
    point: Point
    converged: NDArray  # (b,)
    headroom: NDArray  # (b,): the most that further steps are taken to gain


class Race(NamedTuple):
    """When a start is given up, unconverged: once its log-likelihood cannot catch its competitors'."""

    competition: NDArray  # (b,): starts with the same number, which is below b, compete
    handicap: NDArray | float = 0.0  # taken off the log-likelihood
    target: NDArray | float = -np.inf  # must be within reach too, after the handicap
    patience: NDArray | int = 1  # the steps that a start may take in any case

    def is_lost(self, log_likelihood: NDArray, headroom: NDArray, steps: int) -> NDArray:
        standing, best = log_likelihood - self.handicap, np.full(len(headroom), -np.inf)
        np.fmax.at(best, self.competition, standing)
        return ~(standing + headroom > np.maximum(best[self.competition], self.target)) & (
            steps >= self.patience
        )


class Objective:
    """The penalised log-likelihood of a batch of models, as a function of θ."""

    def __init__(self, data: MixtureData, params: Params) -> None:
        self._likelihood, gate = Likelihood(data, params), params.layout.places["gate"]
        self._precision = np.array([prior_precision(params.layout, spec) for spec in params.specs])
        self._free, self._active = params.free, params.active.numpy()
        self._logits = slice(gate.entries.start, gate.entries.stop, len(gate.columns))

    def __call__(self, theta: NDArray, wanted: NDArray) -> Point:
        """For the models whose indices are ``wanted``. Call it where NumPy ignores floating-point errors."""
        found = self._likelihood.derivatives(torch.from_numpy(theta), wanted)
        log_likelihood, gradient, information, *sizes = (part.numpy() for part in found)
        theta, precision, free = theta[wanted], self._precision[wanted], self._free[wanted]
        pull = (precision * theta[:, None]).sum(2)
        objective = log_likelihood - (pull * theta).sum(1) / 2
        gradient, information = gradient - pull, information + precision
        if self._active.shape[1] > 1:
            objective += self._add_imaginary_members(theta, self._active[wanted], gradient, information)
        identity = np.eye(theta.shape[1])
        information = np.where(free[:, :, None] & free[:, None], information, identity)
        objective[~np.isfinite(objective + information.sum((1, 2)))] = -np.inf
        return Point(theta, objective, log_likelihood, np.where(free, gradient, 0), information, *sizes)

    def _add_imaginary_members(
        self, theta: NDArray, active: NDArray, gradient: NDArray, information: NDArray
    ) -> NDArray:
        """Add their derivatives, and return their log-likelihood. They have average covariates."""
        logits, counts = np.where(active, theta[:, self._logits], NEVER), PSEUDO_COUNT * active
        log_share = logits - np.logaddexp.reduce(logits, axis=1, keepdims=True)
        share = np.exp(log_share)
        expected = counts.sum(1, keepdims=True) * share
        gradient[:, self._logits] += counts - expected
        information[:, self._logits, self._logits] += expected[:, :, None] * (
            np.eye(share.shape[1]) - share[:, None]
        )
        return (log_share * counts).sum(1)


@np.errstate(all="ignore")
def evaluate(data: MixtureData, params: Params) -> Point:
    """The penalised log-likelihood and its derivatives in the free parameters."""
    return Objective(data, params)(params.theta.numpy(), np.arange(len(params)))


def _typical_information(params: Params, events: float) -> NDArray:
    """Roughly the information ``(b, P)`` that standardised data would hold if the groups were known."""
    layout = params.layout
    predictor, group = layout.predictor[layout.channel], layout.group[layout.channel]
    shares = np.concatenate([params.shares.numpy() + 1 / events, np.ones((len(params), 1))], 1)
    of_location = np.exp(-2 * params.log_sigma.numpy())[:, None]
    of_others = np.where(predictor >= SHAPE, 0.1, np.where(predictor == CURE, 0.2, 1.0))
    return events * shares[:, group] * np.where(predictor == LOCATION, of_location, of_others)


def _newton_step(
    gradient: NDArray, information: NDArray, typical: NDArray, damping: NDArray
) -> tuple[NDArray, NDArray]:
    """Levenberg and Marquardt's step, and whether the objective is concave there.

    Where no damping makes the information positive definite, the step follows the gradient.
    """
    step, identity = gradient / ((1 + damping[:, None]) * typical), np.eye(gradient.shape[1])
    left, concave = np.arange(len(gradient)), damping == 0
    for more in (0.0, *_DAMPING):
        ridge = (damping[left, None] + more) * typical[left]
        factor, failed = torch.linalg.cholesky_ex(
            torch.from_numpy(information[left] + ridge[:, None] * identity)
        )
        solved = torch.cholesky_solve(torch.from_numpy(gradient[left, :, None]), factor)
        definite = failed.numpy() == 0
        step[left[definite]], left = solved.numpy()[definite, :, 0], left[~definite]
        concave[left] = False
        if not len(left):
            break
    return step, concave


@np.errstate(all="ignore")  # a wild trial step is simply turned down
def maximise(
    data: MixtureData, params: Params, *, tol: float, max_iter: int, race: Race | None = None
) -> Solution:
    """Climb from each start until a step promises less than ``tol``, or the start has lost its ``race``."""
    objective, layout, live = Objective(data, params), params.layout, np.arange(len(params))
    point, typical = objective(params.theta.numpy(), live), _typical_information(params, max(data.events, 1))
    converged, damping, gain = np.zeros(len(params), dtype=bool), *np.zeros((2, len(params)))
    concave = np.zeros_like(converged)
    scale_free, log_sigma = layout.predictor[layout.channel] != LOCATION, layout.places["log_sigma"].entries
    # Sums in the data's own precision cannot show a smaller gain.
    tol = max(tol, 10 * data.size * torch.finfo(data.z.dtype).eps)
    for steps in range(max_iter + 1):
        step, concave[live] = _newton_step(
            point.gradient[live], point.information[live], typical[live], damping[live]
        )
        gain[live] = (step * point.gradient[live]).sum(1) / 2 * (1 + damping[live])
        converged[live] = (gain[live] < tol) & np.isfinite(point.objective[live])
        # The next step's promise is a rough guide to what is left. It is none at first, where a start may
        # still have to leave a saddle.
        headroom = np.where(concave | converged | (steps >= 4), 4 * gain + 1, np.inf)
        done = converged | (damping > 1e6)
        if race is not None:
            done |= race.is_lost(point.log_likelihood, headroom, steps)
        step, live = step[~done[live]], live[~done[live]]
        if steps == max_iter or not len(live):
            break
        # No step moves σ, a proportion or a shape by more than a factor e.
        theta = point.theta.copy()
        theta[live] += step / np.abs(step * scale_free).max(1, keepdims=True, initial=1)
        theta[:, log_sigma] = np.maximum(theta[:, log_sigma], LEAST_LOG_SIGMA)
        trial = objective(theta, live)
        better = trial.objective > point.objective[live]
        for kept, new in zip(point, trial, strict=True):
            kept[live[better]] = new[better]
        damping[live] = np.where(better, damping[live] / 8, np.maximum(damping[live] * 6, 0.05))
    return Solution(params.at(torch.from_numpy(point.theta)), point, converged, headroom)
