"""What a fitted model does with its data after the fit: tests, average effects, modifiers and validation."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from risa_torch.data.checks import number_above, one_of, whole_number
from risa_torch.data.study import per_subject
from risa_torch.data.survival import Array, SurvivalData, as_tensor, refuse_rows
from risa_torch.effects.arms import Comparison
from risa_torch.effects.overlap import Allocation, Overlap
from risa_torch.effects.subgroups import subgroups
from risa_torch.errors import InputError, NotFittedError, RISAWarning
from risa_torch.fusion.admm import Tick
from risa_torch.inference.homogeneity import HomogeneityTest, bootstrap_homogeneity
from risa_torch.inference.modifiers import ModifierTest, scanned
from risa_torch.model import profiles
from risa_torch.model.attributes import Attributes
from risa_torch.model.average import AverageEffect, average_effect
from risa_torch.model.exposure import exposure
from risa_torch.model.fit_histories import HISTORIES
from risa_torch.model.hazard_ratio import HazardRatio, hazard_ratio
from risa_torch.model.settings import Settings
from risa_torch.model.validation import Validation, for_given_rows, validated
from risa_torch.ops import threads
from risa_torch.search.planning import one_group
from risa_torch.search.sampling import without_repeats


class Analyses(Attributes):
    """``effect_of`` names a column of z. By default it is the first that is not constant."""

    progress: bool
    _data: SurvivalData | None  # the inputs, kept for these and never saved
    _histories: SurvivalData | None  # if subjects kept several rows. ``_data`` then ends at their first event
    _settings: Settings  # as they were at the fit

    def test_homogeneity(self, n_bootstrap: int = 199) -> HomogeneityTest:
        """Test that the effect of ``z`` is the same for all subjects, by a parametric bootstrap.

        Returns a ``HomogeneityTest``. It needs the fitted data, which a loaded model lacks.
        """
        count = whole_number("n_bootstrap", n_bootstrap, 1)
        self._refuse_histories("test_homogeneity")
        data = self._with_events("the test")
        with self._solving("Bootstrap", count) as tick:
            return bootstrap_homogeneity(*one_group(without_repeats(data)[0], self._settings), count, tick)

    def test_modifiers(self) -> ModifierTest:
        """Test that no column of ``w`` changes the effect of ``z``.

        Returns a ``ModifierTest``. A loaded model has it if its ``gate`` was sparse, unless ``n_groups`` or
        ``max_groups`` was 1.
        """
        if self._fit.modifier_test is not None:
            return self._fit.modifier_test
        data = without_repeats(self._with_w("test_modifiers"))[0]
        with self._solving("Testing", None):
            return scanned(data, self._settings).test

    def effect_curve(
        self, covariate: str | None = None, *, effect_of: str | None = None
    ) -> profiles.EffectCurve:
        """The log time ratio against one column of ``w``, as an ``EffectCurve``. It needs the fitted data.

        Args:
            covariate: The name of that column. By default it is the strongest modifier.
            effect_of: The name of a column of ``z``. By default it is the first that is not constant.
        """
        data = without_repeats(self._with_w("effect_curve"))[0]
        column, names = exposure(data, effect_of), data.names["w"]
        name = self.test_modifiers().modifiers[0].covariate if covariate is None else covariate
        with self._solving("Fitting", None):
            return profiles.effect_curve(
                data, column, names.index(one_of("covariate", name, names)), self._settings
            )

    def membership_rule(self, *, effect_of: str | None = None) -> profiles.Rule | None:
        """One or two thresholds on ``w`` that describe who gains most, as a ``Rule``; None if none was found.

        ``effect_of`` is as in ``effect_curve``. It needs the fitted data.
        """
        data = without_repeats(self._with_w("membership_rule"))[0]
        with self._solving("Fitting", None):
            return profiles.membership_rule(data, exposure(data, effect_of), self._fit)

    def average_effect(
        self,
        horizon: float | None = None,
        *,
        by: Any = None,
        effect_of: str | None = None,
        propensity: Array | None = None,
        randomised: bool = False,
    ) -> AverageEffect:
        """The treatment's average effect on survival and on restricted mean survival time.

        Returns an ``AverageEffect``. The estimate is doubly robust, adjusts for ``x``, ``w`` and the rest of
        ``z``, and does not use the fitted model. Where that is not possible it comes from the model, with a
        warning. It is among the subjects who could have been in either arm, and is undetermined if the arms
        do not overlap. After a fit with competing events the effect on the cumulative incidence is added,
        and the other two are cause-specific. It needs the fitted data, which a loaded model lacks.

        Where subjects have several rows, it is for the first event, with the covariates at the start, and a
        gap censors. A treatment that changes is refused.

        Args:
            horizon: The time at which the arms are compared. By default it is the last time, to two digits,
                at which each arm still has a tenth of its subjects and at least ten.
            by: A baseline covariate whose levels each get an effect: the name of a column of the fit, or a
                value for each subject. For several, pass a list of names, a dict or a DataFrame. A number
                with more than ten values is cut into thirds, and missing values form a level.
            effect_of: The name of the treatment's column of ``z``. By default it is the first that is not
                constant. The effect is from its lower value to its higher, and the subjects of any further
                arm are left out.
            propensity: The chance of the higher value rather than the lower, if it is known: one number, or
                one for each subject. With delayed entry it is the chance among those who entered.
            randomised: Whether the treatment was randomised. The propensity is still estimated, since
                allocation may differ by stratum. But a covariate then needs more evidence to enter it (about
                p = 0.001), so that chance imbalances do not.
        """
        found = self._average_effect(horizon, by, effect_of, propensity, randomised)
        _warn(found.warnings)
        return found

    def _average_effect(
        self,
        horizon: float | None,
        by: Any,
        effect_of: str | None,
        propensity: Array | None,
        randomised: bool,
    ) -> AverageEffect:
        """With its warnings in the result alone."""
        data = self._fitted_data("an average effect")
        with self._solving("Averaging", None, unit="steps") as tick:
            comparison = self._comparison(effect_of)
            known = _known_propensity(propensity, data, comparison)
            levels, until = subgroups(by, data, comparison.rows), _horizon(horizon, comparison)
            study = Allocation(comparison, known, _flag(randomised), self._settings.generator, tick)
            return average_effect(study, until, levels, self._fit, self._settings)

    def hazard_ratio(self, by: Any = None, *, effect_of: str | None = None) -> HazardRatio:
        """The treatment's hazard ratio by Cox regression, with Efron's ties, as a ``HazardRatio``.

        It is adjusted for ``x`` and the rest of ``z``, within any strata, and does not use the fitted model.
        Under competing events it is cause-specific. Under case weights or clusters the limits and tests are
        robust, and with fewer than 50 clusters the limits use Student's t. ``by`` and ``effect_of`` are as in
        ``average_effect``. It needs the fitted data, with no event known only to an interval.

        Where subjects have several rows, the covariates change with them. For recurrent events it is Andersen
        and Gill's rate ratio, with robust limits by subject.
        """
        return self._hazard_ratio(by, effect_of, adjusted=True)

    def _hazard_ratio(self, by: Any, effect_of: str | None, *, adjusted: bool) -> HazardRatio:
        data = self._fitted_data("a hazard ratio")
        with self._solving(None, None):
            if (rows := self._histories) is None:
                comparison = self._comparison(effect_of)
                levels = subgroups(by, data, comparison.rows)
            else:
                if rows.cluster is None and (self._fit.inputs.recurs or rows.case_weights is not None):
                    rows = replace(rows, cluster=rows.subject)
                comparison = Comparison.of(rows, exposure(rows, effect_of))
                assert comparison.data.subject is not None
                levels = subgroups(by, data, comparison.data.subject)
            return hazard_ratio(comparison if adjusted else comparison.unadjusted(), levels)

    def _comparison(self, effect_of: str | None) -> Comparison:
        data = self._fitted_data("an average effect")
        column = exposure(self._histories or data, effect_of)
        if (name := data.names["z"][column]) in (self._fit.inputs.changing_columns or ()):
            [ratio] = self.hazard_ratio(effect_of=name).ratios
            raise InputError(
                f"{name} changes during follow-up, so there are no arms to compare from the start, and it "
                f"has no average effect. Use hazard_ratio, which is {ratio.estimate:.3g} (95% interval "
                f"{ratio.lower:.3g} to {ratio.upper:.3g})."
            )
        if not data.event.any():
            raise InputError("Every event follows a gap, so there is no average effect. Use hazard_ratio.")
        return Comparison.of(data, column)

    def _refuse_histories(self, name: str) -> None:
        if self._fit.inputs.changing_columns is not None:
            raise InputError(f"{name} does not support {HISTORIES}. Fit one row for each subject.")

    def _is_separated(self, effect_of: str) -> bool:
        with self._solving(None, None):
            study = Allocation(self._comparison(effect_of), None, False, self._settings.generator)
            return not Overlap.of(study).kept.any()

    def validate(
        self,
        *,
        horizon: float | None = None,
        randomised: bool = False,
        folds: int = 5,
        effect_of: str | None = None,
        propensity: Array | None = None,
    ) -> Validation:
        """Check the search for modifiers on held-out subjects, and return a ``Validation``.

        Subjects are put in two groups, of higher and lower predicted effect, by models that never saw their
        outcomes. The effect in each group is then estimated as in ``average_effect``, whose other arguments
        this shares. Many random splits into ``folds`` are pooled.
        """
        count, given = whole_number("folds", folds, 2), self._with_w("validate")
        with self._solving("Validating", None, unit="steps") as tick:
            column, (data, place) = exposure(given, effect_of), without_repeats(given)
            place = torch.arange(len(data.time), device=data.time.device) if place is None else place
            comparison, whole = Comparison.of(data, column), Comparison.of(given, column)
            if (known := _known_propensity(propensity, given, whole)) is not None:
                known = torch.zeros_like(data.time).index_put((place[whole.rows],), known)[comparison.rows]
            study = Allocation(comparison, known, _flag(randomised), self._settings.generator, tick)
            horizons = _horizon(horizon, whole), whole.default_horizon()
            found, comparison = validated(study, *horizons, count, self._fit, self._settings)
        _warn(found.warnings)
        found = for_given_rows(found, comparison, place, whole)
        return replace(
            found, assigned=given.by_row(found.assigned), share_higher=given.by_row(found.share_higher)
        )

    def _fitted_data(self, purpose: str) -> SurvivalData:
        if self._fit and self._data is None:
            raise NotFittedError(
                f"A loaded model does not hold its data, which {purpose} needs. Fit it again."
            )
        assert self._data is not None
        return self._data

    def _with_w(self, purpose: str) -> SurvivalData:
        self._refuse_histories(purpose)
        if not self._fit.names["w"]:
            raise InputError(
                f"{purpose} needs candidate modifiers: fit with w=, under selection='likelihood'."
            )
        return self._with_events(purpose)

    def _with_events(self, purpose: str) -> SurvivalData:
        if (data := self._fitted_data(purpose)).has_open_effect:
            raise InputError(
                f"An arm has no events, so its effect cannot differ between subjects, which {purpose} looks "
                "for. Use average_effect, or leave that arm out."
            )
        return data

    @contextmanager
    def _solving(
        self, title: str | None, total: int | None, *, unit: str = "fits", one_thread: bool = True
    ) -> Iterator[Tick]:
        """Run the solvers without autograd, whatever mode the caller is in, and show their progress."""
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            torch.autocast("cpu", enabled=False),
            torch.autocast("cuda", enabled=False),
            threads.lent_to_kernels() if one_thread else nullcontext(),
        ):
            if not (self.progress and title):
                yield lambda count: None
                return
            from risa_torch.model.progress import progress_bar

            with progress_bar(title, total, unit) as tick:
                yield tick


def _warn(said: dict[str, str]) -> None:
    for message in said.values():
        warnings.warn(message, RISAWarning, stacklevel=3)


def _flag(randomised: object) -> bool:
    if randomised not in (True, False):
        raise InputError(f"randomised is {randomised!r}: pass True or False.")
    return bool(randomised)


def _horizon(given: float | None, comparison: Comparison) -> float:
    return comparison.default_horizon() if given is None else number_above("horizon", given, 0)


def _known_propensity(given: Array | None, data: SurvivalData, comparison: Comparison) -> Tensor | None:
    """For the subjects who are compared. Those of a further arm may have any value."""
    if given is None:
        return None
    if comparison.treated is None:
        raise InputError(
            f"{comparison.name} has more than two values, so it has no propensity. Leave that out."
        )
    if (values := as_tensor("propensity", given)).ndim == 0:
        if not 0 < values < 1:
            raise InputError(f"propensity is {float(values):g}: pass a chance between 0 and 1, such as 0.5.")
        values = values.expand(data.n_rows)
    values = per_subject("propensity", values, data.time[: data.n_rows])
    values = values if data.given_row is None else values[data.given_row]
    compared = torch.zeros_like(data.event).index_fill(0, comparison.rows, True)
    refuse_rows(
        compared & ~((values > 0) & (values < 1)),
        "propensity is not strictly between 0 and 1",
        "Give each subject's chance of the higher value of z, and drop those who could have had only one.",
    )
    return values[comparison.rows]
