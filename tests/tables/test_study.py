"""Delayed entry, intervals, weights and clusters, through the fitter."""

import json

import numpy as np
import pandas as pd
import pytest
from lifelines import WeibullAFTFitter
from lifelines.datasets import load_diabetes
from lifelines.utils import concordance_index

from risa_torch.cli import main
from risa_torch.coding.outcome import Outcome
from risa_torch.errors import InputError, RISAWarning
from risa_torch.report import render_report
from risa_torch.tables import RISAFitter
from risa_torch.tables.concordance import concordance

WEIBULL = {"n_groups": 1, "errors": "extreme_value"}
DESIGN = {"entry_col": "entered", "weights_col": "weight", "cluster_col": "family"}


def cohort(n=300):
    """Whole days. Subjects enter late, and are seen every 60 days from then on."""
    rng = np.random.default_rng(0)
    dose, entered = rng.normal(size=n), rng.integers(0, 80, n)
    time = np.exp(5.5 + 0.4 * dose) * rng.weibull(1.5, n)
    last = entered + 60 * np.minimum((time - entered) // 60, 7)
    died = time < last + 60
    columns = {"dose": dose, "entered": entered, "time": np.where(died, time, last), "died": died}
    columns |= {"last": last, "next": np.where(died, last + 60, np.inf), "weight": rng.integers(1, 4, n)}
    return pd.DataFrame(columns).assign(family=[f"f{i // 2}" for i in range(n)])[time > entered]


def by_visits(frame, *columns, **options):
    return RISAFitter(**WEIBULL).fit_interval_censoring(frame, *columns, varying="dose", **options)


def assert_agree(ours, theirs, frame, name):
    expected = theirs.params_["lambda_"][[name, "Intercept"]]
    np.testing.assert_allclose(ours.summary["coef"], expected, atol=1e-3)
    assert ours.score(frame) * theirs.weights.sum() == pytest.approx(theirs.log_likelihood_, abs=1e-3)


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
@pytest.mark.parametrize("names", [["entry_col"], ["weights_col"], ["entry_col", "weights_col"]])
def test_entry_and_weights_give_lifelines_fit_and_score(names):
    frame, design = cohort(), {name: DESIGN[name] for name in names}
    ours = RISAFitter(**WEIBULL).fit(frame, "time", "died", varying="dose", **design)
    theirs = WeibullAFTFitter().fit(
        frame[["time", "died", "dose", *design.values()]], "time", "died", **design
    )
    assert_agree(ours, theirs, frame, "dose")


@pytest.mark.filterwarnings("ignore:The event times cluster")
def test_intervals_give_lifelines_fit_and_its_event_column_marks_the_exact_times():
    frame = load_diabetes().assign(gender=lambda table: (table["gender"] == "male") * 1)
    frame["exact"] = frame["left"] == frame["right"]
    with pytest.warns(RISAWarning, match="as in lifelines"):
        ours = RISAFitter(**WEIBULL).fit_interval_censoring(frame, "left", "right", "exact", varying="gender")
    theirs = WeibullAFTFitter().fit_interval_censoring(frame, "left", "right", "exact")
    assert_agree(ours, theirs, frame, "gender")


def test_every_way_to_write_the_intervals_gives_one_fit():
    frame = cohort()
    expected = by_visits(frame, "last", "next", **DESIGN).summary
    empty = frame.assign(next=frame["next"].replace(np.inf, np.nan))
    spans = {name: pd.to_timedelta(empty[name], unit="D") for name in ("entered", "last", "next")}
    born = pd.Timestamp("2020-01-01")
    dated = {name: (born + span).dt.strftime("%d/%m/%Y") for name, span in spans.items()}
    flagged = frame.assign(next=empty["next"].fillna(frame["last"]), last=frame["last"].where(frame["died"]))
    for fitter in (
        by_visits(empty, "last", "next", **DESIGN),
        by_visits(frame.astype({"next": str}), "last", "next", "died", **DESIGN),
        by_visits(flagged, "last", "next", "died", **DESIGN),
        by_visits(frame.assign(**spans), "last", "next", **DESIGN),
        by_visits(frame.assign(**dated, born="01/01/2020"), "last", "next", origin_col="born", **DESIGN),
    ):
        pd.testing.assert_frame_equal(fitter.summary, expected)


def test_copies_within_a_cluster_do_not_narrow_the_intervals():
    frame = cohort().reset_index()
    once, thrice = (
        by_visits(rows, "last", "next", cluster_col="index") for rows in (frame, pd.concat([frame] * 3))
    )
    np.testing.assert_allclose(thrice.summary["se(coef)"], once.summary["se(coef)"], rtol=1e-4)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("last", 9999, "'last' is after 'next' in row 7.*swapped"),
        ("last", -1, "'last' is negative in row 7"),
        ("next", np.inf, "'next' is empty or infinite for an event in row 7"),
        ("entered", 9999, "'entered' is not before .* row 7"),
        ("weight", 0, "'weight' is zero or negative in row 7"),
        ("family", None, "missing: 'family' in row 7"),
    ],
)
def test_a_bad_cell_is_named(column, value, message):
    frame = cohort().query("died").reset_index(drop=True)
    frame.loc[7, column] = value
    with pytest.raises(InputError, match=message):
        by_visits(frame, "last", "next", "died", **DESIGN)


