import copy
import io
import json

import pandas as pd
import pytest

from tests.cli.test_cli import refusal, risa
from tests.tables.trial import CANDIDATES, modified_trial, validated

FIT = [
    "--time",
    "months",
    "--event",
    "died",
    *(part for k, v in CANDIDATES.items() for part in (f"--{k}", v)),
]


@pytest.fixture
def file(tmp_path):
    modified_trial().to_csv(tmp_path / "trial.csv", index=False)
    return tmp_path / "trial.csv"


@pytest.mark.usefixtures("blank_figures")
def test_one_flag_validates_and_predict_gives_effects_without_the_arm(file, tmp_path):
    options = ["--max-groups", 2, "--gate", "sparse", "--randomised", "--validate", "--horizon", 1.5]
    record = json.loads(risa("fit", file, *FIT, *options, "--json", "--out", tmp_path / "out").out)
    assert record["randomised"] and record["in_gate"] == ["age"] and record["validation"]["model_free"]
    assert record["modifiers"]["table"][0]["covariate"] == "age"
    assert record["validation"]["p_value"] == pytest.approx(validated().validation_.p_value)
    groups = pd.read_csv(tmp_path / "out" / "memberships.csv")["validation_group"]
    assert (
        groups.count() == record["validation"]["n"] == 500 and len(record["validation"]["calibration"]) == 8
    )

    new = modified_trial().head(3).drop(columns="arm")
    new.to_csv(file, index=False)
    table = pd.read_csv(io.StringIO(risa("predict", tmp_path / "out", file, "--horizon", 1.5).out))
    expected = validated().predict_effect(new, horizon=1.5)
    assert table[expected.columns].to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-6)
    assert "median_time" not in table
    assert "'arm'" in refusal("predict", tmp_path / "out", file, "--effect", "--times", 1)
    assert "'pill'" in refusal("predict", tmp_path / "out", file, "--contrast", "control", "pill")


def test_a_validation_that_fails_costs_nothing_else(file, tmp_path):
    modified_trial().head(12).to_csv(file, index=False)
    options = ["--groups", 1, "--validate", "--json", "--out", tmp_path / "out"]
    result = risa("fit", file, *FIT, *options)
    assert result.status == 0 and json.loads(result.out)["validation"] is None
    assert "too few events" in result.err and len(list((tmp_path / "out").iterdir())) == 3
    assert "The validation failed" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_analyses_that_cannot_work_are_refused_before_the_fit(file):
    assert "--membership" in refusal("fit", file, *FIT[:-2], "--validate")
    assert "--horizon" in refusal("fit", file, *FIT, "--validate", "--horizon", "nan")
    assert "--propensity" in refusal("fit", file, *FIT, "--propensity", 1)
    for option in ("--by", "--propensity"):
        assert "'weight'" in refusal("fit", file, *FIT, option, "weight")


def test_the_overall_effect_comes_by_subgroup_and_its_warnings_come_once(file):
    options = [
        "--groups",
        1,
        "--by",
        "smoker",
        "--by",
        "age",
        "--propensity",
        0.5,
        "--horizon",
        1.5,
        "--json",
    ]
    result = risa("fit", file, *FIT, *options)
    [found], fitter = json.loads(result.out)["average_effects"], copy.deepcopy(validated())
    expected = fitter.average_effect(1.5, by=["smoker", "age"], propensity=0.5)
    assert [row["estimate"] for row in found["table"]] == pytest.approx(expected.table["estimate"].tolist())
    assert found["table"][1]["group"] == "smoker = 0" and found["interactions"][1]["p"] < 0.001
    late = risa("fit", file, *FIT, "--groups", 1, "--horizon", 99)
    assert " ".join(late.out.split()).count("follow-up ends") == 1 and not late.err
