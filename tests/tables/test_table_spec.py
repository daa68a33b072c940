"""An option that TableSpec declares reaches every way of fitting a table, under that caller's name."""

import inspect
import re
from dataclasses import fields
from pathlib import Path

import pandas as pd
import pytest
from sklearn.base import clone
from sksurv.util import Surv

import risa_torch
from risa_torch import InputError, RISAFitter
from risa_torch.cli import main
from risa_torch.coding.fitted_rows import read_frame
from risa_torch.columns import column
from risa_torch.sweep.cells import Cell
from risa_torch.sweep.designs.table import Table
from risa_torch.sweep.methods import Default
from risa_torch.sweep.provenance import folder_of
from risa_torch.table_spec import FileSpec, TableSpec, key_of, spelt
from risa_torch.tables import RISAEstimator
from tests.tables.trial import trial

ONE_GROUP = {"n_groups": 1, "errors": "normal"}
NAMES = {one.name for one in fields(TableSpec)}


def test_every_option_is_an_argument_a_flag_and_a_key(capsys):
    assert set(inspect.signature(RISAFitter.fit).parameters) == NAMES - {"lower_col"} | {"self", "df"}
    assert main(["fit", "--help"]) == 0
    flags = set(re.findall(r"(?m)^  (--[a-z-]+)", capsys.readouterr().out))
    for name in [*NAMES, *(one.name for one in fields(FileSpec))]:
        assert spelt(name, "command") in flags and key_of(name) in {one.name for one in fields(Table)}


def test_messages_name_only_options_that_exist():
    source = "".join(file.read_text("utf-8") for file in Path(risa_torch.__file__).parent.rglob("*.py"))
    named = set(re.findall(r"""spelt\(["'](\w+)["']""", source))
    assert "cutoff" in named and named <= NAMES | {one.name for one in fields(FileSpec)} | {"contrast"}


def test_a_message_spells_an_option_for_its_caller_and_leaves_the_data_alone(tmp_path, capsys):
    frame = trial().assign(died=lambda f: f["died"].map({1: "--entry", 0: "left"}))
    frame.to_csv(file := str(tmp_path / "d.csv"))
    with pytest.raises(InputError, match=r"'--entry'.* with event_value=\.$"):
        RISAFitter().fit(frame, "months", "died", varying="treated")
    with pytest.raises(InputError, match=r"'--entry'.* with design\.event_value\.$"):
        Table(file, time="months", event="died", varying="treated").sample()
    assert main(["fit", file, "--time", "months", "--event", "died", "--varying", "treated"]) == 2
    assert capsys.readouterr().err.endswith(" with --event-value.\n")


def test_the_estimator_takes_the_options_and_keeps_their_columns_out_of_the_formula():
    frame = trial()[["treated", "age"]].assign(family=[k // 3 for k in range(240)], entered=0.0)
    frame.iloc[:20, 1] = float("nan")
    options = {"cluster_col": "family", "entry_col": "entered", "impute_missing": True}
    estimator = clone(RISAEstimator("treated", **ONE_GROUP, **options))
    estimator.fit(frame, Surv.from_dataframe("died", "months", trial()))
    whole = frame.join(trial()[["months", "died"]])
    fitter = RISAFitter(**ONE_GROUP).fit(whole, "months", "died", varying="treated", common="age", **options)
    pd.testing.assert_frame_equal(estimator.fitter_.summary, fitter.summary)


def test_the_stored_rows_of_a_table_keep_their_folder():
    """The name is the one that version 0.3 gave."""
    keys = {"time": "months", "event": "status", "varying": "arm", "event_value": [1, 2], "cutoff": "36"}
    designs = Table("trial.csv", **keys), Table("trial.csv", **keys, competing_value=3)
    without, with_competing = (folder_of(Cell({"method": ""}, d, Default(), 0), "").name for d in designs)
    assert without == "9c6f22cbc53f7ba5" != with_competing


def test_each_distinct_cell_is_parsed_once(monkeypatch):
    seen = []
    monkeypatch.setattr(column, "cell_text", lambda cell: seen.append(cell) or str(cell))
    frame = trial().assign(site=lambda f: f["site"].mask(f.index == f.index[0], "NA"))
    spec = TableSpec("months", "died", varying="treated * site", membership="site", drop_missing=True)
    assert len(read_frame(frame, spec).table) == 239 and seen.count("north") == 1
