"""Competing events in the figures, the words and the commands."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from risa_torch import InputError, RISAFitter, RISAWarning
from risa_torch.coding.outcome import Outcome
from risa_torch.report import plot_incidence
from risa_torch.report.curves import aalen_johansen
from tests.cli.test_cli import refusal, risa
from tests.model.test_competing import SIMPLE, loans, true_incidence


def table(n=2500):
    a, b, event, time, competing = loans(n)
    outcome = np.where(event, "default", np.where(competing, "repaid", "open"))
    return pd.DataFrame({"a": a, "b": b, "years": time, "outcome": outcome})


@settings(max_examples=10)
@given(seed=st.integers(0, 1000))
def test_aalen_johansen_is_exact_under_ties_entry_and_weights(seed):
    rng = np.random.default_rng(seed)
    time, kind, weights = (
        rng.integers(1, 9, 200).astype(float),
        rng.integers(3, size=200),
        rng.uniform(1, 2, 200),
    )
    entry = np.where(rng.random(200) < 0.5, 0, rng.integers(time + (kind == 0))).astype(float)
    free, total, expected = 1.0, 0.0, [0.0]
    for t in range(1, 9):
        at_risk = weights[(entry < t) & (time >= t)].sum()
        own, other = (weights[(time == t) & (kind == k)].sum() / at_risk for k in (1, 2))
        total, free = total + free * own, free * (1 - own - other)
        expected.append(total)
    found = aalen_johansen(Outcome(kind == 1, time, entry, competing=kind == 2), weights)
    assert found.index.tolist() == list(range(9)) and found.tolist() == pytest.approx(expected)


def test_the_fitted_curves_follow_aalen_johansen():
    frame = table().assign(entry=lambda d: np.where(d.index % 2, 0, 0.5)).query("years > entry")
    values = {"event_value": "default", "competing_value": "repaid"}
    fitter = RISAFitter(**SIMPLE).fit(
        frame, "years", "outcome", varying="a", common="b", entry_col="entry", **values
    )
    lines = plot_incidence(fitter).lines
    for observed, fitted in (lines[:2], lines[2:4]):
        heights = [np.interp([1, 2, 4], *line.get_data()) for line in (observed, fitted)]
        assert heights[0] == pytest.approx(heights[1], abs=0.03)


def test_the_commands_give_the_incidence_and_say_what_each_number_is(tmp_path):
    table().to_csv(file := tmp_path / "loans.csv", index=False)
    fit = ["fit", file, "--time", "years", "--event", "outcome", "--event-value", "default", "--varying", "a"]
    fit += ["--common", "b", "--groups", 1, "--errors", "weibull"]
    result = risa(*fit, "--competing-value", "repaid", "--by", "b", "--out", tmp_path / "out")
    said = " ".join(result.out.split())
    assert "Cumulative incidence by" in said and "No event by" not in said and not result.err
    assert "Cause-specific hazard ratio" in said and "Difference in cumulative incidence" in said
    page = (tmp_path / "out" / "report.html").read_text()
    assert "Aalen–Johansen" in page and "could not be drawn" not in page

    predicted = risa("predict", tmp_path / "out", file, "--times", 4, "--where", "b > 1", "--json")
    rows = pd.DataFrame(json.loads(predicted.out)["predictions"])
    subjects = table().query("b > 1")
    truth = true_incidence(subjects["a"], subjects["b"], 4).mean()
    assert rows["incidence_at_4"].mean() == pytest.approx(truth, abs=0.05) and len(rows) == len(subjects)
    assert 1 - rows["survival_at_4"].mean() > truth + 0.15 and "cause-specific" in predicted.err

    unaware = risa(*fit)
    assert "--competing-value" in unaware.err and "overstates the chance" in " ".join(unaware.out.split())
    assert "not in column 'outcome'" in refusal(*fit, "--competing-value", "sold")
    assert "both the event and a competing one" in refusal(*fit, "--competing-value", "default")


def test_the_codes_0_1_2_need_only_the_competing_one():
    frame = table(300).assign(outcome=lambda d: d["outcome"].map({"open": 0, "default": 1, "repaid": 2}))
    fitter = RISAFitter(**SIMPLE).fit(frame, "years", "outcome", varying="a", competing_value=2)
    assert fitter.event_observed.tolist() == (frame["outcome"] == 1).tolist() and np.isfinite(
        fitter.score(frame)
    )
    with pytest.warns(RISAWarning, match="competing_value"):
        unaware = RISAFitter(**SIMPLE).fit(frame, "years", "outcome", varying="a", event_value=1)
    with pytest.raises(InputError, match="no competing event"):
        plot_incidence(unaware)
