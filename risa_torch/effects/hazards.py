"""Cross-fitted models of the chance of failing, being lost or entering in each period, and of being treated.

Terms that clearly matter are found by score tests, among the columns and their curves, steps and products,
and are hardly penalised. The other columns are shrunk, and so are differences between the arms and changes
with time, each kind by as much as its marginal likelihood asks. Each subject's slopes come from the other
folds. The terms, the penalties and the intercepts come from all subjects, since they are few. A stratum
then adds its shrunk level, learnt from its other subjects.
"""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from risa_torch.data.standardize import centre_and_scale
from risa_torch.effects.life_table import Binomial
from risa_torch.effects.logistic import Quadratic, Regression, Values
from risa_torch.effects.shuffling import FOLDS, Shuffled
from risa_torch.inference.shapes import Shapes, Term
from risa_torch.search.sampling import design_effect
from risa_torch.search.stepwise import forward

MOST_ROWS = 50_000  # that a model is fitted to
_MOST_CELLS = 480_000  # and rows times periods
_ROUNDS = 3  # of adding terms
_STEPS, _STEPS_WITH_PENALTIES, _SMALL_MOVE = 10, 2, 0.2  # of Newton's method; the last is of a logit
_IDLE = 1e-9  # a prior variance below which a part has no effect
_WIDE = 4.0  # the prior variance of a chosen term's slope, for each standard deviation


@dataclass(frozen=True)
class Hazard:
    """Each subject's chance in each period, under each arm."""

    intercepts: Tensor  # (J, A)
    level: Tensor  # (A, n)
    trend: Tensor  # (n,)
    course: Tensor  # (J,)
    strength: Tensor  # (d,): for each column, the sum of the absolute slopes of the terms that have it

    def among(self, rows: Tensor | slice) -> "Hazard":
        return replace(self, level=self.level[:, rows], trend=self.trend[rows])

    def at(self, period: int, arm: int, rows: Tensor | slice = slice(None)) -> Tensor:
        logit = torch.addcmul(self.level[arm, rows], self.course[period], self.trend[rows])
        return logit.add_(self.intercepts[period, arm]).sigmoid_()


class _Part(NamedTuple):
    """Some terms, and how they enter the logit."""

    terms: list[Term]
    by_arm: bool = False  # as the difference between the arms' slopes
    by_time: bool = False  # as the change in the slopes over the periods
    doubt: float | None = None  # added to the degrees of freedom in estimating their variance; None if wide


def cross_fitted(
    counts: Callable[[int, slice], Binomial],
    periods: int,
    arms: Tensor,
    sample: Shuffled,
    doubt: float,
) -> Hazard:
    """Learn from the ``counts`` of each period, with an intercept for each period and row of ``arms``.

    ``doubt`` says how much evidence the weak columns need, together, to count at all. With 0 they need none,
    with 1 about a p-value of 0.05, and with 3 about 0.001. At 3 a single term needs twice its usual squared
    statistic too, so that a chance imbalance in a trial does not pass for one.
    """
    found = _by_covariates(counts, periods, arms, sample, doubt)
    if sample.strata is None:
        return found
    observed, expected = torch.zeros_like(arms[:2])
    for j in range(periods):
        happened, trials = counts(j, slice(None))
        observed += happened
        expected += trials * sum(member * found.at(j, arm) for arm, member in enumerate(arms))
    frailties = sample.strata.frailties(observed * sample.weight, expected * sample.weight)
    return replace(found, level=found.level + frailties.left_out)


