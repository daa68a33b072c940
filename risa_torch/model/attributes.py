"""A fitted model's attributes, each with its type and meaning."""

from dataclasses import replace
from typing import TYPE_CHECKING

from torch import Tensor

from risa_torch.errors import NotFittedError
from risa_torch.fusion.path import FusionPath
from risa_torch.inference.diagnostics import Diagnostics
from risa_torch.model import summary
from risa_torch.selection.result import Result, Subjects

if TYPE_CHECKING:
    import pandas as pd


class Attributes:
    """Read-only views of ``_result``."""

    _result: Result | None

    @property
    def _fit(self) -> Result:
        if self._result is None:
            raise NotFittedError("The model is not fitted: call fit first, or load a saved model.")
        return self._result

    def _subjects(self, name: str) -> Subjects:
        if self._fit.subjects is None:
            raise NotFittedError(
                f"{name} is missing, because the model was saved without its subjects. "
                "Use predict_membership, or save with subjects=True."
            )
        return self._fit.subjects

    @property
    def n_groups_(self) -> int:
        """The number of groups, K."""
        return self._fit.n_groups

    @property
    def n_subjects_(self) -> int:
        """The number of rows that were fitted, or the sum of their counts."""
        return self._fit.n_subjects

    @property
    def n_events_(self) -> int:
        """How many of them had the event."""
        return self._fit.n_events

    @property
    def converged_(self) -> bool:
        """Whether the chosen fit met its stopping rule."""
        return self._fit.converged

    @property
    def rho_(self) -> Tensor:
        """``(K, q)``: each group's effects of z on log time."""
        return self._fit.estimate.rho

    @property
    def rho_se_(self) -> Tensor:
        """Their standard errors; infinite where the data do not determine an effect."""
        return self._fit.se.rho

    @property
    def varies_(self) -> Tensor:
        """``(q,)`` bool. Where it is False, that column of ``rho_`` holds one shared value."""
        return self._fit.varies

    @property
    def changes_with_time_(self) -> bool:
        """Whether an effect of z does. ``effect_over_time`` then describes it, and ``rho_`` only in part."""
        return self._fit.over_time is not None

    @property
    def change_point_(self) -> float | None:
        """The time after which the time ratio differs, or None."""
        facts = self._fit.over_time
        return None if facts is None or facts.change_point.isinf() else float(facts.change_point.exp())

    @property
    def beta_(self) -> Tensor:
        """``(p,)``: the common effects of x on log time."""
        return self._fit.estimate.beta

    @property
    def beta_se_(self) -> Tensor:
        """Their standard errors."""
        return self._fit.se.beta

    @property
    def intercept_(self) -> Tensor:
        """The common intercept, or 0 if none was added."""
        return self._fit.estimate.intercept

    @property
    def intercept_se_(self) -> Tensor:
        """Its standard error."""
        return self._fit.se.intercept

    @property
    def covariance_(self) -> Tensor:
        """``(Kq + p, Kq + p)``: of ``rho_``, row by row, and ``beta_``."""
        return self._fit.covariance

    @property
    def proportions_(self) -> Tensor:
        """``(K,)``: the groups' shares."""
        return self._fit.proportions

    @property
    def proportions_se_(self) -> Tensor:
        """Their standard errors."""
        return self._fit.proportions_se

    @property
    def gamma_(self) -> Tensor:
        """``(K, 1 + m)``: the membership logits against group 0; of a curved gate, the nearest line."""
        return self._fit.estimate.gamma

    @property
    def gamma_se_(self) -> Tensor:
        """Their standard errors; NaN under the modified BIC."""
        return self._fit.se.gamma

    @property
    def in_gate_(self) -> Tensor:
        """``(m,)`` bool: the columns of w on which membership depends. The others' logits are 0."""
        columns, m = self._fit.gate_columns, len(self._fit.names["w"])
        return self.varies_.new_tensor(
            [self.n_groups_ > 1 and (columns is None or j in columns) for j in range(m)]
        )

    @property
    def graded_by_(self) -> Tensor:
        """``(m,)`` bool: the columns of w with which the effect was found to change gradually."""
        return self.varies_.new_tensor([j in self._fit.graded_by for j in range(len(self._fit.names["w"]))])

    @property
    def cured_(self) -> Tensor:
        """The mean share of subjects that never has the event, or 0."""
        return self._fit.cured

    @property
    def cured_se_(self) -> Tensor:
        """Its standard error."""
        return self._fit.cured_se

    @property
    def errors_(self) -> str | None:
        """The error family, or None under the modified BIC."""
        return self._fit.errors

    @property
    def sigma_(self) -> Tensor:
        """The errors' scale at the mean of x: the geometric mean of ``group_sigma_``."""
        return self._fit.estimate.sigma

    @property
    def group_sigma_(self) -> Tensor:
        """``(K,)``: each group's scale."""
        return self._fit.estimate.sigma * self._fit.estimate.group_spread.exp()

    @property
    def spread_(self) -> Tensor:
        """``(p,)``: the change in log σ for each unit of x; 0 for columns not used."""
        return self._fit.estimate.spread

    @property
    def spread_se_(self) -> Tensor:
        """Its standard errors."""
        return self._fit.se.spread

    @property
    def lambda_(self) -> float | None:
        """The chosen λ, or None where another start won."""
        return self._fit.lam

    @property
    def path_(self) -> FusionPath:
        """Each λ's groups, loss, modified BIC, iterations and convergence."""
        return self._fit.path

    @property
    def labels_(self) -> Tensor:
        """``(n,)``: each subject's likeliest group."""
        return self._subjects("labels_").labels

    @property
    def alpha_(self) -> Tensor:
        """``(n, q)``: that group's effects."""
        return self._subjects("alpha_").alpha

    @property
    def membership_(self) -> Tensor:
        """``(n, K)``: each subject's group probabilities, given its outcome."""
        return self._subjects("membership_").membership

    @property
    def informative_(self) -> Tensor:
        """``(n,)`` bool: False where the groups do not differ, so the outcome says nothing of the group."""
        return self._subjects("informative_").informative

    @property
    def residuals_(self) -> Tensor:
        """``(n, K)``: log time minus each group's fit."""
        return self._subjects("residuals_").residuals

    @property
    def weights_(self) -> Tensor:
        """``(n,)``: the censoring weights."""
        return self._subjects("weights_").weights

    @property
    def diagnostics_(self) -> Diagnostics:
        """The fit's warnings and the figures behind them."""
        return replace(self._fit.diagnostics, warnings=dict(self._fit.diagnostics.warnings))

    @property
    def selection_(self) -> "pd.DataFrame":
        """Each K's criterion (lower is better) and best rival, beside the modified BIC's choice."""
        return summary.selection_table(self._fit)

    @property
    def rivals_(self) -> "pd.DataFrame":
        """The models with one effect of z that groups had to beat."""
        return summary.rival_table(self._fit)

    @property
    def summary(self) -> "pd.DataFrame":
        """The coefficients with standard errors, 95% intervals and p-values, as in lifelines."""
        return summary.coefficient_table(self._fit)

    def contrasts(self) -> "pd.DataFrame":
        """The differences between the groups' effects. Their p-values take the number of groups as given."""
        return summary.contrast_table(self._fit)
