"""What a fitted model does with its data after the fit: tests, descriptions of modifiers, validation."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import torch

from risa_torch.errors import InputError, NotFittedError
from risa_torch.inference.homogeneity import HomogeneityTest, bootstrap_homogeneity
from risa_torch.inference.modifiers import ModifierTest
from risa_torch.inputs.checks import number_above, one_of, whole_number
from risa_torch.inputs.data import SurvivalData
from risa_torch.model import profiles
from risa_torch.model.attributes import Attributes
from risa_torch.model.effects import Interval, Scale
from risa_torch.model.overall import mean_change
from risa_torch.model.validation import Validation, validated
from risa_torch.ops import threads
from risa_torch.search.sampling import without_repeats
from risa_torch.selection.exposure import assigned, exposure
from risa_torch.selection.membership import scanned
from risa_torch.selection.planning import one_group
from risa_torch.selection.result import Tick
from risa_torch.selection.settings import Settings


class Analyses(Attributes):
    """``effect_of`` names a column of z. By default it is the first that is not constant."""

    progress: bool
    _data: SurvivalData | None  # the inputs, kept for these and never saved
    _settings: Settings  # as they were at the fit

    def test_homogeneity(self, n_bootstrap: int = 199) -> HomogeneityTest:
        """Test that the effect of z is the same for all, by a bootstrap that keeps the censoring pattern."""
        count = whole_number("n_bootstrap", n_bootstrap, 1)
        data = self._fitted_data("the test")
        with self._solving("Bootstrap", count) as tick:
            return bootstrap_homogeneity(*one_group(without_repeats(data)[0], self._settings), count, tick)

    def test_modifiers(self) -> ModifierTest:
        """Test that no column of ``w`` changes the effect of z: ``.p_value``, and ``.table`` by column."""
        if self._fit.modifier_test is not None:
            return self._fit.modifier_test
        data = without_repeats(self._with_w("test_modifiers"))[0]
        with self._solving("Testing", None):
            return scanned(data, self._settings).test

    def effect_curve(
        self, covariate: str | None = None, *, effect_of: str | None = None
    ) -> profiles.EffectCurve:
        """The log time ratio against one column of ``w``, by default the leading modifier, with a band."""
        data = without_repeats(self._with_w("effect_curve"))[0]
        column, names = exposure(data, effect_of), data.names["w"]
        name = self.test_modifiers().modifiers[0].covariate if covariate is None else covariate
        with self._solving("Fitting", None):
            return profiles.effect_curve(
                data, column, names.index(one_of("covariate", name, names)), self._settings
            )

    def membership_rule(self, *, effect_of: str | None = None) -> profiles.Rule | None:
        """One or two thresholds that mark who gains most; None if no covariate was found to."""
        data = without_repeats(self._with_w("membership_rule"))[0]
        with self._solving("Fitting", None):
            return profiles.membership_rule(data, exposure(data, effect_of), self._fit)

    def validate(
        self,
        *,
        horizon: float | None = None,
        randomised: bool = False,
        folds: int = 5,
        effect_of: str | None = None,
    ) -> Validation:
        """Assign subjects by markers that never saw their outcomes, and estimate each group's effect.

        Args:
            horizon: of the survival and the restricted mean; by default one that every arm reaches.
            randomised: whether z was. Those two are then read from the arms' Kaplan–Meier curves,
                where there are such, and otherwise from a model that adjusts for x.
            folds: each is assigned by a marker of the earlier ones, so the first only trains.
        """
        count, given = whole_number("folds", folds, 2), self._with_w("validate")
        if randomised not in (True, False):
            raise InputError(f"randomised is {randomised!r}: pass True or False.")
        horizon = None if horizon is None else number_above("horizon", horizon, 0)
        (data, place), column = without_repeats(given), exposure(given, effect_of)
        with self._solving("Validating", count - 1) as tick:
            groups = assigned(data, column, count, self._settings, tick)
            found = validated(data, column, groups, horizon, bool(randomised), self._settings)
        return found if place is None else replace(found, assigned=groups[place])

    def _mean_change_in_survival(self, effect_of: str, horizon: float) -> Interval:
        data = self._fitted_data("an overall effect")
        with self._solving(None, None):
            return mean_change(data, exposure(data, effect_of), self._fit, Scale("survival", horizon))

    def _fitted_data(self, purpose: str) -> SurvivalData:
        if self._fit and self._data is None:
            raise NotFittedError(
                f"A loaded model does not hold its data, which {purpose} needs. Fit it again."
            )
        assert self._data is not None
        return self._data

    def _with_w(self, purpose: str) -> SurvivalData:
        if not self._fit.names["w"]:
            raise InputError(
                f"{purpose} needs candidate modifiers: fit with w=, under selection='likelihood'."
            )
        return self._fitted_data(purpose)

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
            from tqdm import tqdm

            with tqdm(desc=title, total=total, unit=f" {unit}", leave=False, miniters=0) as bar:
                yield bar.update
