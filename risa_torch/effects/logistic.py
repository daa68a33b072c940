"""Penalised logistic regression on a life table: a discrete-time hazard, or with one period a propensity."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from risa_torch.effects.life_table import Binomial

# Each intercept also sees these few events and trials, so that one without events, or without subjects, is
# finite and gives a chance near 0.
_PRIOR = (1e-6, 1e-3)
_SAFE_MOVE = 1.0  # of a logit, within which the curvature changes too little to overshoot
_LARGEST_MOVE = 3.0  # of an intercept in one step, since it is nearly flat where nothing happened


class Values(NamedTuple):
    intercepts: Tensor  # (J, A): by period and arm
    slopes: Tensor  # (D,): of the steady columns, then of the changing ones


class Quadratic(NamedTuple):
    """The log-likelihood near some values, with the intercepts profiled out."""

    gradient: Tensor  # (D,)
    information: Tensor  # (D, D)
    own_step: Tensor  # (J, A): of the intercepts, if the slopes stay
    coupling: Tensor  # (J, A, D): how far they fall for each unit of a slope


@dataclass(frozen=True)
class Regression:
    """logit chance_ji = intercept_(j, arm of i) + slopes · steady_i + course_j · slopes · changing_i."""

    counts: Binomial  # each (J, n)
    arms: Tensor  # (A, n): 1 in each subject's arm, and otherwise 0
    steady: Tensor  # (D₀, n)
    changing: Tensor  # (D₁, n)
    course: Tensor  # (J,)
    weight: Tensor  # (n,)

    def weighted(self, weight: Tensor) -> "Regression":
        return replace(self, weight=weight)

    def only(self, used: Tensor) -> "Regression":
        """With some of the slopes, ``(D,)`` bool."""
        steady, changing = used.split([len(self.steady), len(self.changing)])
        return replace(self, steady=self.steady[steady], changing=self.changing[changing])

    def start(self) -> Values:
        """The best values without slopes."""
        happened, trials = (
            part * self.weight @ self.arms.T + prior for part, prior in zip(self.counts, _PRIOR, strict=True)
        )
        return Values(
            (happened / trials).logit(), self.weight.new_zeros(len(self.steady) + len(self.changing))
        )

    def logits(self, at: Values) -> Tensor:
        """``(J, n)``."""
        by_period = torch.column_stack([at.intercepts, torch.ones_like(self.course), self.course])
        return by_period @ torch.cat([self.arms, self._predictors(at.slopes)])

    def _predictors(self, slopes: Tensor) -> Tensor:
        steady, changing = slopes.split([len(self.steady), len(self.changing)])
        return torch.stack([steady @ self.steady, changing @ self.changing])

    def scores(self, at: Values) -> tuple[Tensor, Tensor]:
        """Each subject's events less those expected, and the variance of that for a test, ``(n,)``.

        The variance is the mean of the observed and the model's, with which a score test is close to the
        likelihood-ratio test. By the observed alone, any subjects who escape a rare event would stand out.
        """
        chance = self.logits(at).sigmoid_()
        expected = self.counts.trials * chance
        score = (self.counts.happened - expected).sum(0)
        return score, (score.square() + (expected * (1 - chance)).sum(0)) / 2

    def quadratic(self, at: Values) -> Quadratic:
        chance, own = self.logits(at).sigmoid_(), at.intercepts.sigmoid()
        expected = self.counts.trials * chance
        curvature = chance.neg_().add_(1).mul_(expected).mul_(self.weight)  # in place, since they are large
        errors = expected.neg_().add_(self.counts.happened).mul_(self.weight)
        sides = (self.steady, torch.ones_like(self.course)), (self.changing, self.course)
        gradient = torch.cat([columns @ (course @ errors) for columns, course in sides])
        information = torch.cat(
            [torch.cat([a * ((u * v) @ curvature) @ b.T for b, v in sides], 1) for a, u in sides]
        )
        by_arm = [(columns * self.arms[:, None] @ curvature.T) * course for columns, course in sides]
        cross = torch.cat(by_arm, 1).permute(2, 0, 1)
        own_gradient = errors @ self.arms.T + _PRIOR[0] - _PRIOR[1] * own
        own_information = (curvature @ self.arms.T + _PRIOR[1] * own * (1 - own)).clamp(min=1e-12)
        coupling = cross / own_information[..., None]
        return Quadratic(
            gradient - own_gradient.flatten() @ coupling.flatten(0, 1),
            information - cross.flatten(0, 1).T @ coupling.flatten(0, 1),
            own_gradient / own_information,
            coupling,
        )

    def improved(self, at: Values, near: Quadratic, precision: Tensor) -> tuple[Values, float]:
        """One Newton step under a normal prior on the slopes, and the most that they move a logit in it.

        A long step is halved until it gains.
        """
        step = torch.linalg.solve(near.information + precision.diag(), near.gradient - precision * at.slopes)
        shift = near.own_step.clamp(-_LARGEST_MOVE, _LARGEST_MOVE) - near.coupling @ step
        if (size := float(self._predictors(step).abs().sum(0).max())) < _SAFE_MOVE:
            return Values(at.intercepts + shift, at.slopes + step), size
        before = self._objective(at, precision)
        for length in (0.5**halvings for halvings in range(8)):
            moved = Values(at.intercepts + length * shift, at.slopes + length * step)
            if self._objective(moved, precision) >= before:
                return moved, size
        return at, 0.0

    def _objective(self, at: Values, precision: Tensor) -> Tensor:
        logits = self.logits(at)
        each = (self.counts.happened * logits - self.counts.trials * softplus(logits)).sum(0)
        prior = (_PRIOR[0] * at.intercepts - _PRIOR[1] * softplus(at.intercepts)).sum()
        return each @ self.weight + prior - precision @ at.slopes.square() / 2
