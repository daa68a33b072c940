"""The named blocks of θ: which models have each, its prior, and its cost in the criterion.

All are on the standardised scale. ``coefficients`` says what they mean in the user's units.
"""

import math
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from risa_torch.mixture.spec import Spec
from risa_torch.ops.codes import CURE, LATE_EFFECT, LOCATION, MEMBERSHIP, SCALE, SHAPE

LEAST_LOG_SIGMA = -9.0  # reached only by data without noise
PSEUDO_COUNT = 1.0  # imaginary members of each group, so that no proportion reaches 0

# The precisions of the priors.
EFFECT_PRECISION = 1e-3  # of a group's ρ about the groups' mean: holds a wholly censored group
SPREAD_PRECISION = 4.0  # of a group's log σ about the groups' mean
SLOPE_PRECISION = 0.1  # of a slope of a logit: holds a covariate that separates

# In the criterion. A changing effect can imitate nearly any pattern among the exposed, so it needs more
# evidence than its parameter's price.
CHANGE_COST = 4.0
CHANGE_POINT_COST = 4.0  # about what the best of all the change points gains over one that is given


def choice_cost(p: int) -> float:
    """The cost of picking a column from p, as in the extended BIC: about the best useless one's gain."""
    return 2 * math.log(max(p, 1))


class Block:
    """A matrix of parameters. Each row, times the block's design, adds to one linear predictor."""

    name: ClassVar[str]
    predictor: ClassVar[int]  # one of those in ``ops.codes``
    by_group: ClassVar[bool] = False  # whether it has a row for each group, or one for all
    needs_design: ClassVar[bool] = False  # whether it is left out of θ for data that lack its design

    def used(self, spec: Spec, width: int) -> tuple[int, ...]:
        """The columns of its design that a model has."""
        return tuple(range(width))

    def in_model(self, spec: Spec) -> bool:
        return bool(self.used(spec, 1))

    def n_rows(self, spec: Spec) -> int:
        return (spec.k if self.by_group else 1) * self.in_model(spec)

    def free_rows(self, spec: Spec) -> slice:
        """The rows that are estimated."""
        return slice(self.n_rows(spec))

    def precision(self, spec: Spec, rows: int, columns: tuple[int, ...]) -> NDArray | float:
        """Of a normal prior with mean 0, on a flattened matrix of these rows and columns."""
        return 0.0

    def cost(self, spec: Spec, p: int) -> float:
        """What it adds to a model's criterion beyond the price of its parameters, if x has p columns."""
        return 0.0


class _Slopes(Block):
    def precision(self, spec: Spec, rows: int, columns: tuple[int, ...]) -> NDArray:
        return SLOPE_PRECISION * np.eye(len(columns))


class GroupEffects(Block):
    name, predictor, by_group = "rho", LOCATION, True

    def precision(self, spec: Spec, rows: int, columns: tuple[int, ...]) -> NDArray:
        return _about_the_mean(spec.k, rows, np.full(len(columns), EFFECT_PRECISION))


class CommonEffects(Block):
    name, predictor = "beta", LOCATION


class LateEffect(_Slopes):
    name, predictor = "late_effect", LATE_EFFECT

    def used(self, spec: Spec, width: int) -> tuple[int, ...]:
        return spec.late

    def cost(self, spec: Spec, p: int) -> float:
        return _cost_of_change(spec) * len(spec.late) + CHANGE_POINT_COST * bool(spec.late)


class CurvedEffects(Block):
    name, predictor, needs_design = "curved_effects", LOCATION, True


class GradedEffect(_Slopes):
    """A slope is shrunk by scaling its column down under the prior."""

    name, predictor, needs_design = "graded_effect", LOCATION, True


class MembershipLogits(Block):
    """They are measured against the first group's."""

    name, predictor, by_group = "gate", MEMBERSHIP, True

    def free_rows(self, spec: Spec) -> slice:
        return slice(1, spec.k)

    def precision(self, spec: Spec, rows: int, columns: tuple[int, ...]) -> NDArray:
        return _about_the_mean(spec.k, rows, _of_logit(columns, intercept=0.0))


