"""What each estimator leaves behind, in the user's units. ``RISAModel``'s attributes document the fields."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from risa_torch.data.nested import map_tensors
from risa_torch.data.survival import Names, SurvivalData
from risa_torch.data.wild import Fences
from risa_torch.errors import InputError
from risa_torch.fusion.path import FusionPath
from risa_torch.inference.adjustment import Adjustment
from risa_torch.inference.diagnostics import NO_INCIDENCE, NO_PREDICTIONS, Diagnostics
from risa_torch.inference.leverage import Student
from risa_torch.inference.modifiers import ModifierTest
from risa_torch.mixture.coefficients import Coefficients, Covariates
from risa_torch.mixture.laws import Family
from risa_torch.mixture.marker import Marker
from risa_torch.mixture.paces import Correction
from risa_torch.mixture.predictive import Predictive, SmoothedResiduals
from risa_torch.mixture.time_ratios import OverTime, TimeRatios
from risa_torch.networks.network import Network
from risa_torch.search.compared import Compared
from risa_torch.search.contender import Alternative


@dataclass(frozen=True)
class FittedInputs:
    """What is kept of the data: their size, and how to read new subjects as they were read."""

    names: Names
    has_intercept: bool
    n_subjects: int
    n_events: int
    column_labels: Names = field(default_factory=dict)  # of the blocks that came as data frames
    follow_up: float | None = None  # the longest time, to two digits
    first_time: float | None = None  # the first positive time, if some times were 0
    fences: Fences | None = None  # if a covariate had wild values
    network: Network | None = None  # if there is one, its outputs are the columns of x in all else
    strata: list[str] = field(default_factory=list)  # their labels
    of_strata: Tensor | None = None  # (S, c): the columns that stand for them, at the end of x in all else
    changing_columns: list[str] | None = None  # within subjects; None unless they kept several rows
    recurs: bool = False  # whether their events do

    @property
    def given_names(self) -> Names:
        """Without the columns that stand for the strata."""
        added = 0 if self.of_strata is None else self.of_strata.shape[1]
        return self.names | {"x": self.names["x"][: len(self.names["x"]) - added]}

    @classmethod
    def of(cls, data: SurvivalData) -> "FittedInputs":
        return cls(data.names, data.intercept, len(data.time), int(data.event.sum()))


@dataclass(frozen=True)
class PerSubject:
    """The results with a row for each subject, which a saved model may lack."""

    labels: Tensor
    alpha: Tensor
    membership: Tensor
    weights: Tensor
    informative: Tensor
    residuals: Tensor


@dataclass(frozen=True)
class Competing:
    """The second fit, of the time to a competing event."""

    fit: "AnyFit"
    columns: list[int] | None  # None if it takes z, x and w; or else those of z and x that are its x

    @staticmethod
    def inputs(columns: list[int] | None, z: Tensor, x: Tensor, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Its z, x and w, from those of the first fit."""
        if columns is None:
            return z, x, w
        return torch.ones_like(z[:, :1]), torch.cat([z, x], 1)[:, columns], w[:, :0]


@dataclass(frozen=True, kw_only=True)
class _Groups:
    """What both estimators give."""

    inputs: FittedInputs
    estimate: Coefficients
    se: Coefficients
    covariance: Tensor  # of rho and beta
    proportions: Tensor
    proportions_se: Tensor
    subjects: PerSubject | None
    path: FusionPath | None = None  # under selection by likelihood, it is made when it is first asked for
    lam: float | None = None
    table: list[Compared]
    converged: bool
    diagnostics: Diagnostics
    competing: Competing | None = None

    @property
    def n_groups(self) -> int:
        return len(self.estimate.rho)

    @property
    def names(self) -> Names:
        return self.inputs.names

    @property
    def changes_with_time(self) -> bool:
        return "late_effect" in self.estimate.tensors or "z_spread" in self.estimate.tensors

    def check_predicts(self, *, incidence: bool = False) -> None:
        """Refuse predictions of time, or of the ``incidence``, that were seen not to follow the data."""
        for code in (NO_PREDICTIONS, NO_INCIDENCE)[: 1 + incidence]:
            if code in self.diagnostics.warnings:
                raise InputError(self.diagnostics.warnings[code])

    def with_inputs(self, **changes: Any) -> Self:
        return replace(self, inputs=replace(self.inputs, **changes))

    def with_warnings(self, said: dict[str, str]) -> Self:
        return replace(self, diagnostics=replace(self.diagnostics, warnings=self.diagnostics.warnings | said))

    def to(self, dtype: torch.dtype) -> Self:
        """A copy that shares no memory, with its real numbers in ``dtype``."""
        return map_tensors(
            self, lambda t: t.to(dtype if t.is_floating_point() else t.dtype, copy=True).contiguous()
        )

    def without_subjects(self, dtype: torch.dtype) -> Self:
        """Likewise, but of only the parts that a prediction needs."""
        return replace(self, subjects=None).to(dtype)


