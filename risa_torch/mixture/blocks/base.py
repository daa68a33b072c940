"""What a block of parameters must say about itself. The defaults suit slopes on a few derived columns."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from risa_torch.data.survival import Names
from risa_torch.mixture.definition import Term
from risa_torch.mixture.spec import Spec
from risa_torch.ops.codes import LOCATION, MEMBERSHIP

if TYPE_CHECKING:
    from risa_torch.mixture.coefficients import Coefficients
    from risa_torch.mixture.params import Params

SLOPE_PRECISION = 0.1  # of the prior on a standardised slope of a logit: holds a covariate that separates


class MarkerScore(Protocol):
    """The function of w that marks whose effect is larger."""

    @property
    def means(self) -> Tensor: ...
    @property
    def columns(self) -> Tensor: ...
    @property
    def linear(self) -> Tensor: ...
    def __call__(self, w: Tensor) -> Tensor: ...
    def basis(self, w: Tensor) -> Tensor: ...
    def remainder(self, w: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Covariates:
    """Some subjects' columns in the user's units, with the transformations that a fit has learnt."""

    z: Tensor  # (n, q)
    x: Tensor  # (n, p)
    w: Tensor  # (n, m)
    spread_centre: Tensor  # (p,): x enters log σ as x − centre, clamped to ± reach
    spread_reach: Tensor
    marker: MarkerScore | None = None
    z_reference: Tensor | None = None  # (q,): where an effect may change with time, z is measured from here
    terms: Tensor | None = None  # (n, a): any curves and products that confound


class Standardised(NamedTuple):
    """A block's design is (columns − centre)/scale."""

    centre: Tensor
    scale: Tensor


@dataclass(frozen=True)
class Units:
    """How the data were standardised, on the host. d counts z, any intercept, x and any further terms."""

    time_scale: float  # of log time
    location: Tensor  # (d, as many as are fitted): from a group's ρ and β to its coefficients
    location_centre: Tensor  # (d,): its coefficients where ρ and β are 0
    origin: Tensor  # (q,): those are the coefficients of z − origin
    membership: Tensor  # from the standardised logits to those of 1, w and any marker's remainder
    sizes: tuple[int, int, int, int]  # q, p, m and a
    has_intercept: bool
    designs: dict[str, Standardised] = field(default_factory=dict)  # by block
    combinations: dict[str, Tensor] = field(default_factory=dict)  # or else its design is columns @ these

    def effects(self, params: "Params") -> Tensor:
        """Each group's d coefficients of log time, ``(b, K, d)``."""
        return self.location_centre + params.locations @ self.location.T


class Fitted(Protocol):
    """What the summary's rows are made from."""

    @property
    def estimate(self) -> "Coefficients": ...
    @property
    def se(self) -> "Coefficients": ...
    @property
    def names(self) -> Names: ...
    @property
    def has_intercept(self) -> bool: ...
    @property
    def proportions(self) -> Tensor: ...
    @property
    def proportions_se(self) -> Tensor: ...
    @property
    def own_spread(self) -> bool: ...
    @property
    def cure_columns(self) -> list[int]: ...
    @property
    def gate_columns(self) -> list[int] | None: ...
    @property
    def graded_by(self) -> list[int]: ...


class Row(NamedTuple):
    """One row of the summary."""

    param: str
    covariate: str
    estimate: Tensor
    se: Tensor


