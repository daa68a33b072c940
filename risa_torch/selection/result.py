"""What a fit leaves behind, in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from risa_torch.data.nested import map_tensors
from risa_torch.data.survival import Names, SurvivalData
from risa_torch.data.wild import Fences
from risa_torch.fusion.path import FusionPath
from risa_torch.inference.confounding import Adjustment
from risa_torch.inference.diagnostics import Diagnostics
from risa_torch.inference.leverage import Student
from risa_torch.inference.marker import Marker
from risa_torch.inference.modifiers import ModifierTest
from risa_torch.mixture.blocks import Covariates
from risa_torch.mixture.coefficients import Coefficients
from risa_torch.mixture.laws import Family
from risa_torch.mixture.periods import Periods
from risa_torch.mixture.predictive import Predictive, SmoothedResiduals
from risa_torch.networks.network import Network
from risa_torch.selection.alternative import Alternative
from risa_torch.selection.over_time import OverTime, TimeRatios

Tick = Callable[[int], object]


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
        covariates: Covariates,
        over_time: OverTime | None = None,
    ) -> "Subjects":
        labels, found = membership.argmax(1), estimate.predictors(covariates)
        log_time = data.time.log()[:, None]
        if over_time is not None and found.late_effect is not None:
            log_time = Periods(found.late_effect, over_time.change_point).rescaled(log_time)
        residuals = log_time - found.location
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
    by_test: bool = False  # whether it has a gate that the test of modifiers confirms
    changes_with_time: bool = False
    graded: bool = False


@dataclass(frozen=True)
class Competing:
    """The second fit, of the time to a competing event."""

    fit: "Result"
    columns: list[int] | None  # None if it takes z, x and w; or else those of z and x that are its x

    @staticmethod
    def inputs(columns: list[int] | None, z: Tensor, x: Tensor, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Its z, x and w, from those of the first fit."""
        if columns is None:
            return z, x, w
        return torch.ones_like(z[:, :1]), torch.cat([z, x], 1)[:, columns], w[:, :0]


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
    student: Student | None = None  # likewise, if some coefficient has few degrees of freedom
    rivals: list[Compared] = field(default_factory=list)
    spread_columns: list[int] = field(default_factory=list)
    cure_columns: list[int] = field(default_factory=list)  # positions in ``estimate.cure``
    own_spread: bool = False
    horizon: float | None = None  # the time by which 95% of the events had happened, to two digits
    follow_up: float | None = None  # the longest time, likewise
    effect_bound: list[float] | None = None  # made when it is first asked for
    column_labels: Names = field(default_factory=dict)  # of the blocks that came as data frames
    marker: Marker | None = None  # these five come from the sparse membership model
    gate_columns: list[int] | None = None  # None for all of w
    graded_by: list[int] = field(default_factory=list)  # the columns of w, if a graded effect is a finding
    modifier_test: ModifierTest | None = None
    unexplained: Tensor | None = None  # see ``Membership.unexplained``
    network: Network | None = None  # if there is one, its outputs are the columns of x in all else
    over_time: OverTime | None = None  # if an effect changes with time
    alternative: Alternative | None = None  # if the data cannot choose between two explanations
    adjustment: Adjustment | None = None  # if curves or products of the covariates confound
    fences: Fences | None = None  # if a covariate had wild values
    competing: Competing | None = None
    first_time: float | None = None  # the first positive time, if some times were 0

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
    def time_ratios(self) -> TimeRatios:
        return TimeRatios.of(self.estimate, self.over_time)

    @property
    def errors(self) -> str | None:
        return self.law.name if isinstance(self.law, Family) else None

    def warning_of(self, said: dict[str, str]) -> "Result":
        """With further warnings."""
        return replace(self, diagnostics=replace(self.diagnostics, warnings=self.diagnostics.warnings | said))

    def to(self, dtype: torch.dtype) -> "Result":
        """A copy that shares no memory, with its real numbers in ``dtype``."""
        return map_tensors(
            self, lambda t: t.to(dtype if t.is_floating_point() else t.dtype, copy=True).contiguous()
        )

    def without_subjects(self, dtype: torch.dtype) -> "Result":
        """Likewise, but of only the parts that a prediction needs."""
        return replace(self, subjects=None).to(dtype)


def predictive(fit: Result, z: Tensor, x: Tensor, w: Tensor, at: Coefficients | None = None) -> Predictive:
    """Each subject's distribution of time under the estimate, or ``at`` other values."""
    at, changing = at or fit.estimate, fit.over_time
    reference, point = (None, None) if changing is None else (changing.z_reference, changing.change_point)
    terms = None if fit.adjustment is None else fit.adjustment(x, w)
    predictors = at.predictors(
        Covariates(z, x, w, fit.spread_centre, fit.spread_reach, fit.marker, reference, terms)
    )
    law = fit.law.at(at.shape) if isinstance(fit.law, Family) else fit.law
    return Predictive.of(predictors, law, fit.diagnostics.time_resolution, point)


def standard_errors(covariance: Tensor) -> Tensor:
    return covariance.diagonal().clamp(min=0).sqrt()
