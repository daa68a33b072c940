"""What a fit leaves behind, in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from risa_torch.fusion.path import FusionPath
from risa_torch.inference.diagnostics import Diagnostics
from risa_torch.inference.marker import Marker
from risa_torch.inference.modifiers import ModifierTest
from risa_torch.inputs.data import Names, SurvivalData
from risa_torch.mixture.laws import Family
from risa_torch.mixture.predictive import SmoothedResiduals

Tick = Callable[[int], object]
Part = TypeVar("Part")


@dataclass(frozen=True)
class Coefficients:
    """Every parameter on which a prediction rests, or the standard error of each."""

    rho: Tensor  # (K, q)
    intercept: Tensor  # ()
    beta: Tensor  # (p,)
    sigma: Tensor  # (): at the mean of x, and the geometric mean over the groups
    spread: Tensor  # (p,): the change in log σ for each unit of x
    group_spread: Tensor  # (K,): log σ_k − log σ
    gamma: Tensor  # (K, 1 + m)
    cure: Tensor  # (1 + q + p,): the cured share's logit in 1, z and x; empty without cure
    shape: Tensor  # (J,): the error law's parameters
    # These three are empty without a marker s(w).
    shift: Tensor  # (m + 1,): the common effects of the centred w and of s, for those in the gate
    bend: Tensor  # (K,): the logits' slopes in what the marker's line leaves of it
    tilt: Tensor  # (q,): the change in every group's effects for each unit of s

    @classmethod
    def plain(
        cls, rho: Tensor, intercept: Tensor, beta: Tensor, sigma: Tensor, gamma: Tensor
    ) -> "Coefficients":
        """With one constant spread, no cure, no shape and no marker."""
        none = rho.new_zeros
        return cls(
            rho, intercept, beta, sigma, none(len(beta)), none(len(rho)), gamma, *(none(0) for _ in range(5))
        )

    def location(self, z: Tensor, x: Tensor, w: Tensor, marker: Marker | None) -> Tensor:
        """Each subject's location in each group, ``(n, K)``."""
        common = x @ self.beta + self.intercept
        if marker is not None:
            common = (
                common + (w - marker.means) @ self.shift[:-1] + marker(w) * (self.shift[-1] + z @ self.tilt)
            )
        return z @ self.rho.T + common[:, None]

    def logits(self) -> Tensor:
        """Of membership, in the columns of ``gate_design``."""
        return torch.cat([self.gamma, self.bend[:, None]], 1) if len(self.bend) else self.gamma

    def flat(self) -> Tensor:
        return torch.cat([value.flatten() for value in vars(self).values()])

    def with_flat(self, values: Tensor) -> "Coefficients":
        """The inverse of ``flat``."""
        old = vars(self).values()
        parts = values.split([value.numel() for value in old])
        return Coefficients(*(part.view_as(value) for part, value in zip(parts, old, strict=True)))


def gate_design(w: Tensor, marker: Marker | None) -> Tensor:
    """The columns, beside a constant, in which the membership logits are linear."""
    return w if marker is None else torch.cat([w, marker.remainder(w)[:, None]], 1)


@dataclass(frozen=True)
class Subjects:
    """The results with a row for each subject, which a saved model may lack."""

    labels: Tensor
    alpha: Tensor
    membership: Tensor
    weights: Tensor
    informative: Tensor
    residuals: Tensor

    @classmethod
    def of(
        cls,
        data: SurvivalData,
        estimate: Coefficients,
        membership: Tensor,
        weights: Tensor,
        informative: Tensor,
        marker: Marker | None = None,
    ) -> "Subjects":
        labels = membership.argmax(1)
        residuals = data.time.log()[:, None] - estimate.location(data.z, data.x, data.w, marker)
        return cls(labels, estimate.rho[labels], membership, weights, informative, residuals)


@dataclass(frozen=True)
class Compared:
    """One model that was fitted: a row of ``selection_`` or of ``rivals_``."""

    n_groups: int
    errors: str | None
    log_likelihood: float | None
    n_parameters: int
    criterion: float
    admissible: bool = True
    cure: bool = False
    own_spread: bool = False
    varies: list[bool] | None = None  # by column of z; None for all
    rival: str | None = None  # of a rival, its kind; of groups, the best rival that they must beat
    by_test: bool = False  # whether the test of modifiers, and not the criterion, earned its gate


@dataclass(frozen=True)
class Result:
    """One fit. ``RISAModel``'s attributes document the fields."""

    estimate: Coefficients
    se: Coefficients
    covariance: Tensor  # of rho and beta
    proportions: Tensor
    proportions_se: Tensor
    cured: Tensor
    cured_se: Tensor
    varies: Tensor
    spread_centre: Tensor  # (p,): x enters log σ as x − centre, clamped to ± reach
    spread_reach: Tensor
    law: Family | SmoothedResiduals
    subjects: Subjects | None
    path: FusionPath
    diagnostics: Diagnostics
    table: list[Compared]
    n_subjects: int
    n_events: int
    names: Names
    has_intercept: bool
    lam: float | None
    converged: bool
    joint_covariance: Tensor | None = None  # of ``estimate.flat()``; only the mixture has one
    rivals: list[Compared] = field(default_factory=list)
    spread_columns: list[int] = field(default_factory=list)
    cure_columns: list[int] = field(default_factory=list)  # positions in ``estimate.cure``
    own_spread: bool = False
    horizon: float | None = None  # the time by which 95% of the events had happened, to two digits
    effect_bound: list[float] | None = None  # made when it is first asked for
    column_labels: Names = field(default_factory=dict)  # of the blocks that came as data frames
    marker: Marker | None = None  # these three come from the sparse membership model
    gate_columns: list[int] | None = None  # None for all of w
    modifier_test: ModifierTest | None = None

    @classmethod
    def plain(cls, data: SurvivalData, estimate: Coefficients, **parts: Any) -> "Result":
        """A result in which all of z varies, and no one is cured, unless ``parts`` say otherwise."""
        zero, centre = estimate.sigma * 0, estimate.beta * 0
        usual: dict[str, Any] = {
            "cured": zero,
            "cured_se": zero,
            "spread_centre": centre,
            "spread_reach": centre,
        }
        usual |= {"varies": torch.ones_like(estimate.rho[0], dtype=torch.bool), "names": data.names}
        usual |= {
            "n_subjects": len(data.time),
            "n_events": int(data.event.sum()),
            "has_intercept": data.intercept,
        }
        return cls(estimate, **(usual | parts))

    @property
    def n_groups(self) -> int:
        return len(self.estimate.rho)

    @property
    def errors(self) -> str | None:
        return self.law.name if isinstance(self.law, Family) else None

    def to(self, dtype: torch.dtype) -> "Result":
        """A copy that shares no memory, with its real numbers in ``dtype``."""
        return map_tensors(
            self, lambda t: t.to(dtype if t.is_floating_point() else t.dtype, copy=True).contiguous()
        )


def map_tensors(part: Part, change: Callable[[Tensor], Tensor]) -> Part:
    """Change every tensor in nested dataclasses."""
    value: Any = part
    if isinstance(value, Tensor):
        value = change(value)
    elif is_dataclass(value) and not isinstance(value, type):
        value = replace(value, **{f.name: map_tensors(getattr(value, f.name), change) for f in fields(value)})
    return value


def standard_errors(covariance: Tensor) -> Tensor:
    return covariance.diagonal().clamp(min=0).sqrt()