class Block:
    """A matrix of parameters. Each row, times the block's design, adds to one linear predictor.

    A new block needs ``name``, ``predictor``, ``columns`` and ``labels``. The default search then tries
    the models with and without it.
    """

    name: ClassVar[str]
    predictor: ClassVar[int]  # one of those in ``ops.codes``
    by_group: ClassVar[bool] = False  # whether it has a row for each group, or one for all
    optional: ClassVar[bool] = True  # whether ``Spec.optional`` says which models have it
    needs_design: ClassVar[bool] = False  # whether it is left out of θ for data that lack its design

    # Its design.

    def columns(self, covariates: Covariates) -> Tensor | None:
        """``(n, d)``, in the user's units. None for a constant, or if the block is fitted on z, x or w."""
        return None

    def labels(self, names: Names) -> list[str]:
        """The d columns' names."""
        raise NotImplementedError

    def standardisation(self, columns: Tensor) -> Standardised:
        """A mean square of 1. Centring would move an intercept that belongs to another block."""
        scale = columns.square().mean(0).sqrt()
        return Standardised(torch.zeros_like(scale), torch.where(scale > 0, scale, torch.inf))

    # Its place in a model.

    def in_model(self, spec: Spec) -> bool:
        return not self.optional or self.name in spec.optional

    def n_rows(self, spec: Spec) -> int:
        return (spec.k if self.by_group else 1) * self.in_model(spec)

    def used(self, spec: Spec, width: int) -> tuple[int, ...]:
        """The columns of its design that a model has."""
        return tuple(range(width)) if self.in_model(spec) else ()

    def free_rows(self, spec: Spec) -> slice:
        """The rows that are estimated. Membership logits are measured against the first group's."""
        return slice(int(self.predictor == MEMBERSHIP), self.n_rows(spec))

    def precision(self, spec: Spec, rows: int, columns: tuple[int, ...]) -> NDArray | float:
        """Of a normal prior with mean 0, on a flattened matrix of these rows and columns."""
        return 0.0

    def cost(self, spec: Spec, p: int) -> float:
        """What it adds to a model's criterion beyond the price of its parameters, if x has p columns."""
        return 0.0

    # In the user's units.

    @property
    def coefficients(self) -> tuple[str, ...]:
        """Its tensors in a result. Each is stored as ``name_``, and its standard error as ``name_se_``."""
        return (self.name,)

    def neutral(self, rho: Tensor, p: int) -> dict[str, Tensor]:
        """Its tensors in a model, or an older file, that lacks it. By default there are none."""
        return {}

    def to_user_units(self, params: "Params", units: Units) -> dict[str, Tensor]:
        """Its tensors for each of a batch of values. They must be affine in θ."""
        scale = (units.time_scale if self.predictor == LOCATION else 1) / units.designs[self.name].scale
        values = params.in_all_columns(self.name) * scale
        return {self.name: values if self.by_group else values[:, 0]}

    def terms(self, estimate: "Coefficients", covariates: Covariates) -> list[Term]:
        """What it adds to the linear predictors of new subjects."""
        return [Term(self.predictor, torch.atleast_2d(estimate[self.name]), self.columns(covariates))]

    def summary_rows(self, fit: Fitted) -> list[Row]:
        """One for each coefficient that was estimated."""
        values, errors = (torch.atleast_2d(part[self.name]) for part in (fit.estimate, fit.se))
        titles = [f"{self.name} {k}" for k in range(len(values))] if self.by_group else [self.name]
        parts = zip(titles, values, errors, strict=True)
        rows = [row for title, *numbers in parts for row in rows_of(title, self.labels(fit.names), *numbers)]
        return [row for row in rows if row.estimate != 0 or row.se != 0]


def rows_of(param: str, labels: list[str], estimates: Tensor, errors: Tensor) -> list[Row]:
    return [Row(param, *row) for row in zip(labels, estimates, errors, strict=True)]


def group_names(fit: Fitted) -> list[str]:
    return [f"group {k}" for k in range(len(fit.proportions))]


def about_the_mean(k: int, rows: int, precisions: NDArray) -> NDArray:
    """A prior on each group's distance from the mean of the first ``k``. It vanishes for one group."""
    return np.kron(np.pad(np.eye(k) - 1 / k, (0, rows - k)), np.diag(precisions))


def choice_cost(p: int) -> float:
    """The cost of picking a column from p, as in the extended BIC: about the best useless one's gain."""
    return 2 * math.log(max(p, 1))
