"""From stored rows to measures, the CSV file and the page."""

import base64
import errno
import inspect
import math
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from risa_torch import InputError, RISAModel
from risa_torch.cli import main
from risa_torch.sweep.cell_rows import CellRows, Statistic
from risa_torch.sweep.cells import Cell
from risa_torch.sweep.designs.trial import Trial
from risa_torch.sweep.measures import Measure, sections
from risa_torch.sweep.summary_page import limits
from tests.sweep.helpers import add_file, stored, summary, trial_table

QUICK = ["method=default", "method.errors=weibull", "design.n=80", "design.covariates=1"]


def row(rho, se, warnings, p, rmst):
    average = {"rmst": {"estimate": rmst, "se": 0.5, "lower": rmst - 1, "upper": rmst + 1}, "warnings": []}
    return {
        "error": None,
        "n_groups": len(rho),
        "rho": rho,
        "rho_se": se,
        "warnings": warnings,
        "p_values": {"modifiers": p},
        "modifiers": ["age"] * (p <= 0.05),
        "average": average,
        "findings": {"graded": len(rho) == 1},
        "truth": {"n_groups": 2, "rho": [[0], [1]], "rmst": 2},
    }


def test_the_measures_equal_a_hand_calculation():
    rows = [
        row([[1.5], [0.1]], [[0.1], [0.1]], ["overlap"], 0.01, 2.5),
        row([[-0.3], [1.1]], [[None], [0.1]], [], 0.05, 3.5),
        row([[0.4]], [[0.1]], ["overlap", "scarce"], 0.3, 1.5),
        {"error": "failed"},
    ]
    found = {
        m.name: m.found
        for part in sections(CellRows(Cell({}, Trial(), None, 0), rows)).values()
        for m in part
    }
    expected = {
        "groups": 2 / 4,
        "groups_without_warning": 1 / 4,
        "graded": 1 / 4,
        "right_k": 2 / 4,
        "mean_k": 5 / 3,
        "rejects_modifiers": 2 / 4,
        "modifier_age": 2 / 4,
        "warned": 2 / 4,
        "warning_overlap": 2 / 4,
        "warning_scarce": 1 / 4,
        "rmst_mean": 2.5,
        "rmst_sd": 1,
        "rmst_bias": 0.5,
        "rmst_coverage": 2 / 3,
        "rho_1_bias": 0.1,
        "rho_1_coverage": 1,
        "rho_2_bias": 0.3,
        "rho_2_coverage": 1 / 2,
    }
    assert {name: found[name].value for name in expected} == pytest.approx(expected)
    assert found["rmst_bias"].error == pytest.approx(1 / math.sqrt(3))


@pytest.mark.parametrize("hits", [0, 3, 10])
def test_a_shares_limits_are_wilsons(hits):
    expected = stats.binomtest(hits, 10).proportion_ci(method="wilson")
    assert limits(Measure("", "", "", Statistic(hits / 10, 0), 10)) == pytest.approx(expected, abs=1e-6)


def test_a_trial_sweep_gives_every_setting_and_its_curves(command):
    swept = "design.n=80,160", "design.effect=none,marked"
    printed = command("-m", "design=trial", *QUICK, *swept, "replications=2", drawn=True)
    table = summary()
    assert table[["design.n", "design.effect"]].values.tolist() == [
        [n, effect] for n in (80, 160) for effect in ("none", "marked")
    ]
    assert {f"method.{name}" for name in inspect.signature(RISAModel).parameters} < set(table)
    assert set(table["method.errors"]) == {"weibull"} and set(table["runs"]) == {2}
    assert {"rejects_modifiers_mcse", "rmst_coverage", "warned"} < set(table)
    assert "modifier test" in printed and "8/8" in printed

    page = Path("results/summary.html").read_text()
    first = base64.b64decode(re.findall(r'base64,([^"]+)', page)[0]).decode()
    assert all(text in first for text in ("design.n", "effect = marked", "modifier test"))


def test_a_row_holds_what_the_model_says_of_those_data(command):
    command("design=trial", *QUICK, "method.n_bootstrap=19", "replications=1", "seed=4")
    [(_, found)], data = stored(), Trial(n=80, covariates=1).sample([4, 0])
    model = RISAModel(errors="weibull").fit(data.z, data.x, data.event, data.time, w=data.w)
    average = model.average_effect(data.horizon, randomised=True).table
    assert found["rho"] == model.rho_.tolist()
    assert found["p_values"] == {
        "modifiers": model.test_modifiers().p_value,
        "homogeneity": model.test_homogeneity(19).p_value,
        **average["p"].droplevel("group").to_dict(),
    }


