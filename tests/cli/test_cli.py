import io
import json
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from risa_torch.cli import main
from tests.tables.trial import fitted, trial

COLUMNS = ["--time", "months", "--event", "died", "--varying", "treated", "--common", "age + site"]
ONE_GROUP = [*COLUMNS, "--groups", "1", "--errors", "normal"]


def risa(*arguments, stderr=io.StringIO):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(stderr()) as err:
        status = main([str(argument) for argument in arguments])
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())


def refusal(*arguments):
    result = risa(*arguments)
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    return result.err


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """One full fit, of the trial and a first row that has a gap and a spreadsheet formula for an id."""
    folder = tmp_path_factory.mktemp("run")
    file, out = folder / "trial.csv", folder / "results"
    pd.concat([trial().iloc[:1].assign(age=np.nan).rename(lambda _: "=1+1"), trial()]).to_csv(file)
    options = ["--membership", "marker", "--max-groups", 3, "--errors", "normal", "--describe", "truth"]
    result = risa("fit", file, *COLUMNS, *options, "--drop-missing", "--json", "--out", out)
    assert result.status == 0, result.err
    return SimpleNamespace(file=file, out=out, record=json.loads(result.out))


@pytest.fixture
def file(tmp_path):
    trial(80).to_csv(tmp_path / "small.csv")
    return tmp_path / "small.csv"


def test_json_holds_the_fit_of_the_same_frame(run):
    assert (run.record["n"], run.record["n_dropped"], run.record["n_groups"]) == (240, 1, 2)
    np.testing.assert_allclose(run.record["rho"], fitted().model_.rho_)
    np.testing.assert_allclose(run.record["beta"], fitted().model_.beta_)
    assert run.record["common"] == ["age", "site[T.south]"]


def test_memberships_keep_every_row_its_order_and_its_id_as_text(run):
    table = pd.read_csv(run.out / "memberships.csv", dtype={"id": str})
    assert list(table["id"]) == ["'=1+1", *trial().index]
    assert list(table["row"]) == list(range(2, 243))
    assert list(table["dropped"]) == [True] + [False] * 240
    assert list(table["group"][1:]) == list(fitted().labels_)
    assert list(table["informative"][1:]) == list(trial()["treated"] == 1)


def test_the_report_counts_dropped_rows_and_describes_the_asked_column(run):
    page = (run.out / "report.html").read_text(encoding="utf-8")
    assert "Dropped 1 with missing values: row 2" in page and ">truth<" in page


def test_predictions_equal_the_fitters(run, tmp_path):
    new = trial().iloc[:5]
    new[["site", "marker", "age", "treated"]].to_excel(tmp_path / "new.xlsx")
    table = pd.read_csv(io.StringIO(risa("predict", run.out, tmp_path / "new.xlsx", "--times", "6,12.5").out))
    np.testing.assert_allclose(table["median_time"], fitted().predict_median(new))
    np.testing.assert_allclose(
        table["survival_at_12.5"], fitted().predict_survival_function(new, 12.5).iloc[0]
    )
    np.testing.assert_allclose(table["probability_group_1"], fitted().predict_membership(new)["group 1"])


def test_prediction_from_the_outcome_counts_dropped_rows(run):
    assert "--drop-missing" in refusal("predict", run.out, run.file)
    result = risa("predict", run.out, run.file, "--use-outcome", "--drop-missing", "--json")
    groups = [row["group"] for row in json.loads(result.out)["predictions"]]
    assert groups == [None, *fitted().labels_]
    assert "Dropped 1" in result.err


def test_output_is_replaced_only_when_asked_and_an_input_never(run, file, tmp_path):
    assert "--overwrite" in refusal("fit", file, *COLUMNS, "--out", run.out)
    assert "not a folder" in refusal("fit", file, *COLUMNS, "--out", file)
    assert "is an input" in refusal("predict", run.out, file, "--out", file, "--overwrite")
    target = tmp_path / "old.csv"
    target.write_text("mine")
    assert "--overwrite" in refusal("predict", run.out, file, "--out", target)
    assert target.read_text() == "mine"
    assert risa("predict", run.out, file, "--out", target, "--overwrite").status == 0
    assert len(pd.read_csv(target)) == 80


def test_a_european_spreadsheets_file_prints_what_the_clean_one_does(file, tmp_path):
    frame = trial(80).assign(died=lambda d: d.died.map({1: "Décédé", 0: "vivant"}))
    text = frame.rename(columns={"age": " Âge", "months": "MONTHS"}).to_csv(sep=";", decimal=",")
    (tmp_path / "essai.csv").write_bytes(f"Essai 7\n\n{text}".encode("cp1252"))
    clean = risa("fit", file, *ONE_GROUP)
    messy = risa("fit", tmp_path / "essai.csv", *ONE_GROUP, "--event-value", "décédé")
    assert messy.out == clean.out and "site[T.south]" in clean.out
    assert clean.err == "" and "cp1252" in messy.err


def test_the_published_estimator_takes_a_grid_and_warns_about_censored_subjects(run):
    options = ["--published", "--drop-missing", "--json", "--lambdas"]
    few, many = (
        json.loads(risa("fit", run.file, *COLUMNS, *options, grid).out) for grid in ("50", "0.3,0.4")
    )
    assert few["n_groups"] == 1 < many["n_groups"] and few["intercept"] == 0
    assert any("censored subjects no weight" in warning for warning in many["warnings"])


def test_progress_shows_on_a_terminal(file):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    assert "\r" in risa("fit", file, *ONE_GROUP, stderr=Terminal).err


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--time", "monts"], "Did you mean 'months'?"),
        (["--event", "marker"], "--event-value"),
        (["--time", "marker"], "zero or negative in rows 5, "),
        (["--id", "name"], "no column 'name'"),
        (["--groups", "two"], "--groups"),
        (["--groups", "0"], "groups"),
        (["--errors", "gamma"], "gamma"),
        (["--device", "abacus"], "abacus"),
        (["--describe", "age"], "--out"),
        (["--colour"], "--colour"),
    ],
)
def test_bad_input_is_one_line_and_status_2(file, extra, message):
    assert message in refusal("fit", file, *COLUMNS, *extra)


def test_files_that_are_absent_or_not_models_are_refused(run, file):
    assert "absent.csv" in refusal("fit", "absent.csv", *COLUMNS)
    assert "small.csv" in refusal("predict", file, file)
    assert "--times" in refusal("predict", run.out, file, "--times", "soon")


def test_help_loads_no_heavy_library():
    code = "import sys; from risa_torch.cli import main; main(['fit', '--help']); print(*sys.modules)"
    words = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "--event-value" in words
    assert not {"pandas", "matplotlib", "lifelines", "formulaic"} & set(words)
