"""What the words and figures claim, on data whose truth is known."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from matplotlib.figure import Figure

from risa_torch.cli import main
from risa_torch.coding.outcome import Outcome
from risa_torch.errors import RISAWarning
from risa_torch.report import curves, plot_effects, plot_fit
from risa_torch.report.words.ratios import effects
from risa_torch.tables import RISAFitter

RNG = np.random.default_rng(0)
TREATED, HIDDEN, NOISE = RNG.integers(0, 2, 500), RNG.random(500) < 0.4, RNG.normal(size=500)


def fit(log_time, varying, **settings):
    frame = pd.DataFrame(
        {"t": np.exp(log_time.clip(max=5)), "e": log_time < 5, "arm": np.take(["a", "b"], TREATED)}
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RISAWarning)
        return RISAFitter(**{"max_groups": 2} | settings).fit(
            frame, "t", "e", varying=varying, cutoff=np.exp(5)
        )


@pytest.fixture
def words(capsys):
    def printed(fitter):
        fitter.print_summary(coefficients=True)
        return " ".join(capsys.readouterr().out.split())

    return printed


def test_one_group_says_what_it_rules_out_and_among_whom(words):
    fitter = fit(0.5 * TREATED + 0.5 * NOISE, "arm")
    text = words(fitter)
    assert "One group: no evidence of hidden subgroups in the effect of arm." in text
    assert f"by a factor of up to {fitter.model_.effect_bound_.item():.2f} in their time ratios" in text
    assert f"only among the {TREATED.sum()} subjects with arm = b" in text and '"1 + arm"' in text


@pytest.mark.parametrize("case", ["coarse", "bounded"])
def test_no_search_is_not_called_no_evidence(words, case):
    fitter = (
        fit(np.log(1 + (NOISE > 0) + HIDDEN), "arm") if case == "coarse" else fit(NOISE, "arm", max_groups=1)
    )
    text = words(fitter)
    assert "were not looked for" in text and "no evidence" not in text


def test_a_shared_effect_is_stated_once_and_each_spread_is_given(words):
    fitter = fit(2 * HIDDEN + 0.5 * TREATED + np.where(HIDDEN, 0.5, 0.2) * NOISE, "1 + arm")
    text = words(fitter)
    assert "The data point to 2 kinds of subject but one effect of arm." in text
    assert text.count("arm = b multiplies") == 1 and "[T." not in text
    assert f"{fitter.model_.group_sigma_[1]:.3f} in group 1" in text
    labels = [label.get_text() for label in plot_effects(fitter, Figure().subplots()).get_yticklabels()]
    assert labels == ["baseline, group 1 / group 0", "arm = b"]


def test_groups_that_the_formula_cannot_show_are_pointed_to(words):
    text = words(fit(2 * HIDDEN + 0.5 * TREATED + 0.3 * NOISE, "arm"))
    assert 'To look for them, use the varying formula "1 + arm"' in text


def test_an_effect_beyond_follow_up_shows_no_number(words):
    fitter = fit(9 * HIDDEN * TREATED + 0.4 * NOISE, "arm", n_groups=2, errors="normal")
    text, ax = words(fitter), plot_effects(fitter, Figure().subplots())
    assert "arm = b on the time to the event cannot be determined" in text
    assert "group 1 arm = b common" in text
    assert [note.get_text() for note in ax.texts] == ["cannot be determined"]
    assert sum(line.get_marker() == "o" for line in ax.lines) == 1


def test_a_cure_of_the_treated_is_named_and_survives_infinite_medians(words, tmp_path, capsys):
    fitter = fit(9 * ~HIDDEN * TREATED + 0.4 * NOISE, "arm")
    fitter.save(tmp_path / "model")
    text = words(RISAFitter.load(tmp_path / "model"))
    assert "One group, with a cured share that depends on arm." in text
    assert f"About {(~HIDDEN * TREATED).mean():.0%} of subjects (95% interval" in text
    assert "rises with arm = b, by an odds ratio that cannot be determined" in text
    assert fitter.score(fitter.data_, "concordance_index") > 0.6

    fitter.data_.to_csv(tmp_path / "new.csv")
    assert main(["predict", str(tmp_path / "model"), str(tmp_path / "new.csv"), "--json"]) == 0
    printed = capsys.readouterr()
    assert [row["median_time"] is None for row in json.loads(printed.out)["predictions"]] == list(
        TREATED == 1
    )
    assert "median time is infinite" in printed.err


def test_a_true_model_is_drawn_on_its_data_despite_late_entry():
    rng = np.random.default_rng(1)
    dose, entry = rng.normal(size=9000), rng.uniform(0, 3, 9000) * (rng.random(9000) < 0.7)
    frame = pd.DataFrame({"t": np.exp(dose + 0.5 * rng.normal(size=9000)), "dose": dose, "entry": entry})
    fitter = RISAFitter(n_groups=1, errors="normal")
    fitter.fit(frame.query("t > entry"), "t", varying="dose", entry_col="entry")
    lines = plot_fit(fitter, Figure().subplots()).lines[:-1]
    assert len(lines) == 6
    for observed, fitted in zip(lines[::2], lines[1::2], strict=True):
        gaps = np.interp(fitted.get_xdata(), *observed.get_data()) - fitted.get_ydata()
        assert np.abs(gaps).max() < 0.06


@pytest.mark.filterwarnings("ignore:It looks like your weights")
def test_curves_allow_for_entry_weights_and_intervals():
    rng = np.random.default_rng(2)
    time, entry = rng.exponential(size=20_000), rng.choice([0, 0.5], 20_000)
    time, entry = time[time > entry], entry[time > entry]
    weights, event = rng.random(len(time)), time < 2
    expected = KaplanMeierFitter().fit(time.clip(max=2), event, entry=entry, weights=weights)
    curve = curves.kaplan_meier(Outcome(event, time.clip(max=2), entry), weights)
    np.testing.assert_allclose(curve, expected.predict(curve.index), atol=1e-9)

    gap = rng.uniform(0.2, 0.8, len(time))
    lower = entry + (time - entry) // gap * gap
    curve = curves.survival_curve(Outcome(np.ones_like(event), lower + gap, entry, lower), weights)
    # Hardly anyone has a first visit just after 0.2, so the curve is known only later.
    assert np.abs(curve - np.exp(-curve.index))[curve.index > 0.3].max() < 0.04


def test_an_early_event_among_few_entered_does_not_end_the_curve():
    seen = Outcome(np.ones(101, bool), np.append(1.0, np.arange(3.0, 103)), np.append(0.0, np.full(100, 2.0)))
    assert curves.survival_curve(seen, np.ones(101))[52.0] == pytest.approx(0.5)


def three_arms(seed=0, n=900):
    rng = np.random.default_rng(seed)
    arm, smoker = rng.choice(["High", "Low", "Placebo"], n), rng.integers(2, size=n)
    time = np.exp(0.5 * (arm == "High") - 0.3 * smoker + rng.normal(size=n))
    return pd.DataFrame({"arm": arm, "smoker": smoker, "dose": 1 + smoker, "time": time})


def test_a_reference_level_is_named_with_the_way_to_make_placebo_the_reference(words):
    text = words(RISAFitter().fit(three_arms(), "time", varying="arm"))
    assert "arm = Placebo, against High, multiplies" in text and "name it with control=" in text
    text = words(RISAFitter().fit(three_arms(), "time", varying="arm", control="placebo"))
    assert "arm = High, against Placebo, multiplies" in text and "control=" not in text


@pytest.mark.parametrize(("column", "words"), [("smoker", "1, against 0,"), ("dose", "2, against 1,")])
def test_a_column_of_two_numbers_is_not_said_to_have_units(column, words):
    fitter = RISAFitter().fit(three_arms(), "time", varying=column)
    assert f"{column} = {words} multiplies" in effects(fitter._findings())[0]


def test_intervals_that_all_overlap_determine_nothing():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"a": np.arange(40) % 2, "low": rng.uniform(1, 4, 40), "high": rng.uniform(6, 9, 40)}
    )
    with pytest.warns(RISAWarning, match="all the intervals overlap"):
        fitter = RISAFitter().fit_interval_censoring(frame, "low", "high", varying="a")
    assert "cannot be determined" in effects(fitter._findings())[0]
    assert fitter.model_.effect_bound_ is None and fitter.model_.rho_se_.isinf().all()