def test_groups_that_come_with_a_warning_do_not_pass_for_a_clean_finding(command):
    settings = "design=trial", *QUICK, "design.effect=constant", "method.n_groups=2,1", "design.covariates=0"
    printed = command("-m", *settings, "replications=3")
    forced, plain = summary().itertuples()
    codes = [row["warnings"] for _, row in stored() if row["n_groups"] == 2]
    assert all(codes) and (forced.groups, forced.groups_without_warning, forced.warned) == (1, 0, 1)
    code = codes[0][0]
    assert getattr(forced, f"warning_{code}") == pytest.approx(
        sum(code in one for one in codes) / 3, abs=1e-5
    )
    assert getattr(plain, f"warning_{code}") == 0 and f"{code} in" in printed


def test_a_network_is_a_key_and_may_be_the_users_function(command, monkeypatch):
    monkeypatch.setattr("risa_torch.networks.training.MOST_VALIDATIONS", 2)
    add_file("mine.py", "from torch import nn\n\ndef small():\n    return nn.Linear(1, 1)\n")
    command("-m", "design=trial", *QUICK, "method.network=null,linear,mine.small", "replications=1")
    table = summary()
    assert table["method.network"].fillna("").tolist() == ["", "linear", "mine.small"]
    assert table["estimator"].str.contains("own code").tolist() == [False, False, True]
    assert len({str(row["rho"]) for _, row in stored()}) == 3


def test_a_users_text_stays_text_on_the_page(command):
    trial_table().rename(columns={"age": "<b>age"}).to_csv("d.csv", index=False)
    columns = "design.path=d.csv", "design.time=months", "design.event=died", "design.varying=arm"
    command("-m", "design=table", *columns, "design.common='`<b>age`',null", "replications=1", drawn=True)
    page = Path("results/summary.html").read_text()
    assert "&lt;b&gt;age" in page and "<b>" not in page and "Under bootstrap" in page


def test_the_terminal_says_what_was_compared_and_what_was_doubtful(command):
    trial_table().assign(sex=lambda f: f.index % 2).to_csv("d.csv", index=False)
    columns = "design.path=d.csv", "design.time=months", "design.event=died", "design.varying=sex + arm"
    settings = "design=table", *columns, "design.effect_of=arm", "method.errors=normal", "replications=1"
    printed = " ".join(command("-m", *settings, "design.effect=null,none", "design.horizon=365").split())
    assert summary()["design.replicate"].tolist() == ["bootstrap", "placebo"]
    assert "| bootstrap |" in printed and "of arm[T.drug], up to time 365" in printed
    assert "The average effect gave warnings: model_based in 2 of 2 runs" in printed


def test_a_test_that_the_data_cannot_support_is_reported(command, monkeypatch):
    def refuse(*given, **options):
        raise InputError("too few events")

    monkeypatch.setattr(RISAModel, "average_effect", refuse)
    assert re.search("1 runs lack a test.*too few events", command("design=trial", *QUICK, "replications=1"))
    assert summary()["failed"][0] == 0


def test_the_papers_estimators_do_not_depend_on_a_trials_unit_of_time(command):
    grid = "+study.vary.unit={months:{median:12},days:{median:365,accrual:730,follow_up:730}}"
    command("design=trial", "design.n=60", "study.methods=[risa,risa_oracle]", grid, "replications=1")
    (_, a), (_, b), (_, c), (_, d) = stored()
    np.testing.assert_allclose(a["rho"] + c["rho"], b["rho"] + d["rho"], atol=0.01)


def test_curves_run_along_a_setting_and_not_along_a_studys_names(command):
    command("study=example3", "method=risa_oracle", "replications=1", drawn=True)
    first = re.findall(r'base64,([^"]+)', Path("results/summary.html").read_text())[0]
    assert all(text in base64.b64decode(first).decode() for text in (">censoring<", "case = 3"))


def test_a_users_text_is_no_formula_in_the_csv_file(command):
    trial_table().rename(columns={"months": "=1+1"}).to_csv("@d.csv", index=False)
    columns = "design.path='@d.csv'", "design.time='=1+1'", "design.event=died", "design.varying=arm"
    command("design=table", *columns, "method=risa_oracle", "replications=1")
    assert summary()[["design.path", "design.time"]].values.tolist() == [["'@d.csv", "'=1+1"]]
    command("method=risa_oracle", "design.intercept=-1e-5", "replications=1")
    assert summary()["design.intercept"].tolist() == [-1e-5]


def test_a_summary_that_is_open_elsewhere_costs_neither_the_table_nor_the_page(command, monkeypatch, capsys):
    replace = Path.replace

    def as_on_windows(source, target):
        if Path(target).name == "summary.csv":
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    assert main(["sweep", "method=risa_oracle", "replications=1", "hydra/job_logging=none"]) == 2
    printed = capsys.readouterr()
    assert "| risa_oracle |" in printed.out and Path("results/summary.html").exists()
    assert re.search("summary.csv: Access is denied.*Excel", printed.err)
