import copy

import numpy as np
import pandas as pd
import pytest
import torch

from risa_torch.errors import InputError, NotFittedError, RISAWarning
from risa_torch.model import prediction
from risa_torch.tables import RISAFitter
from tests.tables.trial import CANDIDATES, fit, modified_trial, validated

NEW = pd.DataFrame({"age": [45, 75], "smoker": 0, "noise": 0.0}, index=["young", "old"])
PLAIN = {"n_groups": 1, "errors": "normal"}


def test_effects_are_the_differences_of_the_two_arms_predictions():
    fitter = validated()
    effects, arms = fitter.predict_effect(NEW, horizon=1.5), [NEW.assign(arm=a) for a in ("control", "drug")]
    survival = [fitter.predict_survival_function(arm, [1.5]).iloc[0] for arm in arms]
    means = [fitter.predict_expectation(arm, horizon=1.5) for arm in arms]
    np.testing.assert_allclose(effects["survival_difference"], survival[1] - survival[0])
    np.testing.assert_allclose(effects["rmst_difference"], means[1] - means[0])
    assert (effects["time_ratio_lower"] < [1, 4]).all() and (effects["time_ratio_upper"] > [1, 4]).all()
    reverse = fitter.predict_effect(NEW.assign(ARM=None), contrast=("drug", "control"))
    assert list(reverse) == ["time_ratio", "time_ratio_lower", "time_ratio_upper"]
    np.testing.assert_allclose(1 / reverse["time_ratio_lower"], effects["time_ratio_upper"])


def test_a_loaded_fitter_predicts_and_tests_but_cannot_validate(tmp_path, capsys):
    validated().save(tmp_path / "model")
    loaded = RISAFitter.load(tmp_path / "model")
    pd.testing.assert_frame_equal(*(f.predict_effect(NEW, horizon=1) for f in (loaded, validated())))
    assert loaded.test_modifiers().table.index[0] == "age"
    loaded.print_summary()
    assert "Since arm was randomised" in capsys.readouterr().out
    with pytest.raises(NotFittedError, match="Fit it again"):
        loaded.validate()


def test_two_doses_are_the_default_contrast_even_after_loading(tmp_path):
    frame = modified_trial().assign(dose=lambda f: np.where(f["arm"] == "drug", 50, 20))
    fit(frame, PLAIN, varying="dose", common="age", membership=None).save(tmp_path / "model")
    loaded = RISAFitter.load(tmp_path / "model")
    np.testing.assert_allclose(
        loaded.predict_effect(NEW)["time_ratio"], np.exp(30 * loaded.model_.rho_.item())
    )
    for call in (loaded.test_modifiers, loaded.validate):
        with pytest.raises(InputError, match="membership formula"):
            call()


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        ({"varying": "noise"}, {}, "Name the two to compare"),
        ({"varying": "noise"}, {"contrast": (0, "much")}, "must be a number"),
        ({}, {"contrast": ("control", "pill")}, "must be one of"),
        ({}, {"contrast": "drug"}, "Name two values"),
        ({}, {"effect_of": "age"}, "varying covariate"),
        ({}, {"horizon": -1}, "horizon"),
        ({"common": "age + arm:smoker"}, {}, "in the common formula too"),
        ({"varying": "1"}, {}, "no effect to predict"),
    ],
)
def test_an_effect_that_is_not_defined_is_refused(formulas, options, message):
    fitter = fit(modified_trial(), PLAIN, **CANDIDATES | {"membership": None} | formulas)
    with pytest.raises(InputError, match=message):
        fitter.predict_effect(NEW, **options)


def test_an_undetermined_effect_has_no_estimate(monkeypatch):
    fitter = validated()
    monkeypatch.setattr(prediction, "standard_error", lambda *_: torch.tensor([0.1, torch.inf]).double())
    with pytest.warns(RISAWarning, match="For 1 subjects"):
        effects = fitter.predict_effect(NEW, horizon=2)
    np.testing.assert_array_equal(effects.loc["old"], [np.nan, 0, np.inf, np.nan, -1, 1, np.nan, -2, 2])
    assert effects.loc["young"].notna().all()


def test_curves_leave_a_third_arm_out_and_a_new_fit_forgets_its_validation():
    fitter = copy.deepcopy(validated())
    assert fitter.validation_.model_free and fitter.validation_.p_value < 0.001
    frame = modified_trial().assign(arm=lambda f: f["arm"].mask(f.index % 3 == 0, "other"))
    fitter._unfitted.max_groups = 1
    fitter.fit(frame, "months", "died", **CANDIDATES, randomised=True)
    assert fitter.validation_ is None
    found = fitter.validate(effect_of="arm", folds=2)
    assert found.effect_of == "arm[T.drug]" and found.model_free
    used = (found.assigned.numpy() >= 0) & (frame["arm"] != "other")
    assert sum(arm.n_subjects for arm in found.arms) == used.sum()


def test_the_summary_states_no_ratio_for_a_dose_that_a_covariate_sets(capsys):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"weight": rng.normal(75, 12, 300), "t": rng.exponential(size=300)})
    frame["dose"] = 50 + 25 * np.digitize(frame.weight, [68, 84])
    RISAFitter(n_groups=1, errors="weibull").fit(frame, "t", varying="dose", common="weight").print_summary()
    text = " ".join(capsys.readouterr().out.split())
    assert "dose is all but a function of weight" in text and "multiplies the" not in text
