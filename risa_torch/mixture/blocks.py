"""The named blocks of θ. Each says what it multiplies, which entries are free, and what holds them.

A block's entries times their rows of the design add up to a *channel*: one of the few numbers
through which θ reaches a subject's likelihood (see ``ops.codes``). The likelihood is differentiated
in the channels, so it never needs to know the blocks.
"""

from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from risa_torch.mixture.laws import Family
from risa_torch.ops import codes

PSEUDO_COUNT = 1.0  # imaginary members of each group, so that no proportion reaches 0
EFFECT_PRECISION = 1e-3  # of a group's standardised ρ about the groups' mean: holds a wholly censored group
SLOPE_PRECISION = 0.1  # of a standardised slope of a logit: holds a covariate that separates
SPREAD_PRECISION = 4.0  # of a group's log σ about the groups' mean: bounds the likelihood as σ_k → 0
LEAST_LOG_SIGMA = -9.0  # on the standardised scale; reached only by data without noise


class Form(NamedTuple):
    """Which model one problem of a batch is."""

    family: Family
    k: int = 1
    cure: tuple[int, ...] = ()  # the rows of u in the cured share's logit; empty for no cure
    own_spread: bool = False  # whether each group has its own σ
    spread_varies: bool = True  # whether σ depends on the further rows of v
    held: tuple[str, ...] = ()  # blocks that stay at their start values


class Sizes(NamedTuple):
    """The room in θ that the problems of a batch share: the rows of each design, K and the law's J."""

    z: int
    x: int
    v: int
    w: int
    u: int = 0
    k: int = 1
    j: int = 0
    own_spread: bool = False

    @property
    def n_channels(self) -> int:
        return codes.SHAPE + self.j + 3 * self.k

    def group_channels(self, kind: int) -> range:
        """The K locations (0), scales (1) or membership logits (2)."""
        first = codes.SHAPE + self.j + kind * self.k
        return range(first, first + self.k)


class Block:
    """A matrix of parameters, with a row for each of its channels and a column for each row of a design."""

    name: ClassVar[str]
    design: ClassVar[str | None] = None  # None for a constant
    by_group: ClassVar[bool] = False
    in_time_units: ClassVar[bool] = False  # else on a log or logit scale, where a step of 1 is large
    stiffness: ClassVar[float] = 1.0  # roughly an event's information, which scales the damping

    def channels(self, sizes: Sizes) -> range:
        raise NotImplementedError

    def shape(self, sizes: Sizes) -> tuple[int, int]:
        return len(self.channels(sizes)), getattr(sizes, self.design) if self.design else 1

    def free(self, mask: NDArray, form: Form) -> None:
        """Set in ``mask`` the entries that are estimated."""
        mask[: form.k] = True

    def precision(self, shape: tuple[int, int], form: Form) -> NDArray | float:
        """Of a normal prior with mean 0 on the flattened block."""
        return 0.0

    def least(self, values: NDArray) -> None:
        """Set any lower bounds."""


def _about_the_mean(shape: tuple[int, int], k: int, precisions: NDArray | float) -> NDArray:
    """A prior on each group's distance from the mean of the first ``k``. It vanishes for one group."""
    centring = np.pad(np.eye(k) - 1 / k, (0, shape[0] - k))
    return np.kron(centring, np.diag(np.broadcast_to(precisions, shape[1])))


def _slopes(count: int, intercept: float = 0.0) -> NDArray:
    return np.where(np.arange(count) > 0, SLOPE_PRECISION, intercept)


class Rho(Block):
    """ρ_k: each group's effects of z."""

    name, design, by_group, in_time_units = "rho", "z", True, True

    def channels(self, sizes: Sizes) -> range:
        return sizes.group_channels(0)

    def precision(self, shape: tuple[int, int], form: Form) -> NDArray:
        return _about_the_mean(shape, form.k, EFFECT_PRECISION)


class Beta(Block):
    """β: the common effects of x."""

    name, design, in_time_units = "beta", "x", True

    def channels(self, sizes: Sizes) -> range:
        return range(codes.LOCATION, codes.LOCATION + 1)


class Spread(Block):
    """s: the level of log σ, and its slopes."""

    name, design = "spread", "v"

    def channels(self, sizes: Sizes) -> range:
        return range(codes.SCALE, codes.SCALE + 1)

    def free(self, mask: NDArray, form: Form) -> None:
        mask[:, 0], mask[:, 1:] = not form.family.sets_scale, form.spread_varies

    def least(self, values: NDArray) -> None:
        values[0, 0] = LEAST_LOG_SIGMA


class Gate(Block):
    """γ_k: the membership logits against group 0. The prior also adds ``PSEUDO_COUNT`` members."""

    name, design, by_group = "gate", "w", True

    def channels(self, sizes: Sizes) -> range:
        return sizes.group_channels(2)

    def free(self, mask: NDArray, form: Form) -> None:
        mask[1 : form.k] = True

    def precision(self, shape: tuple[int, int], form: Form) -> NDArray:
        return _about_the_mean(shape, form.k, _slopes(shape[1]))


class GroupSpread(Block):
    """d_k: each group's log σ against group 0's."""

    name, by_group = "group_spread", True

    def channels(self, sizes: Sizes) -> range:
        return sizes.group_channels(1) if sizes.own_spread else range(0)

    def free(self, mask: NDArray, form: Form) -> None:
        mask[1 : form.k] = form.own_spread

    def precision(self, shape: tuple[int, int], form: Form) -> NDArray | float:
        return _about_the_mean(shape, form.k, SPREAD_PRECISION) if form.own_spread else 0.0


class Cure(Block):
    """κ: the logit of the share that never has the event."""

    name, design, stiffness = "cure", "u", 0.2

    def channels(self, sizes: Sizes) -> range:
        return range(codes.CURE, codes.CURE + 1)

    def free(self, mask: NDArray, form: Form) -> None:
        mask[:, list(form.cure)] = True

    def precision(self, shape: tuple[int, int], form: Form) -> NDArray:
        return np.diag(_slopes(shape[1], intercept=1e-5))  # enough to keep a share of 0 finite


class Shape(Block):
    """φ: the error law's own parameters."""

    name, stiffness = "shape", 0.1

    def channels(self, sizes: Sizes) -> range:
        return range(codes.SHAPE, codes.SHAPE + sizes.j)

    def free(self, mask: NDArray, form: Form) -> None:
        mask[: form.family.n_shape] = True

    def precision(self, shape: tuple[int, int], form: Form) -> NDArray:
        return np.pad(form.family.shape_precision(), (0, shape[0] - form.family.n_shape))


BLOCKS = (Rho(), Beta(), Spread(), Gate(), GroupSpread(), Cure(), Shape())
