"""Predictions for new subjects from a fitted model."""

import functools
import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar, cast

import torch
from torch import Tensor

from risa_torch.data.checks import one_of
from risa_torch.data.frame_labels import check_row_order
from risa_torch.data.study import check_window
from risa_torch.data.survival import (
    Array,
    check_aligned,
    check_outcome,
    positive_times,
    refuse_rows,
)
from risa_torch.data.tracing import full_precision, in_parts, is_eager
from risa_torch.errors import InputError, RISAWarning
from risa_torch.mixture.predictive import Predictive
from risa_torch.model.attributes import Attributes
from risa_torch.model.competing import incidence_under
from risa_torch.model.effect_over_time import time_ratio_table
from risa_torch.model.extrapolation import FAR, Figure, Inputs, Risk, caution, with_limits
from risa_torch.model.fits import AnyFit, predictive, time_ratios
from risa_torch.model.new_subjects import covariates
from risa_torch.model.paths import survival_along
from risa_torch.model.predicted_effects import (
    Interval,
    linearised,
    quantile_95,
    standard_error,
    uncorrected,
    under_other_tails,
    unexplained,
    with_correction_noise,
)
from risa_torch.model.prediction_arguments import PredictionArguments, checked_mean, checked_quantile
from risa_torch.ops.threads import lent_to_kernels

if TYPE_CHECKING:
    import pandas as pd

_AT_ONCE = 2**20  # subjects × groups × times

Method = TypeVar("Method", bound=Callable[..., Any])


def _predicting(method: Method) -> Method:
    """Run a prediction in the model's own precision and, unless it is being compiled, on one thread."""

    @functools.wraps(method)
    def run(self: Attributes, *arguments: Any, **keywords: Any) -> Any:
        with full_precision(self._fit.estimate.rho.device):
            if torch.compiler.is_compiling():
                return method(self, *arguments, **keywords)
            with lent_to_kernels():
                return method(self, *arguments, **keywords)

    return cast(Method, run)


