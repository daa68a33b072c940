"""A fitted model's attributes, each with its type and meaning."""

from dataclasses import replace
from typing import TYPE_CHECKING

from torch import Tensor

from risa_torch.errors import NotFittedError
from risa_torch.inference.diagnostics import Diagnostics
from risa_torch.model import summary_tables
from risa_torch.model.fits import PerSubject
from risa_torch.model.module import FitModule
from risa_torch.model.ratio_scale import on_its_scale

if TYPE_CHECKING:
    import pandas as pd


class Attributes(FitModule):
    """Read-only views of the fit."""

    def _subjects(self, name: str) -> PerSubject:
        if self._fit.subjects is None:
            raise NotFittedError(
                f"{name} is missing, because the model was saved without its subjects. "
                "Use predict_membership, or save with subjects=True."
            )
        return self._fit.subjects

    def _of_x(self, values: Tensor) -> Tensor:
        """Without the entries of the columns that stand for strata."""
        inputs = self._fit.inputs
        return values if inputs.of_strata is None else values[: len(inputs.given_names["x"])]

    @property
    def n_groups_(self) -> int:
        """The number of groups, K."""
        return self._fit.n_groups

    @property
    def n_subjects_(self) -> int:
        """The number of subjects. Each row is one, unless ``counts`` or ``subject`` was given."""
        return self._fit.inputs.n_subjects

    @property
    def n_events_(self) -> int:
        """The number of events."""
        return self._fit.inputs.n_events

    @property
    def converged_(self) -> bool:
        """Whether the chosen fit met its stopping rule."""
        return self._fit.converged

    @property
    def rho_(self) -> Tensor:
        """``(K, q)``: each group's effects of ``z`` on log time. Their exponentials are time ratios.

        Under proportional hazards or odds they are averages over the bulk of the event times, and the hazard
        or odds ratios are exp(−``rho_``/``group_sigma_``).
        """
        return self._fit.estimate.rho

    @property
    def rho_se_(self) -> Tensor:
        """The standard errors of ``rho_``. They are infinite where the data do not determine an effect."""
        return self._fit.se.rho

    @property
    def origin_(self) -> Tensor:
        """``(q,)``: the value of ``z`` at which the groups coincide, and at which ``intercept_`` holds.

        Group k's log time has the term (z − ``origin_``)ᵀρ_k. It is the control arm's code or the lowest dose
        where groups differ in that effect alone, and otherwise 0.
        """
        return self._fit.estimate.z_origin

    @property
    def adjusted_for_(self) -> list[str]:
        """In words, any curves and products that joined the model, as confounders or as predictors."""
        return [] if self._fit.adjustment is None else self._fit.adjustment.in_words(self._fit.names)

    @property
    def varies_(self) -> Tensor:
        """``(q,)`` bool: False where all groups share one value in that column of ``rho_``."""
        return self._fit.varies

    @property
    def changes_with_time_(self) -> bool:
        """Whether an effect of ``z`` changes with time, as a ratio of what is ``proportional_``.

        If so, read ``effect_over_time`` and not ``rho_``.
        """
        return self._fit.changes_with_time

    @property
    def change_point_(self) -> float | None:
        """The time after which the effect differs, or None.

        For a treatment that starts during follow-up it may count from that start, as the summary says.
        """
        facts = self._fit.over_time
        return None if facts is None or facts.change_point.isinf() else float(facts.change_point.exp())

    @property
    def beta_(self) -> Tensor:
        """``(p,)``: the common effects of x on log time."""
        return self._of_x(self._fit.estimate.beta)

    @property
    def beta_se_(self) -> Tensor:
        """The standard errors of ``beta_``."""
        return self._of_x(self._fit.se.beta)

    @property
    def intercept_(self) -> Tensor:
        """The common intercept, or 0 if none was added."""
        return self._fit.estimate.intercept

    @property
    def intercept_se_(self) -> Tensor:
        """The standard error of ``intercept_``."""
        return self._fit.se.intercept

    @property
    def covariance_(self) -> Tensor:
        """``(Kq + p, Kq + p)``: the covariance of ``rho_``, row by row, and ``beta_``."""
        size = self.rho_.numel() + len(self.beta_)
        return self._fit.covariance[:size, :size]

    @property
    def proportions_(self) -> Tensor:
        """``(K,)``: the proportion of subjects in each group."""
        return self._fit.proportions

    @property
    def proportions_se_(self) -> Tensor:
        """The standard errors of ``proportions_``."""
        return self._fit.proportions_se

    @property
    def gamma_(self) -> Tensor:
        """``(K, 1 + m)``: the log odds of each group against group 0, as an intercept and slopes in ``w``.

        Where the membership model is not linear, these are the nearest linear log odds.
        """
        return self._fit.estimate.gamma

    @property
    def gamma_se_(self) -> Tensor:
        """The standard errors of ``gamma_``."""
        return self._fit.se.gamma

    @property
    def in_gate_(self) -> Tensor:
        """``(m,)`` bool: the columns of ``w`` that predict the group. The others have 0 in ``gamma_``."""
        columns, m = self._fit.gate_columns, len(self._fit.names["w"])
        return self.varies_.new_tensor(
            [self.n_groups_ > 1 and (columns is None or j in columns) for j in range(m)]
        )

    @property
    def graded_by_(self) -> Tensor:
        """``(m,)`` bool: the columns of ``w`` with which the effect was found to change gradually."""
        return self.varies_.new_tensor([j in self._fit.graded_by for j in range(len(self._fit.names["w"]))])

    @property
    def cured_(self) -> Tensor:
        """The mean cure fraction, or 0. Its coefficients are the ``"cure"`` rows of ``summary``."""
        return self._fit.cure.mean if self._fit.cure else self.rho_.new_zeros(())

    @property
    def cured_se_(self) -> Tensor:
        """The standard error of ``cured_``."""
        return self._fit.cure.se if self._fit.cure else self.rho_.new_zeros(())

    @property
    def errors_(self) -> str | None:
        """The name of the fitted error distribution; None for the modified BIC in files of formats 1 to 3."""
        return getattr(self._fit.law, "name", None)

    @property
    def proportional_(self) -> str:
        """What the effects multiply: ``"times"``, ``"hazards"`` or ``"odds"``. ``ratios_`` gives them so."""
        return self._fit.proportional

    @property
    def sigma_(self) -> Tensor:
        """The scale σ of the errors at the mean of ``x``: the geometric mean of ``group_sigma_``."""
        return self._fit.estimate.sigma

    @property
    def group_sigma_(self) -> Tensor:
        """``(K,)``: each group's σ."""
        return self._fit.estimate.sigma * self._fit.estimate.group_spread.exp()

    @property
    def spread_(self) -> Tensor:
        """``(p,)``: the change in log σ for each unit of ``x``; 0 for columns that are not used."""
        return self._of_x(self._fit.estimate.spread)

    @property
    def spread_se_(self) -> Tensor:
        """The standard errors of ``spread_``."""
        return self._of_x(self._fit.se.spread)

    @property
    def lambda_(self) -> float | None:
        """The λ that the modified BIC chose, or None under selection by likelihood."""
        return self._fit.lam

    @property
    def labels_(self) -> Tensor:
        """``(n,)``: each subject's likeliest group."""
        return self._subjects("labels_").labels

    @property
    def alpha_(self) -> Tensor:
        """``(n, q)``: the effects of each subject's likeliest group."""
        return self._subjects("alpha_").alpha

    @property
    def membership_(self) -> Tensor:
        """``(n, K)``: each subject's group probabilities, given its outcome."""
        return self._subjects("membership_").membership

    @property
    def informative_(self) -> Tensor:
        """``(n,)`` bool: False where a subject's outcome says nothing about its group.

        That is so where the columns of ``z`` that vary by group are all at ``origin_``, unless the groups
        have their own σ.
        """
        return self._subjects("informative_").informative

    @property
    def residuals_(self) -> Tensor:
        """``(n, K)``: log time, after any transformation and late effect, minus each group's fitted value."""
        return self._subjects("residuals_").residuals

    @property
    def weights_(self) -> Tensor:
        """``(n,)``: the paper's inverse-probability-of-censoring weights."""
        return self._subjects("weights_").weights

    @property
    def diagnostics_(self) -> Diagnostics:
        """The fit's warnings and the figures behind them, as ``Diagnostics``."""
        return replace(self._fit.diagnostics, warnings=dict(self._fit.diagnostics.warnings))

    @property
    def selection_(self) -> "pd.DataFrame":
        """A DataFrame with the best model for each number of groups. A lower criterion is better.

        Beside the error family, the likelihood and the criterion, the columns ``proportional``, ``cure``,
        ``own_spread``, ``varies``, ``changes_with_time`` and ``graded`` describe the model. ``chosen`` marks
        the reported one, and ``by_test`` a membership model that the test of modifiers confirms. ``rival``
        and ``rival_criterion`` give the best model with one effect for all. A model that may not be reported,
        such as one with a tiny group, is not ``admissible``.
        """
        return summary_tables.selection_table(self._fit)

    @property
    def rivals_(self) -> "pd.DataFrame":
        """A DataFrame of the models with one effect of ``z`` for all, which groups had to beat.

        Groups that differ in baseline alone are fitted only where groups lead, or where ``z`` spans a
        constant. The best effect that changes with time is listed too, if it lost.
        """
        return summary_tables.rival_table(self._fit)

    @property
    def summary(self) -> "pd.DataFrame":
        """A DataFrame of the coefficients, standard errors, 95% intervals and p-values, as in lifelines.

        Rows named ``"adjustment"`` are the common effects on log time of the chosen columns of ``w``.
        """
        return summary_tables.coefficient_table(self._fit)

    @property
    def ratios_(self) -> "pd.DataFrame":
        """The effects of ``z`` and ``x`` in ``summary``, as ratios of what is ``proportional_``."""
        table = summary_tables.coefficient_table(on_its_scale(self._fit))
        params, names = (table.index.get_level_values(level) for level in (0, 1))
        is_of_x = (params == "common") & names.isin(self._fit.inputs.given_names["x"])
        return table[params.str.match("group |late_effect") | is_of_x]

    def contrasts(self) -> "pd.DataFrame":
        """A DataFrame of the differences between the groups' effects.

        Its p-values take the number of groups as given. To test for groups, use ``test_homogeneity``.
        """
        return summary_tables.contrast_table(self._fit)
