import errno
import importlib.util
import io
import json
import os
import re
import stat
import subprocess
import sys
import threading
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import torch

import risa_torch
from risa_torch.cli import main
from risa_torch.model import progress
from risa_torch.report import page
from risa_torch.tables import RISAFitter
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


@pytest.mark.parametrize("exists", [False, True])
def test_a_run_that_finishes_second_replaces_nothing_and_loses_nothing(file, tmp_path, monkeypatch, exists):
    out = tmp_path if exists else tmp_path / "out"

    def rival(*_, **__):
        monkeypatch.setattr(page, "render_report", lambda *_, **__: "first")
        assert risa("fit", file, *ONE_GROUP, "--where", "age > 60", "--out", out).status == 0
        return "second"

    monkeypatch.setattr(page, "render_report", rival)
    kept = Path(re.search("results are in (.*) instead", refusal("fit", file, *ONE_GROUP, "--out", out))[1])
    assert [(folder / "report.html").read_text() for folder in (out, kept)] == ["first", "second"]
    assert len(pd.read_csv(out / "memberships.csv")) < len(pd.read_csv(kept / "memberships.csv")) == 80


@pytest.mark.parametrize("step", [(page, "render_report"), (RISAFitter, "save"), (Path, "rename")])
def test_an_interrupted_run_leaves_nothing_to_block_the_next(file, tmp_path, monkeypatch, step):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(page, "render_report", lambda *_, **__: "report")
    with monkeypatch.context() as patch:
        patch.setattr(*step, interrupt)
        assert risa("fit", file, *ONE_GROUP, "--out", tmp_path / "out").status == 130
    assert list(tmp_path.iterdir()) == [file]
    assert risa("fit", file, *ONE_GROUP, "--out", tmp_path / "out").status == 0


def test_a_file_that_cannot_be_replaced_keeps_the_earlier_fit_whole(file, tmp_path, monkeypatch):
    names, rename = ["memberships.csv", "model.safetensors", "report.html"], Path.rename
    for name in names:
        (tmp_path / name).write_text("earlier")

    def as_on_windows(source, target):
        if source == tmp_path / "memberships.csv":
            raise PermissionError(errno.EACCES, "Access is denied")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", as_on_windows)
    monkeypatch.setattr(page, "render_report", lambda *_, **__: "report")
    assert "Access is denied" in refusal("fit", file, *ONE_GROUP, "--out", tmp_path, "--overwrite")
    assert [(tmp_path / name).read_text() for name in names] == ["earlier"] * 3


def test_the_command_and_the_package_give_one_version():
    assert risa("--version").out == f"risa-torch {risa_torch.__version__}\n"
    assert re.fullmatch(r"\d+\.\d+\.\d+.*", risa_torch.__version__)


def test_a_european_spreadsheets_file_prints_what_the_clean_one_does(file, tmp_path):
    frame = trial(80).assign(died=lambda d: d.died.map({1: "Décédé", 0: "vivant"}))
    text = frame.rename(columns={"age": " Âge", "months": "MONTHS"}).to_csv(sep=";", decimal=",")
    (tmp_path / "essai.csv").write_bytes(f"Essai 7\n\n{text}".encode("cp1252"))
    clean = risa("fit", file, *ONE_GROUP)
    messy = risa("fit", tmp_path / "essai.csv", *ONE_GROUP, "--event-value", "décédé")
    assert messy.out == clean.out and "adjusted for age and site" in clean.out
    assert clean.err == "" and "cp1252" in messy.err


def test_the_published_estimator_takes_a_grid(file):
    options = ["--published", "--json", "--lambdas"]
    few, many = (json.loads(risa("fit", file, *COLUMNS, *options, grid).out) for grid in ("50", "0.3,0.4"))
    assert few["n_groups"] == 1 < many["n_groups"] and few["intercept"] == 0


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_long_prediction_shows_its_progress_and_equals_a_short_one(run, file, monkeypatch):
    whole = risa("predict", run.out, file, "--horizon", 12)
    monkeypatch.setattr("risa_torch.tables.treatment._PART", 30)
    in_parts = risa("predict", run.out, file, "--horizon", 12, stderr=Terminal)
    assert "Predicting" in in_parts.err and "Predicting" not in whole.err
    pd.testing.assert_frame_equal(*(pd.read_csv(io.StringIO(one.out)) for one in (whole, in_parts)))


def test_a_bar_is_redrawn_during_a_step_that_counts_nothing(monkeypatch):
    redrawn = threading.Event()
    monkeypatch.setattr(progress, "_BEAT", 0.01)
    with progress.progress_bar("Averaging", None, "steps"):
        monkeypatch.setattr(progress.tqdm, "refresh", lambda bar: redrawn.set())
        assert redrawn.wait(60)


def test_progress_shows_on_a_terminal(file):
    assert "\r" in risa("fit", file, *ONE_GROUP, stderr=Terminal).err


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--time", "monts"], "Did you mean 'months'?"),
        (["--event", "marker"], "--event-value"),
        (["--time", "marker"], "is negative in rows 5, "),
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


@pytest.mark.parametrize("library", [np, torch])
def test_a_full_memory_is_one_line(file, monkeypatch, library):
    monkeypatch.setattr(RISAFitter, "_fit", lambda *_, **__: library.empty(2**60, dtype=library.uint8))
    assert "The memory is full" in refusal("fit", file, *COLUMNS)