@dataclass(frozen=True)
class SpreadTerms:
    """What σ depends on."""

    centre: Tensor  # (p,): x enters log σ as x − centre, clamped to ± reach
    reach: Tensor
    columns: list[int]  # those of x that do
    by_group: bool


@dataclass(frozen=True)
class CureFraction:
    mean: Tensor
    se: Tensor
    columns: list[int]  # the terms of its logit, as positions in ``estimate.cure``


@dataclass(frozen=True)
class Modifiers:
    """What the sparse membership model made of w."""

    test: ModifierTest
    marker: Marker
    gate_columns: list[int]  # those of w that predict the group
    graded_by: list[int]  # those that grade the effect, if that is a finding
    unexplained: Tensor | None  # see ``RoleOfW.unexplained``; format 2 lacks it


@dataclass(frozen=True, kw_only=True)
class MixtureFit(_Groups):
    """The mixture that a criterion chose. A part that it lacks is None."""

    law: Family
    varies: Tensor
    joint_covariance: Tensor | None  # of ``estimate.flat()``; format 1 lacks it
    student: Student | None  # if some coefficient has few degrees of freedom
    rivals: list[Compared]
    horizon: float | None  # the time by which 95% of the events had happened, to two digits
    spread: SpreadTerms
    cure: CureFraction | None
    modifiers: Modifiers | None
    over_time: OverTime | None  # if a time ratio depends on the time
    alternative: Alternative | None  # if the data cannot choose between two explanations
    adjustment: Adjustment | None  # if curves or products of the covariates joined the model
    correction: Correction | None = None  # of the predictions, if the model does not fit
    effect_bound: list[float] | None = None  # made when it is first asked for

    @property
    def gate_columns(self) -> list[int] | None:
        """None if all of w is in the membership model."""
        return None if self.modifiers is None else self.modifiers.gate_columns

    @property
    def graded_by(self) -> list[int]:
        return [] if self.modifiers is None else self.modifiers.graded_by

    @property
    def modifier_test(self) -> ModifierTest | None:
        return None if self.modifiers is None else self.modifiers.test

    @property
    def proportional(self) -> str:
        return self.law.proportional


@dataclass(frozen=True, kw_only=True)
class FusionFit(_Groups):
    """The penalised effects at the λ that the modified BIC chose, in a mixture that holds them fixed."""

    law: Family | SmoothedResiduals  # formats 1 to 3 have the second

    # The paper's model has none of the mixture's further parts, and all of z varies.
    joint_covariance = student = horizon = cure = modifiers = over_time = alternative = adjustment = None
    correction = effect_bound = gate_columns = modifier_test = None
    rivals = graded_by = ()
    proportional = "times"

    @property
    def varies(self) -> Tensor:
        return torch.ones_like(self.estimate.rho[0], dtype=torch.bool)

    @property
    def spread(self) -> SpreadTerms:
        return SpreadTerms(
            torch.zeros_like(self.estimate.beta), torch.zeros_like(self.estimate.beta), [], False
        )


AnyFit = MixtureFit | FusionFit


def time_ratios(fit: AnyFit, at: Coefficients | None = None) -> TimeRatios:
    """Under the estimate, or ``at`` other values."""
    return TimeRatios.of(at or fit.estimate, fit.over_time, fit.law if isinstance(fit, MixtureFit) else None)


def predictive(fit: AnyFit, z: Tensor, x: Tensor, w: Tensor, at: Coefficients | None = None) -> Predictive:
    """Each subject's distribution of time under the estimate, or ``at`` other values."""
    at, changing, spread = at or fit.estimate, fit.over_time if fit.changes_with_time else None, fit.spread
    reference, point = (None, None) if changing is None else (changing.z_reference, changing.change_point)
    terms = None if fit.adjustment is None else fit.adjustment(x, w)
    marker = None if fit.modifiers is None else fit.modifiers.marker
    predictors = at.predictors(Covariates(z, x, w, spread.centre, spread.reach, marker, reference, terms))
    law = fit.law.at(at.shape) if isinstance(fit.law, Family) else fit.law
    found = Predictive.of(predictors, law, fit.diagnostics.time_resolution, point)
    if not fit.correction:
        return found
    uncured, paces = fit.correction(z)
    return replace(
        found, paces=paces, cure_logit=None if found.cure_logit is None else found.cure_logit - uncured
    )
