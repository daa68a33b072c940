"""Stored rows are used again only for the same estimator and the same data."""

import json
import shutil
import sys
from pathlib import Path

import pytest

from risa_torch.datasets import example
from risa_torch.sweep import store
from risa_torch.sweep.cell_rows import CellRows
from risa_torch.sweep.cells import Cell
from risa_torch.sweep.designs.trial import Trial
from risa_torch.sweep.measures import sections
from risa_torch.sweep.methods import Default
from tests.sweep.helpers import add_file, contents, stored, summary, trial_table

FIXTURES = Path(__file__).parents[1] / "experiments"
TABLE = "design=table design.path=d.csv design.time=months design.event=died design.varying=arm"

MINE = """
from dataclasses import dataclass

import numpy as np

from risa_torch.sweep import Dataset, Estimate


@dataclass
class Coins:
    n: int = 30

    def sample(self, seed):
        rng = np.random.default_rng(seed)
        z, time = rng.integers(2, size=self.n), rng.random(self.n)
        return Dataset(z, None, np.ones(self.n), time, truth={"rho": [[0]]})


@dataclass
class Guess:
    def __call__(self, batch):
        return [Estimate(np.array([[GUESS]]), np.zeros(0), p_values={"own": 0.01}) for _ in batch.z]
"""


def test_a_changed_file_gets_new_rows_and_the_old_ones_return_with_it(command):
    def run(frame):
        frame.to_csv("d.csv", index=False)
        return command(*TABLE.split(), "design.replicate=seeds", "method=default", "replications=2")

    frame = trial_table()
    run(frame)
    first = summary()
    before = {name: content for name, content in contents("results").items() if name.suffix == ".json"}
    printed = run(frame.assign(months=frame.months + (frame.index == 7)))
    assert "2 stored rows were made by another estimator or from other data" in printed
    assert before.items() < contents("results").items() and summary()["runs"][0] == 2
    assert summary()["rmst_mean"][0] != first["rmst_mean"][0]
    run(frame.assign(unused=1))
    assert summary().equals(first) and len(stored()) == 4


def test_a_changed_method_of_the_users_own_gets_new_rows(command):
    add_file("design/coins.yaml", "_target_: mine.Coins")
    add_file("method/guess.yaml", "_target_: mine.Guess")
    for guess in ("1.0", "2.25"):
        add_file("mine.py", MINE.replace("GUESS", guess))
        sys.modules.pop("mine", None)
        command("design=coins", "method=guess", "replications=2")
        assert summary()[["rho_1_bias", "rejects_own", "runs"]].values.tolist() == [[float(guess), 1, 2]]
    assert len(stored()) == 4


def test_a_corrected_truth_is_used_and_a_misshapen_one_is_refused(command):
    add_file("design/coins.yaml", "_target_: mine.Coins")

    def run(truth, **options):
        add_file("mine.py", MINE.replace("GUESS", "1").replace("[[0]]", truth))
        sys.modules.pop("mine", None)
        return command("design=coins", "method=risa_oracle", "replications=2", **options)

    assert "a list for each group" in run("[0]", fails=True)
    run("[[0]]")
    first = summary()["rho_1_bias"][0]
    run("[[0.25]]")
    assert summary()["rho_1_bias"][0] == pytest.approx(first - 0.25, abs=1e-5)


def test_the_default_of_version_0_1_is_kept_and_readable_but_not_pooled(command):
    document = json.loads((FIXTURES / "results_v1.json").read_text())
    document["settings"]["method"] = {"kind": "Default", "tau": 1.345, "n_groups": None, "options": {}}
    document["sha256"] = store._digest({key: document[key] for key in ("settings", "environment", "rows")})
    folder = store.folder_of("results", "default", document["settings"])
    folder.mkdir(parents=True)
    (folder / "000000.json").write_text(json.dumps(document))

    cell = Cell({"method": "default"}, example(1, n=30), Default(), 2026)
    assert [row["rho"] for row in CellRows.read(cell, "results", 9).rows] == [
        r["rho"] for r in document["rows"]
    ]
    assert "2 stored rows were made by another" in command("method=default", "design.n=30", "replications=3")
    assert json.loads((folder / "000000.json").read_text()) == document and len(stored()) == 5
    rows = CellRows.read(cell, "results", 9).rows
    assert len(rows) == 3 and not any("0.1.0" in row["estimator"] for row in rows)


def test_a_published_estimators_rows_of_version_1_are_used(command):
    folder = Path("results/risa_oracle/48d3f4932164d484")
    folder.mkdir(parents=True)
    shutil.copy(FIXTURES / "results_v1.json", folder / "000000.json")
    printed = command("method=risa_oracle", "design.n=30", "replications=3")
    assert [row["replication"] for _, row in stored()] == [0, 1, 2] and summary()["runs"][0] == 3
    assert "2 rows were made with other versions" in printed


def test_a_version_2_file_is_found_again_and_read_whole(tmp_path):
    document = json.loads((FIXTURES / "results_v2.json").read_text())
    cell = Cell({"method": "default"}, Trial(n=300, covariates=2), Default(errors="weibull"), 2026)
    (folder := store.folder_of(tmp_path, "default", document["settings"])).mkdir(parents=True)
    shutil.copy(FIXTURES / "results_v2.json", folder / "000000.json")
    outcome = CellRows.read(cell, tmp_path, 100)
    assert [
        {key: row[key] for key in old} for row, old in zip(outcome.rows, document["rows"], strict=True)
    ] == document["rows"]
    assert {one.name: one.found.value for one in sections(outcome)["Estimates"]}[
        "rmst_mean"
    ] == pytest.approx(sum(row["average"]["rmst"]["estimate"] for row in document["rows"]) / 2)
