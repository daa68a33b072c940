"""``network="linear"``: ridge regression, whose penalty is cross-validated within each fold's training rows.

A censored time is not a number to regress on. As in iteratively reweighted least squares, its place is taken
by the working response of a one-group model: the present fit, plus the score over the mean information.
"""

from dataclasses import replace

import torch
from torch import Tensor

from risa_torch.data.standardize import standardised
from risa_torch.mixture.families import get_family
from risa_torch.mixture.likelihood import of_block, rowwise
from risa_torch.mixture.newton import maximise
from risa_torch.mixture.params import Params
from risa_torch.mixture.spec import Spec, Varying
from risa_torch.networks.learner import FOLDS, Learnt, Task, Weights, others

ROUNDS = 3  # of working responses


def ridge_output(weights: Weights, x: Tensor) -> Tensor:
    return x @ weights["slopes"]


class Ridge:
    """Every regression is on the same x, so the cross-products of the folds are decomposed once."""

    def __init__(self, task: Task) -> None:
        self._task, x = task, task.x.double()
        n, p = x.shape
        self._basis = torch.linalg.qr(x.T).Q if p > n else None  # the slopes lie in the span of the rows
        self._x, weight = x if self._basis is None else x @ self._basis, task.data.row_weight.double()
        self._weights = [weight / weight.mean() * (task.fold == k) for k in range(FOLDS)]
        rows = [(task.fold == k).nonzero()[:, 0] for k in range(FOLDS)]
        grams = [self._x[own].T * self._weights[k][own] @ self._x[own] for k, own in enumerate(rows)]
        total = torch.stack(grams).sum(0)
        self._spectra = {
            frozenset((k, j)): torch.linalg.eigh(total - grams[k] - (j != k) * grams[j])
            for k in range(FOLDS)
            for j in range(k + 1)
        }
        self._rows = rows
        # p over the penalty is the ratio of signal to noise that it expects.
        self._penalties = p * torch.logspace(-4, 3, 29, dtype=x.dtype, device=x.device)

    def common_effect(self) -> Learnt:
        slopes = []
        for k in range(FOLDS):
            inner = None
            for _ in range(ROUNDS):
                found, inner = self._cross_validated(self._working_response(k, inner), k)
            slopes.append(found)
        return self._learnt(slopes)

    def mean_of(self, target: Tensor) -> Learnt:
        return self._learnt([self._cross_validated(target.double(), k)[0] for k in range(FOLDS)])

    def _working_response(self, held_out: int, prediction: Tensor | None) -> Tensor:
        """Less the effects of z, from a log-logistic model of the training rows with this ``prediction``."""
        data, training = self._task.data, self._task.fold != held_out
        column = torch.zeros_like(data.z[:1]) if prediction is None else standardised(prediction[:, None]).T
        data = data.with_designs(beta=torch.cat([data.x, column.to(data.z)]))
        data = replace(data, weight=data.row_weight * training)
        start = Params.zeros(data, [Spec(get_family("logistic"), Varying((True,) * len(data.z)))])
        fit = maximise(data, start, tol=1e-6, max_iter=50).params
        rows = rowwise(data, fit)
        score, curvature = (
            of_block(fit, "beta", part[0])[0] for part in (rows.score, rows.location_curvature)
        )
        information = (curvature @ data.row_weight / data.size).clamp(min=1e-6)
        return float(fit.beta[0, -1]) * column[0] + (score / information).double()

    def _path(self, target: Tensor, left_out: frozenset[int]) -> Tensor:
        """The slopes ``(r, penalties)`` from the folds that are not left out."""
        weight = torch.stack([own for k, own in enumerate(self._weights) if k not in left_out]).sum(0)
        values, axes = self._spectra[left_out]
        products = (weight * (target - weight @ target / weight.sum())) @ self._x @ axes
        return axes @ (products[:, None] / (values[:, None].clamp(min=0) + self._penalties))

    def _cross_validated(self, target: Tensor, held_out: int) -> tuple[Tensor, Tensor]:
        """The slopes without one fold, and each training row's prediction without its own fold too."""
        predictions = target.new_zeros(len(target), len(self._penalties))
        errors = torch.zeros_like(self._penalties)
        for j in others(held_out):
            rows = self._rows[j]
            predictions[rows] = self._x[rows] @ self._path(target, frozenset((held_out, j)))
            errors += self._weights[j][rows] @ (target[rows, None] - predictions[rows]).square()
        best = int(errors.argmin())
        self._task.tick(1)
        return self._path(target, frozenset((held_out,)))[:, best], predictions[:, best]

    def _learnt(self, slopes: list[Tensor]) -> Learnt:
        each = torch.stack(slopes, 1)
        out_of_fold = (self._x @ each).gather(1, self._task.fold[:, None])[:, 0]
        mean = each.mean(1) if self._basis is None else self._basis @ each.mean(1)
        return Learnt(out_of_fold, {"slopes": mean}, mean.new_zeros(()))