def test_files_that_are_absent_or_not_models_are_refused(run, file):
    assert "absent.csv" in refusal("fit", "absent.csv", *COLUMNS)
    assert "small.csv" in refusal("predict", file, file)
    assert "--times" in refusal("predict", run.out, file, "--times", "soon")


def test_dates_give_the_fit_of_the_days_between_them(tmp_path):
    frame = trial(80).assign(
        months=lambda d: np.ceil(d.months).clip(upper=9000), start=pd.Timestamp("2020-01-02")
    )
    frame["end"] = frame["start"] + pd.to_timedelta(frame["months"], "D")
    frame.to_csv(tmp_path / "d.csv", date_format="%d.%m.%y")
    fit = ["fit", tmp_path / "d.csv", *ONE_GROUP, "--json"]
    assert "--origin" in refusal(*fit, "--time", "end")
    dated = [*fit, "--time", "end", "--origin", "start"]
    assert "--date-format" in refusal(*dated)
    assert risa(*dated, "--date-format", "%d.%m.%y").out == risa(*fit, "--time-unit", "days").out != ""


def test_a_labelled_spss_file_prints_what_the_csv_does(file, tmp_path):
    frame = trial(80).assign(site=lambda d: d.site.map({"north": 1, "south": 2}))
    labels = {"site": {1: "north", 2: "south"}, "died": {0: "alive", 1: "dead"}}
    pyreadstat.write_sav(frame, tmp_path / "trial.sav", variable_value_labels=labels)
    assert risa("fit", tmp_path / "trial.sav", *ONE_GROUP) == risa("fit", file, *ONE_GROUP)


def test_repeated_ids_are_clusters_and_blank_ones_are_not(file):
    pd.concat([trial(80)] * 2).to_csv(file)
    assert "160 rows of 80 subjects" in risa("fit", file, *ONE_GROUP).out
    trial(80).rename(lambda name: name if name > "0005" else "").to_csv(file)
    assert "clustering" not in risa("fit", file, *ONE_GROUP).out


def test_a_cause_or_a_warning_is_given_once(file):
    trial(80).assign(site=lambda d: d.site.mask(d.index == "0080", "#REF!"), treated=1).to_csv(file)
    assert refusal("fit", file, *ONE_GROUP).count("error cells") == 1
    result = risa("fit", file, *ONE_GROUP, "--drop-missing")
    assert result.err.count("\n") == result.err.count("error cells in row 2") == 1
    assert result.out.count("for every subject") == 1


def test_piped_predictions_keep_their_ids_under_any_locale(run, file):
    trial(80).rename(lambda name: f"Łódź-{name}").to_csv(file)
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding="cp1252")) as pipe:
        assert main(["predict", str(run.out), str(file)]) == 0
    pipe.flush()
    assert pipe.buffer.getvalue().decode().splitlines()[1].startswith("Łódź-0080,")


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_mode(run, file, tmp_path, mode):
    target = tmp_path / "old.csv"
    target.touch()
    target.chmod(mode)
    assert risa("predict", run.out, file, "--out", target, "--overwrite").status == 0
    assert target.stat().st_size and stat.S_IMODE(target.stat().st_mode) == mode


def test_a_failed_report_costs_neither_the_model_nor_the_memberships(file, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "render_report", lambda *_, **__: 1 / 0)
    (tmp_path / "report.html").write_text("of an earlier fit")
    assert "report failed" in refusal("fit", file, *ONE_GROUP, "--out", tmp_path, "--overwrite")
    assert RISAFitter.load(tmp_path / "model.safetensors").model_.n_subjects_ == 80
    assert len(pd.read_csv(tmp_path / "memberships.csv")) == 80 and not (tmp_path / "report.html").exists()


def test_help_loads_no_heavy_library_and_the_exit_is_silent():
    """A fit can load Triton, which complains at exit of any of its objects that was not collected."""
    code = "import sys; from risa_torch.cli import main; main(); print(*sys.modules)"
    code += "; import triton" * bool(importlib.util.find_spec("triton"))
    done = subprocess.run([sys.executable, "-c", code, "fit", "--help"], capture_output=True, text=True)
    words = done.stdout.split()
    assert "--event-value" in words and (done.returncode, done.stderr) == (0, "")
    assert not {"pandas", "matplotlib", "lifelines", "formulaic"} & set(words)


@pytest.mark.usefixtures("blank_figures")
def test_where_takes_one_endpoint_of_a_stacked_file(tmp_path):
    one = trial(80).rename_axis("USUBJID").assign(PARAMCD="OS")
    pd.concat([one, one.assign(PARAMCD="PFS", months=one["months"] / 2)]).to_csv(
        file := tmp_path / "adtte.csv"
    )
    assert "--where \"PARAMCD == 'OS'\"" in risa("fit", file, *ONE_GROUP).err
    result = risa("fit", file, *ONE_GROUP, "--where", "PARAMCD == 'OS'", "--json", "--out", tmp_path / "out")
    assert json.loads(result.out)["n"] == 80 and not result.err
    written = pd.read_csv(tmp_path / "out" / "memberships.csv", dtype=str)
    assert written["USUBJID"].tolist() == one.index.tolist()
