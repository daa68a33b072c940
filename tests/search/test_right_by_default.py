"""Findings that must not depend on codes, on the baseline's shape or on one wrong cell."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.real.sources import load
from experiments.trust.baselines import FALLING, falling_hazard, two_phases
from experiments.trust.features import STUDIES, Study
from risa_torch import InputError, RISAFitter, RISAMixtureLoss, RISAModel, RISAWarning
from risa_torch.datasets import example

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")


def responders(dose, rng):
    """A hidden 40% have their time multiplied by exp(2 · dose)."""
    n = len(dose)
    time, end = (
        10 * np.exp(2 * dose * (rng.random(n) < 0.4) + 0.5 * rng.normal(size=n)),
        rng.uniform(50, 300, n),
    )
    return rng.normal(size=(n, 1)), time <= end, np.minimum(time, end)


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    arm = 1.0 * (rng.random(600) < 0.5)
    rest = responders(arm, rng)
    return arm, rest, RISAModel().fit(arm, *rest)


@settings(max_examples=4)
@given(st.integers(-100, 100), st.integers(1, 100))
def test_two_arms_give_one_finding_under_any_two_codes(trial, low, gap):
    arm, rest, usual = trial
    model = RISAModel().fit(z := low + gap * arm, *rest)
    assert model.n_groups_ == usual.n_groups_ == 2 and model.origin_.tolist() == [low]
    for ours, theirs in [
        (model.rho_ * gap, usual.rho_),
        (model.rho_se_ * gap, usual.rho_se_),
        (model.informative_, usual.informative_),
        (model.predict_survival(z, rest[0], [10, 50]), usual.predict_survival(arm, rest[0], [10, 50])),
    ]:
        torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-5)


def test_the_origin_is_kept_in_a_file_and_in_the_loss(trial, tmp_path):
    arm, (x, event, time), usual = trial
    RISAModel().fit(arm + 1, x, event, time).save(tmp_path / "model")
    model = RISAModel.load(tmp_path / "model")
    expected = usual.log_likelihood(arm, x, event, time)
    torch.testing.assert_close(model.log_likelihood(arm + 1, x, event, time), expected, rtol=1e-4, atol=1e-4)
    loss = RISAMixtureLoss(model.rho_, errors=model.errors_)
    loss.load_state_dict(RISAMixtureLoss.from_model(model).state_dict())
    common = model.intercept_ + torch.from_numpy(x) @ model.beta_
    assert loss(arm + 1, common, event, time).item() == pytest.approx(-expected.mean().item(), abs=1e-3)


@pytest.mark.parametrize("origin", [0, 50])
def test_groups_coincide_at_the_lowest_dose_or_at_none_as_the_data_say(origin):
    rng = np.random.default_rng(1)
    dose = rng.choice([50.0, 75, 100], 2000)
    model = RISAModel().fit(dose, *responders((dose - origin) / (100 - origin), rng))
    assert model.origin_.tolist() == [origin]
    assert (model.rho_[:, 0] * (100 - origin)).tolist() == pytest.approx([0, 2], abs=0.2)


def test_a_wide_group_beside_a_narrow_one_is_not_cut_into_several():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        u, narrow, noise = rng.uniform(1, 3, 200), rng.random(200) < 0.4, rng.standard_t(4, 200)
        log_time = np.where(narrow, u + 0.005 * noise, 2 + 0.05 * noise)
        model = RISAModel().fit(np.column_stack([np.ones(200), u]), None, np.ones(200), np.exp(log_time))
        assert model.n_groups_ == 2 and model.group_sigma_.max() > 5 * model.group_sigma_.min()


def test_a_covariate_that_predicts_early_death_alone_is_no_modifier_of_a_placebo():
    trials = [two_phases(np.random.default_rng(seed), n=2000) for seed in range(3)]
    models = [RISAModel().fit(*trial, w=trial[1]) for trial in trials]
    assert np.median([model.test_modifiers().p_value for model in models]) > 0.15
    assert all(model.n_groups_ == 1 for model in models)


def test_a_chance_rejection_does_not_turn_early_deaths_into_groups_in_the_effect(monkeypatch):
    monkeypatch.setattr("risa_torch.inference.modifiers.LEVEL", 1.0)
    trials = [two_phases(np.random.default_rng(seed), n=2000) for seed in range(2)]
    assert all(RISAModel().fit(*trial, w=trial[1][:, :1]).n_groups_ == 1 for trial in trials)


def test_a_placebo_stays_a_placebo_whatever_the_baseline_and_the_covariates_do():
    p_values = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x, starts = rng.normal(size=(800, 3)), np.array([0, *np.sort(rng.lognormal(0, 1.5, 2))])
        features = np.column_stack([x, np.abs(x[:, 0]), x[:, 1] * x[:, 2], np.ones(800)])
        rates = np.exp(features @ (rng.normal(size=(6, 3)) * (rng.random((6, 3)) < 0.5)) - 1.5)  # by period
        waits = starts + rng.exponential(size=(800, 3)) / rates
        time, end = np.where(waits < [*starts[1:], np.inf], waits, np.inf).min(1), rng.uniform(5, 30, 800)
        model = RISAModel().fit(rng.random(800) < 0.5, x, time <= end, np.minimum(time, end), w=x)
        assert model.n_groups_ == 1
        p_values.append(model.test_modifiers().p_value)
    assert np.sum(np.array(p_values) <= 0.05) <= 1 and 0.3 < np.mean(p_values) < 0.75


def test_a_cured_share_has_a_term_for_the_treatment_even_if_the_criterion_would_drop_it():
    rng = np.random.default_rng(2)
    arm = 1.0 * (rng.random(600) < 0.5)
    time = np.where(rng.random(600) < 0.35 + 0.02 * arm, np.inf, rng.weibull(1.5, 600))
    model = RISAModel().fit(arm, None, time <= 5, np.minimum(time, 5))
    assert model.summary.loc[("cure", "z0"), "p"] > 0.02
    at_the_end = model.predict_survival([0, 1], None, [5])[:, 0]
    assert at_the_end.tolist() == pytest.approx([np.isinf(time[arm == a]).mean() for a in (0, 1)], abs=0.003)


@pytest.mark.parametrize("seed", [3, 17, 24])
def test_the_cured_are_no_group_even_where_the_curve_has_hardly_levelled_off(seed):
    study = STUDIES["shapes", "30% cured, subgroup intercepts"]
    model = RISAModel().fit(**study.sample(np.random.default_rng(seed)))
    assert model.n_groups_ == 1 and abs(model.cured_ - study.cured) < 0.06


def test_a_hazard_that_falls_with_time_is_not_taken_for_cure():
    trials = [falling_hazard(shape, "time", np.random.default_rng(3), 600) for shape in FALLING]
    assert not any(RISAModel().fit(*trial).cured_ > 0 for trial in trials)


@pytest.mark.parametrize("spacing", [6, 12])
def test_events_found_at_visits_give_the_effect_that_their_intervals_give(spacing):
    data = Study(rho=(0.5,), z="binary", visits=spacing, intervals=True).sample(np.random.default_rng(0))
    known, guessed = (RISAModel(n_groups=1).fit(**data | lower) for lower in ({}, {"lower": None}))
    assert "visits" in guessed.diagnostics_.warnings
    assert abs(guessed.rho_ - known.rho_) < 0.3 * known.rho_se_ and abs(guessed.intercept_ - 3) < 0.06


def ages(value, rows):
    """The older are treated less and die sooner. The treatment does nothing."""
    rng = np.random.default_rng(5)
    age = rng.normal(60, 10, 1000).round()
    arm, time = (
        1.0 * (rng.logistic(size=1000) > (age - 60) / 10),
        np.exp(3 - 0.05 * age + rng.normal(size=1000)),
    )
    age[rows] = value
    return pd.DataFrame({"arm": arm, "age": age, "event": time < 4, "time": np.minimum(time, 4)})


@pytest.mark.parametrize(
    ("value", "rows"), [(9999, [17]), (1e6, [17]), (-999, [17, 30]), (999, range(17, 47))]
)
def test_a_wild_covariate_is_unknown_and_its_row_is_named(value, rows, tmp_path):
    frame = ages(value, rows)
    with pytest.warns(RISAWarning, match="age is .* in rows? 17.*far beyond"):
        model = RISAModel().fit(*(frame[name] for name in frame), names={"x": ["age"]})
    assert abs(model.rho_) < 2.5 * model.rho_se_ < 0.2 and model.beta_.item() == pytest.approx(
        -0.05, abs=0.01
    )
    model.save(tmp_path / "model")
    unknown, usual = RISAModel.load(tmp_path / "model").predict_median([0, 0], [value, 60]).tolist()
    assert unknown == pytest.approx(usual, rel=0.06)


def test_a_tables_wild_value_is_named_by_its_index_but_not_stored_and_one_in_z_is_refused(tmp_path):
    frame = ages(9999, [17]).rename(index=lambda row: f"P{row}")
    with pytest.warns(RISAWarning, match="age is 9999 in row P17"):
        RISAFitter().fit(frame, "time", "event", varying="arm", common="age").save(tmp_path / "model")
    assert b"P17" not in (tmp_path / "model").read_bytes()
    with pytest.raises(InputError, match=r"age is 9999 in row P17.*Correct the value"):
        RISAFitter().fit(frame, "time", "event", varying="age")


@pytest.mark.parametrize("name", ["gbsg2", "rotterdam", "leuksurv", "flchain", "mgus2", "veteran"])
def test_skewed_real_covariates_are_not_wild(name):
    table = load(name)
    model = RISAModel(n_groups=1).fit(table.x.iloc[:, 0], table.x.iloc[:, 1:], table.event, table.time)
    assert "wild_values" not in model.diagnostics_.warnings


def test_a_named_familys_warning_names_the_confounded_column_and_no_harmless_term():
    """The square predicts the outcome more strongly than the product does, but not the treatment."""
    rng = np.random.default_rng(0)
    x, coin = rng.normal(size=(3000, 3)), rng.integers(2, size=3000)
    treated = rng.logistic(size=3000) < x[:, 1] * x[:, 2]
    time = np.exp(x[:, 0] ** 2 - 0.5 * x[:, 1] * x[:, 2] + 0.5 * rng.normal(size=3000))
    inputs, names = (np.column_stack([coin, treated]), x, np.ones(3000), time), {"z": ["coin", "treated"]}
    with pytest.warns(
        RISAWarning, match="both treated and the outcome, such as the interaction of x1 and x2, so"
    ):
        RISAModel(n_groups=1, errors="normal").fit(*inputs, names=names)


@pytest.mark.parametrize("seed", [3, 6])
def test_a_tenth_of_gross_outliers_make_no_group(seed):
    z, x, event, time = example(1, n=300).sample(seed).inputs
    model = RISAModel().fit(z, x, event, torch.cat([time[:30] * 1e-4, time[30:]]))
    assert model.rho_[:, 0].tolist() == pytest.approx([-4, 0, 4], abs=0.4)