def _by_covariates(
    counts: Callable[[int, slice], Binomial], periods: int, arms: Tensor, sample: Shuffled, doubt: float
) -> Hazard:
    most, zero = min(MOST_ROWS, _MOST_CELLS // periods), torch.zeros_like(sample.weight)
    some, fold = slice(most), sample.unit % FOLDS
    table = Binomial(*map(torch.stack, zip(*(counts(j, some) for j in range(periods)), strict=True)))
    weight, share = sample.weight[some], table.happened.sum(1)
    course = ((2 * share.cumsum(0) - share) / share.sum() - 1).nan_to_num(0)
    plain = Regression(table, arms[:, some], zero[None, some][:0], zero[None, some][:0], course, weight)
    if sample.shapes is None or not share.any():
        return Hazard(plain.start().intercepts, torch.zeros_like(arms), zero, course, zero[:0])

    shapes, cluster = sample.shapes.first(most), None if sample.cluster is None else sample.cluster[some]
    effect = design_effect(plain.scores(plain.start())[0], shapes.values, weight, cluster)
    fit = _with_terms(plain.weighted(weight / effect), shapes, doubt)
    slopes = []
    for k in range(FOLDS):
        without = fit.regression.weighted(fit.regression.weight * (fold[some] != k))
        slopes.append(_maximised(without, fit.values, fit.precision).slopes)
    return _for_all(fit, torch.stack(slopes), sample.shapes, fold)


@dataclass(frozen=True)
class _Fit:
    parts: list[_Part]
    scales: list[tuple[Tensor, Tensor]]  # the centres and scales of each part's terms
    regression: Regression
    values: Values
    precision: Tensor  # (D,)


def _with_terms(plain: Regression, shapes: Shapes, doubt: float) -> _Fit:
    """Choose the columns that clearly matter, and then any further terms that the residuals call for."""
    linear, has_arms = shapes.linear, len(plain.arms) > 1
    weight = plain.weight / max((1 + doubt) / 2, 1)  # The squared score statistics shrink with the weights.
    columns, constant = shapes(linear), torch.ones_like(weight[None])
    needed = 2 * math.log(len(linear) + 20)  # so that one of a few useless columns rarely passes
    score, variance = plain.scores(plain.start())
    shared = [linear[j] for j in forward(columns, plain.arms, score, weight, needed, variance)]
    differing: list[Term] = []
    for remaining in reversed(range(_ROUNDS + 1)):
        every = list(dict.fromkeys(linear + shared))
        parts = [
            _Part(shared),
            _Part(differing, by_arm=True),
            _Part([term for term in linear if term not in shared], doubt=doubt),
            _Part(every * has_arms, by_arm=True, doubt=1.0),
            _Part(every * (len(plain.course) > 1), by_time=True, doubt=1.0),
        ]
        fit = _fitted(plain, shapes, [part for part in parts if part.terms])
        if not remaining:
            break
        (score, variance), count = fit.regression.scores(fit.values), len(shared) + len(differing)
        predicting = functools.partial(shapes.predicting, weight=weight, variance=variance)
        shared = shared + predicting(score, torch.cat([constant, shapes(every)]), known=shared)
        if has_arms and len(shared) + len(differing) == count:
            given, side = torch.cat([constant, shapes(differing)]), plain.arms[1] - plain.arms[0]
            differing = differing + predicting(score * side, given, products=False)
            shared = list(dict.fromkeys(shared + differing))
        if len(shared) + len(differing) == count:
            break
    return fit


def _fitted(plain: Regression, shapes: Shapes, parts: list[_Part]) -> _Fit:
    side, scales = plain.arms[-1] - 0.5, []
    steady, changing = [plain.steady], [plain.changing]
    for part in parts:
        columns = shapes(part.terms)
        centre, scale = (figure[:, None] for figure in centre_and_scale(columns.T))
        scales.append((centre, scale))
        (changing if part.by_time else steady).append(
            (columns - centre) / scale * (side if part.by_arm else 1)
        )
    regression = replace(plain, steady=torch.cat(steady), changing=torch.cat(changing))
    values = regression.start()
    for _ in range(_STEPS_WITH_PENALTIES):
        near = regression.quadratic(values)
        precision = _penalties(near, values.slopes, parts)
        values, _ = regression.improved(values, near, precision)
    used = precision < 1 / _IDLE
    flags = [bool(own.all()) for own in used.split([len(part.terms) for part in parts])]
    regression, values, precision = (
        regression.only(used),
        values._replace(slopes=values.slopes[used]),
        precision[used],
    )
    parts, scales = list(itertools.compress(parts, flags)), list(itertools.compress(scales, flags))
    return _Fit(parts, scales, regression, _maximised(regression, values, precision), precision)


def _penalties(near: Quadratic, slopes: Tensor, parts: list[_Part]) -> Tensor:
    """Each slope's prior precision, by MacKay's fixed point for the marginal likelihood of each part.

    A part's ``doubt`` drives its variance to 0 unless its terms are significant together.
    """
    member = torch.block_diag(*(slopes.new_ones(1, len(part.terms)) for part in parts))
    is_wide = slopes.new_tensor([part.doubt is None for part in parts]) > 0
    doubt = slopes.new_tensor([part.doubt or 0 for part in parts])
    target = near.gradient + near.information @ slopes
    precision = slopes.new_full((len(slopes),), 1 / _WIDE)
    for _ in range(12):
        covariance = torch.linalg.inv(near.information + precision.diag())
        freedom = member @ (1 - precision * covariance.diagonal()).clamp(min=0)
        variance = member @ (covariance @ target).square() / (freedom + doubt).clamp(min=1e-12)
        precision = torch.where(is_wide, _WIDE, variance.clamp(1e-10, _WIDE)).reciprocal() @ member
    return precision


def _maximised(regression: Regression, values: Values, precision: Tensor) -> Values:
    for _ in range(_STEPS):
        values, size = regression.improved(values, regression.quadratic(values), precision)
        if size < _SMALL_MOVE:
            break
    return values


def _for_all(fit: _Fit, slopes: Tensor, shapes: Shapes, fold: Tensor) -> Hazard:
    """Each subject's hazard under the ``slopes`` ``(FOLDS, D)`` of the fit without its fold."""
    common, gap, trend = (torch.zeros_like(shapes.values[0]) for _ in range(3))
    strength = slopes.new_zeros(len(shapes.values))
    by_part = slopes.split([len(part.terms) for part in fit.parts], 1)
    for part, (centre, scale), own in zip(fit.parts, fit.scales, by_part, strict=True):
        total = trend if part.by_time else gap if part.by_arm else common
        for term, middle, slope in zip(part.terms, centre, own.T / scale, strict=True):
            total.addcmul_(shapes([term])[0].sub_(middle), slope.index_select(0, fold))
        has = [[j in dict(term) for j in range(len(strength))] for term in part.terms]
        strength += own.mean(0).abs() @ slopes.new_tensor(has)
    level = torch.stack([common - gap / 2, common + gap / 2])[: len(fit.regression.arms)]
    return Hazard(fit.values.intercepts, level, trend, fit.regression.course, strength)