@pytest.mark.usefixtures("blank_figures")
def test_the_command_takes_the_whole_design_and_its_model_needs_no_weights(tmp_path, capsys):
    frame, file = cohort(), str(tmp_path / "cohort.csv")
    frame.to_csv(file, index=False)
    flags = "--time next --lower last --entry entered --weights weight --cluster family --id family"
    flags += " --varying dose --groups 1 --errors extreme_value --cure no --spread common --json"
    assert main(["fit", file, *flags.split(), "--out", str(tmp_path)]) == 0
    record, fitter = json.loads(capsys.readouterr().out), by_visits(frame, "last", "next", **DESIGN)
    np.testing.assert_allclose(record["rho_se"], fitter.model_.rho_se_, rtol=1e-5)
    assert (record["warnings"], record["cured"], record["varies"]) == ([], 0, [True])

    loaded = RISAFitter.load(tmp_path / "model.safetensors")
    assert loaded.score(frame) == pytest.approx(fitter.score(frame))
    bare = frame.drop(columns=["weight", "family"])
    assert len(loaded.predict_membership(bare, use_outcome=True)) == len(loaded.predict_risk(bare[["dose"]]))
    with pytest.warns(RISAWarning, match="lack the fit's weights"):
        assert loaded.score(bare) != pytest.approx(fitter.score(frame))
    assert fitter.describe_groups().iloc[1, 0] == pytest.approx(
        np.average(frame["dose"], weights=frame["weight"])
    )
    assert "Turnbull curves" in render_report(fitter)


def test_concordance_is_lifelines_and_counts_only_pairs_seen_in_order():
    rng = np.random.default_rng(0)
    time, risk, event = rng.integers(5, 20, 200) * 1.0, rng.integers(0, 9, 200), rng.random(200) < 0.7
    plain = concordance(Outcome(event, time), risk, np.ones(200))
    assert plain == pytest.approx(concordance_index(time, -risk, event))

    lower, weights = time - event * rng.integers(0, 3, 200), rng.random(200)
    entry = lower - rng.integers(1, 4, 200)
    outlasts = (lower > time[:, None]) | ((lower == time[:, None]) & ~(event & (lower == time)))
    pairs = (outlasts & (entry < time[:, None]) & event[:, None]) * np.outer(weights, weights)
    expected = np.average((np.sign(risk[:, None] - risk) + 1) / 2, weights=pairs)
    assert concordance(Outcome(event, time, entry, lower), risk, weights) == pytest.approx(expected)


@pytest.mark.parametrize("written", [-np.inf, "-Inf"])
def test_a_lower_bound_of_minus_infinity_is_left_censoring(written, recwarn):
    frame = pd.DataFrame(
        {"low": [0.0, 2, 3, 0, 1, 4], "high": [2.0, 4, 5, 1, 3, 6], "arm": [0, 1, 1, 0, 0, 1]}
    )
    fitter = RISAFitter(n_groups=1, errors="normal")
    expected = fitter.fit_interval_censoring(frame, "low", "high", varying="1").summary
    frame["low"] = [written if low == 0 else low for low in frame["low"]]
    pd.testing.assert_frame_equal(
        fitter.fit_interval_censoring(frame, "low", "high", varying="1").summary, expected
    )
    assert not any("is empty" in str(note.message) for note in recwarn)