class PredictionMethods(PredictionArguments):
    """``z``, ``x``, ``w`` and ``strata`` are as in ``fit``. Results have the model's dtype and device.

    ``after`` is one time, or one for each subject, already survived. Times then count from there. A
    prediction that rests on times beyond the follow-up comes with a warning that it is extrapolated. A model
    whose predictions could not be made to follow its data gives only memberships and log-likelihoods.
    """

    @_predicting
    def forward(
        self, z: Array, x: Array | None = None, *, w: Array | None = None, strata: Array | None = None
    ) -> Tensor:
        """The median log time, ``(n,)``. This is what calling the model returns.

        With a cure fraction a median may be infinite. So beyond the time by which 95% of the events were
        seen, the value grows with the log odds of surviving to that time, and stays finite and ordered.
        """
        self._fit.check_predicts()
        found = self._predictive(z, x, w, strata)
        half = found.location.new_tensor(math.log(0.5))
        if found.cure_logit is None or self._fit.horizon is None:
            return found.log_quantile(half)
        horizon = half.new_tensor([self._fit.horizon]).log()
        left = found.log_survival(horizon)
        early = left < half
        median = found.log_quantile(torch.where(early, half, left / 2 - 1e-6))
        return torch.where(early, median, horizon + left - found.log_failure(horizon))

    def predict_risk(
        self, z: Array, x: Array | None = None, *, w: Array | None = None, strata: Array | None = None
    ) -> Tensor:
        """Minus the forward pass, ``(n,)``: higher means earlier, as a concordance index expects."""
        return -self.forward(z, x, w=w, strata=strata)

    def predict_median(
        self, z: Array, x: Array | None = None, *, w: Array | None = None, strata: Array | None = None
    ) -> Tensor:
        """The median time, ``(n,)``; infinite where half or more are cured."""
        return self.predict_quantile(z, x, 0.5, w=w, strata=strata)

    @_predicting
    def predict_quantile(
        self,
        z: Array,
        x: Array | None,
        p: float,
        *,
        w: Array | None = None,
        strata: Array | None = None,
        after: Array | None = None,
    ) -> Tensor:
        """The time by which a fraction ``p`` of such subjects has had the event, ``(n,)``, or infinity."""
        return self._predicted(checked_quantile(p), self._subjects_after(z, x, w, strata, after))

    @_predicting
    def predict_quantile_interval(
        self,
        z: Array,
        x: Array | None,
        p: float,
        *,
        w: Array | None = None,
        strata: Array | None = None,
        after: Array | None = None,
    ) -> Interval:
        """``predict_quantile`` as an ``Interval``, with no autograd graph.

        Beyond the follow-up, the 95% limits span those of the model and of three other tails that the data
        cannot rule out. They are NaN for ``published()``.
        """
        return self._with_limits(checked_quantile(p), self._subjects_after(z, x, w, strata, after))

    @_predicting
    def predict_survival(
        self,
        z: Array,
        x: Array | None,
        times: Array,
        *,
        w: Array | None = None,
        strata: Array | None = None,
        after: Array | None = None,
    ) -> Tensor:
        """P(T > t), ``(n, len(times))``. Under competing events, that is as if they could not happen."""
        inputs, times = self._subjects_after(z, x, w, strata, after), self._times(times)
        found, start = predictive(self._fit, *inputs[:3]), 0 if after is None else inputs[3]
        if is_eager() and len(finite := times[times.isfinite()]):
            self._say_if_extrapolated(Risk(float(finite.detach().max())), found, inputs)
        parts = in_parts(times, _AT_ONCE // (1 + found.location.numel()) + 1)
        curves = torch.cat([found.log_survival_to(part[:, None] + start) for part in parts])
        return (curves - (found.log_survival_to(start) if isinstance(start, Tensor) else 0)).exp().T

    @_predicting
    def predict_along(
        self,
        z: Array,
        x: Array | None,
        times: Array,
        *,
        entry: Array | None,
        time: Array,
        subject: Array,
        w: Array | None = None,
        strata: Array | None = None,
    ) -> Tensor:
        """P(T > t) along each subject's path of covariates, ``(subjects, len(times))``.

        A row's covariates hold from ``entry`` to ``time``, and those of a subject's last row from then on.
        There is no risk before the first row or in a gap. Subjects are in order of first appearance. It needs
        proportional hazards and no cure fraction.
        """
        self._fit.check_predicts()
        if self._fit.proportional != "hazards" or self._fit.cure:
            raise InputError(
                "A path needs a hazard for each row. Fit with proportional='hazards' and cure=False."
            )
        given, times = {"z": z, "x": x, "w": w, "strata": strata}, self._times(times)
        check_row_order(given | (rows := {"entry": entry, "time": time, "subject": subject}))
        refuse_rows(times.isinf(), "times is infinite", "A path needs finite times.")
        self._warn_beyond_follow_up("The last time", float(times.detach().max()) if len(times) else 0)
        return survival_along(self._fit, covariates(self._fit, given, self._module()), rows, times)

    @_predicting
    def predict_hazard(
        self,
        z: Array,
        x: Array | None,
        times: Array,
        *,
        w: Array | None = None,
        strata: Array | None = None,
        after: Array | None = None,
    ) -> Tensor:
        """The rate of the event among those still at risk, ``(n, len(times))``. It is cause-specific.

        At time 0 it is the limit, which is near 0 or very large unless the hazard starts flat.
        """
        (z, x, w, start), times = self._subjects_after(z, x, w, strata, after), self._times(times)
        refuse_rows(times.isinf(), "times is infinite", "A hazard needs finite times.")
        found, least = predictive(self._fit, z, x, w), torch.finfo(times.dtype).eps ** 2
        if is_eager() and len(times) and len(start):
            self._warn_beyond_follow_up("The last time", float((times.max() + start.max()).detach()))
        parts = in_parts(times, _AT_ONCE // (1 + found.location.numel()) + 1)
        logs = ((part[:, None] + start).clamp(min=least).log() for part in parts)
        return torch.cat([found.log_density(log) - found.log_survival(log) - log for log in logs]).exp().T

    @_predicting
    def predict_incidence(
        self,
        z: Array,
        x: Array | None,
        times: Array,
        *,
        w: Array | None = None,
        strata: Array | None = None,
        after: Array | None = None,
    ) -> Tensor:
        """The chance of having had the event by each time, ``(n, len(times))``, allowing for competing ones.

        For a fit without competing events it is 1 − ``predict_survival``.
        """
        if (other := self._fit.competing) is None:
            return 1 - self.predict_survival(z, x, times, w=w, strata=strata, after=after)
        z_own, x_own, w_own, start = self._subjects_after(z, x, w, strata, after)
        others, times = self._competing_inputs(z, x, w, strata), self._times(times)
        if is_eager() and len(times) and len(start):
            self._warn_beyond_follow_up("The last time", float((times.max() + start.max()).detach()))
        return incidence_under(self._fit, other.fit, (z_own, x_own, w_own), others, times, start)

    @_predicting
    def _free_of_both(
        self, z: Array, x: Array | None, times: Array, *, w: Array | None = None, strata: Array | None = None
    ) -> Tensor:
        """The chance of neither the event nor a competing one, ``(n, len(times))``."""
        survival = self.predict_survival(z, x, times, w=w, strata=strata)
        if (other := self._fit.competing) is None:
            return survival
        found = predictive(other.fit, *self._competing_inputs(z, x, w, strata))
        return survival * found.log_survival_to(self._times(times)[:, None]).exp().T

    @_predicting
    def predict_mean(
        self,
        z: Array,
        x: Array | None = None,
        *,
        w: Array | None = None,
        strata: Array | None = None,
        horizon: float | None = None,
        after: Array | None = None,
    ) -> Tensor:
        """The mean time ``(n,)``, restricted to ``horizon`` if one is given.

        Without a horizon it is infinite under a cure fraction, and under errors with a heavy tail.
        """
        return self._predicted(checked_mean(horizon), self._subjects_after(z, x, w, strata, after))

    @_predicting
    def predict_mean_interval(
        self,
        z: Array,
        x: Array | None = None,
        *,
        w: Array | None = None,
        strata: Array | None = None,
        horizon: float | None = None,
        after: Array | None = None,
    ) -> Interval:
        """``predict_mean`` as an ``Interval``, with limits as in ``predict_quantile_interval``."""
        return self._with_limits(checked_mean(horizon), self._subjects_after(z, x, w, strata, after))

    @_predicting
    def predict_membership(
        self,
        z: Array,
        x: Array | None = None,
        event: Array | None = None,
        time: Array | None = None,
        *,
        w: Array | None = None,
        strata: Array | None = None,
        entry: Array | None = None,
        lower: Array | None = None,
    ) -> Tensor:
        """Group probabilities ``(n, K)``: from ``w`` alone, or updated by an observed outcome."""
        if event is None and time is None:
            return self._predictive(z, x, w, strata).log_prior.exp()
        return self._log_joint(z, x, w, strata, event=event, time=time, entry=entry, lower=lower).softmax(1)

    @_predicting
    def log_likelihood(
        self,
        z: Array,
        x: Array | None,
        event: Array,
        time: Array,
        *,
        w: Array | None = None,
        strata: Array | None = None,
        entry: Array | None = None,
        lower: Array | None = None,
    ) -> Tensor:
        """Each subject's log-likelihood, ``(n,)``.

        An exact time contributes the density of T, as in lifelines, and any other outcome its probability.
        """
        return self._log_joint(z, x, w, strata, event=event, time=time, entry=entry, lower=lower).logsumexp(1)

    @_predicting
    def predict_effect(
        self,
        z1: Array,
        z0: Array,
        x: Array | None = None,
        *,
        w: Array | None = None,
        strata: Array | None = None,
        scale: str = "log_time",
        horizon: float | None = None,
    ) -> Tensor:
        """Each subject's expected change in outcome when ``z`` goes from ``z0`` to ``z1``, ``(n,)``.

        ``z1`` and ``z0`` may each be one number or one row for all subjects.

        Args:
            scale: ``"log_time"`` gives the log time ratio. It applies to those who are not cured, so it omits
                any effect on cure. It compares medians if the effect changes with time or the model does not
                fit. Otherwise it is an average under proportional hazards or odds, as ``rho_`` is.
                ``"survival"`` gives the difference in survival at the horizon, and ``"rmst"`` that in the
                restricted mean survival time.
            horizon: The time for the last two scales. One more than a tenth beyond the follow-up gives a
                warning.
        """
        measure, (*both, x, w) = self._scale(scale, horizon), self._contrast(z1, z0, x, w, strata)
        return measure.change(*(predictive(self._fit, z, x, w) for z in both))

    @_predicting
    def predict_effect_interval(
        self,
        z1: Array,
        z0: Array,
        x: Array | None = None,
        *,
        w: Array | None = None,
        strata: Array | None = None,
        scale: str = "log_time",
        horizon: float | None = None,
    ) -> Interval:
        """``predict_effect`` as an ``Interval``, with standard errors and 95% limits.

        They are for the true mean effect among subjects with these covariates. Where the fit searched ``w``
        for modifiers, they allow for the shrinkage and for a modifier that was missed. Beyond the follow-up
        they allow for other tails. They span all possible values where a coefficient is undetermined, and are
        NaN for ``published()`` and from files of format 1. Outside compiled or traced code, the result has
        no autograd graph.
        """
        fit, measure, inputs = self._fit, self._scale(scale, horizon), self._contrast(z1, z0, x, w, strata)
        change, slopes = linearised(fit, measure, *inputs)

        def under(own: AnyFit) -> Tensor:
            return measure.change(*(predictive(own, z, inputs[2], inputs[3]) for z in inputs[:2]))

        with torch.no_grad() if is_eager() else nullcontext():
            se = standard_error(fit, slopes).hypot(unexplained(fit, measure, *inputs))
            se = with_correction_noise(se, fit, under)
            changes = [change, *under_other_tails(fit, self._follow_up, measure, *inputs)]
            changes += [under(own) for own in uncorrected(fit)]
        parts = torch.stack([part.double() for part in changes]), se, quantile_95(fit, slopes)
        each = measure.interval(*(part.to(self.rho_) for part in parts))
        return Interval(each.estimate[0], each.se, each.lower.amin(0), each.upper.amax(0))

    @_predicting
    def effect_over_time(self, times: Array, *, effect_of: str | None = None) -> "pd.DataFrame":
        """The time ratio for one unit of a column of ``z``, as a DataFrame by group and time.

        The ratio at a time t is t divided by the time at which subjects at the reference value of ``z`` reach
        the same survival. It applies to those who are not cured, at the mean of ``x``. The columns are
        ``estimate`` and the 95% limits ``lower`` and ``upper``, which ``published()`` lacks. More than a
        tenth beyond the follow-up they are 0 and infinity.

        Args:
            times: The times at which to give it.
            effect_of: The name of a column of ``z``. By default it is the only one, or the first whose effect
                changes with time.
        """
        names, changing = self._fit.names["z"], time_ratios(self._fit).changing
        if effect_of is None and (changing or len(names) == 1):
            effect_of = names[changing[0] if changing else 0]
        table = time_ratio_table(self._fit, names.index(one_of("effect_of", effect_of, names)), times)
        times = table.index.get_level_values("time")
        self._warn_beyond_follow_up("The last time", times.max())
        table.loc[(times > FAR * self._follow_up) & table["lower"].notna(), ["lower", "upper"]] = 0, math.inf
        return table

    def _predicted(self, figure: Figure, inputs: Inputs) -> Tensor:
        found = predictive(self._fit, *inputs[:3])
        values = figure(found, inputs[3])
        self._say_if_extrapolated(figure, found, inputs, values.isfinite())
        return values

    def _with_limits(self, figure: Figure, inputs: Inputs) -> Interval:
        found = with_limits(self._fit, self._follow_up, figure, *inputs)
        return Interval(*(part.to(self.rho_) for part in found))

    def _say_if_extrapolated(
        self, figure: Figure, found: Predictive, inputs: Inputs, finite: Tensor | None = None
    ) -> None:
        if is_eager() and (said := caution(self._fit, self._follow_up, figure, found, inputs, finite)):
            warnings.warn(said, RISAWarning, stacklevel=5)

    def _log_joint(
        self, z: Array, x: Array | None, w: Array | None, strata: Array | None, **outcome: Array | None
    ) -> Tensor:
        found = self._predictive(z, x, w, strata, **outcome)
        first = self._fit.inputs.first_time
        event, given = check_outcome(outcome["event"], outcome["time"], allow_zero=first is not None)
        event, given = event.to(found.location.device), given.to(found.location)
        check_aligned({"z": found.location, "time": given})
        time = given if first is None else positive_times(event, given, first)
        entry, lower = check_window(event, time, outcome["entry"], outcome["lower"])
        if first is not None:
            lower = torch.where(event & (given == 0), 0.0, time if lower is None else lower)
        return replace(found, paces=None).log_joint(event, time, lower, entry)