class LogSigma(Block):
    name, predictor = "log_sigma", SCALE

    def free_rows(self, spec: Spec) -> slice:
        return slice(0 if spec.family.sets_scale else 1)


class SpreadByX(Block):
    """The slopes of log σ in x. A constant σ would mistake them for groups."""

    name, predictor = "spread", SCALE

    def used(self, spec: Spec, width: int) -> tuple[int, ...]:
        return spec.spread

    def cost(self, spec: Spec, p: int) -> float:
        return choice_cost(p) * sum(column < p for column in spec.spread)


class SpreadByZ(_Slopes):
    """The slopes of log σ in z. A larger σ shortens early times and lengthens late ones."""

    name, predictor = "z_spread", SCALE

    def used(self, spec: Spec, width: int) -> tuple[int, ...]:
        return spec.z_spread

    def cost(self, spec: Spec, p: int) -> float:
        return _cost_of_change(spec) * len(spec.z_spread)


class GroupSpread(Block):
    """Each group's log σ, against the first group's."""

    name, predictor, by_group = "group_spread", SCALE, True

    def used(self, spec: Spec, width: int) -> tuple[int, ...]:
        return (0,) * spec.own_spread

    def free_rows(self, spec: Spec) -> slice:
        return slice(1, spec.k)

    def precision(self, spec: Spec, rows: int, columns: tuple[int, ...]) -> NDArray:
        return _about_the_mean(spec.k, rows, np.full(1, SPREAD_PRECISION))


class CureLogit(Block):
    name, predictor = "cure", CURE

    def used(self, spec: Spec, width: int) -> tuple[int, ...]:
        return spec.cure

    def precision(self, spec: Spec, rows: int, columns: tuple[int, ...]) -> NDArray:
        return np.diag(_of_logit(columns, intercept=1e-5))  # enough to keep a share of 0 finite

    def cost(self, spec: Spec, p: int) -> float:
        return choice_cost(p) * sum(term > len(spec.varying.columns) for term in spec.cure)


class GradedCure(_Slopes):
    name, predictor, needs_design = "graded_cure", CURE, True

    def used(self, spec: Spec, width: int) -> tuple[int, ...]:
        return tuple(range(width)) if spec.cure else ()


class LawShape(Block):
    """The error law's own parameters, a row for each. They go to the law, not to a predictor."""

    name, predictor = "shape", SHAPE

    def used(self, spec: Spec, width: int) -> tuple[int, ...]:
        return (0,) if spec.family.n_shape else ()

    def n_rows(self, spec: Spec) -> int:
        return spec.family.n_shape

    def precision(self, spec: Spec, rows: int, columns: tuple[int, ...]) -> NDArray:
        return np.pad(spec.family.shape_precision(), (0, rows - spec.family.n_shape))


BLOCKS = (
    *(GroupEffects(), CommonEffects(), LateEffect(), CurvedEffects(), GradedEffect(), MembershipLogits()),
    *(LogSigma(), SpreadByX(), SpreadByZ(), GroupSpread(), CureLogit(), GradedCure(), LawShape()),
)
"""In the order of θ."""

GRADED = GradedEffect.name, GradedCure.name


def _about_the_mean(k: int, rows: int, precisions: NDArray) -> NDArray:
    """A prior on each group's distance from the mean of the first ``k``. It vanishes for one group."""
    return np.kron(np.pad(np.eye(k) - 1 / k, (0, rows - k)), np.diag(precisions))


def _of_logit(columns: tuple[int, ...], intercept: float) -> NDArray:
    return np.where(np.array(columns) > 0, SLOPE_PRECISION, intercept)


def _cost_of_change(spec: Spec) -> float:
    return CHANGE_COST + choice_cost(len(spec.varying.columns))
