"""The command as a user runs it: configuration, launchers, resuming and failures."""

import argparse
import os
import re
import subprocess
import sys
import time
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

from experiments import run
from experiments.studies import store
from experiments.studies.config import CONF
from experiments.studies.methods import Estimate
from risa_torch.datasets import example

COMMAND = [sys.executable, "-m", "experiments.run"]
PROCESS = {"cwd": CONF.parent, "env": {**os.environ, "OMP_NUM_THREADS": "1"}, "text": True}
SWEEP = ["-m", "method=risa_oracle,bj_oracle", "design.n=40"]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run in this process, with results under tmp_path; return what was printed."""
    (tmp_path / "conf").mkdir()

    def call(*arguments, results="results", fails=False):
        quiet = ["hydra/job_logging=none", "hydra/hydra_logging=none", f"results='{tmp_path / results}'"]
        monkeypatch.setattr(sys, "argv", ["run", "--config-dir", str(tmp_path / "conf"), *arguments, *quiet])
        monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
        if not fails:
            run.command()
            return capsys.readouterr().out
        with pytest.raises(SystemExit):
            run.command()
        return capsys.readouterr().err

    return call


def stored(folder):
    """Every row of every file, repeats included, by method and replication."""
    files = folder.glob("[!.]*/*/*.json")
    rows = [(file.parts[-3], row) for file in files for row in store.read_file(file)]
    return sorted(rows, key=lambda pair: (pair[0], pair[1]["replication"]))


def assert_same_estimates(first, second):
    assert [(m, row["replication"]) for m, row in first] == [(m, row["replication"]) for m, row in second]
    for (_, one), (_, other) in zip(first, second, strict=True):
        np.testing.assert_allclose(one["rho"], other["rho"], atol=1e-8)


def add_file(tmp_path, name, text):
    (tmp_path / "conf" / name).parent.mkdir(exist_ok=True)
    (tmp_path / "conf" / name).write_text(text)


@dataclass(frozen=True)
class Brittle:
    """Fails on a data set whose first z is positive."""

    how: str

    def __call__(self, batch):
        bad = batch.z[:, 0, 0] > 0
        if self.how == "raise" and bad.any():
            raise torch.linalg.LinAlgError("singular")
        return [Estimate(torch.full((3, 1), torch.nan if flag else 0.0), torch.zeros(2)) for flag in bad]


def test_smoke_runs_every_method(command, tmp_path):
    command("study=smoke", "replications=1")
    found = {method: row["n_groups"] for method, row in stored(tmp_path / "results")}
    assert found == dict.fromkeys(["bj", "bj_oracle", "default", "risa", "risa_oracle"], 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["replicatons=2"], "replicatons"),
        (["+replicatons=2"], "choose among .*replications"),
        (["design.sensoring=0.2"], "sensoring"),
        (["+design.sensoring=0.2"], "sensoring"),
        (["design.n=many"], "design.n"),
        (["design.errors=cauchy"], "errors is 'cauchy'"),
        (["method=risa", "method.loss=hubber"], "loss is 'hubber'"),
        (["method=risa", "+method.tua=2"], "tua"),
        (["+study.vary.tua=[1,2]"], "study.vary sets .*tua"),
        (["study.methods=[rsia]"], "rsia"),
        (["batch_size=0"], "batch_size is 0"),
        (["device=cuda"], "no CUDA GPU.*device=cpu"),
    ],
)
def test_a_faulty_setting_stops_before_any_work(command, tmp_path, monkeypatch, arguments, message):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    error = command("study.methods=[risa]", *arguments, fails=True)
    assert re.search(message, error)
    assert "Traceback" not in error
    assert not stored(tmp_path / "results")


def test_hydras_lazy_help_passes_the_check_that_python_3_14_adds(command, monkeypatch):
    add = argparse.ArgumentParser.add_argument

    def check_help(parser, action):
        if action.help:
            parser._get_formatter()._expand_help(action)

    def add_and_check(parser, *names, **options):
        parser._check_help(add(parser, *names, **options))

    monkeypatch.setattr(argparse.ArgumentParser, "_check_help", check_help, raising=False)
    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", add_and_check)
    with pytest.raises((TypeError, ValueError)):
        run.main()
    assert "risa_oracle" in command("method=risa_oracle", "replications=1")


@pytest.mark.parametrize("launcher", ["slurm", "slurm_gpu"])
def test_the_slurm_presets_requeue(command, launcher):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    chosen = OmegaConf.create(
        command("--cfg", "hydra", "--package", "hydra.launcher", f"launcher={launcher}")
    )
    assert chosen.max_num_timeout > 0 and chosen.additional_parameters.requeue


def test_a_launcher_needs_a_sweep_and_its_plugin(monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    with pytest.raises(SystemExit, match="add -m"):
        run.check_launcher(["launcher=joblib"])
    monkeypatch.setattr(run.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(SystemExit, match=r"pip install '\.\[launchers\]'"):
        run.check_launcher(["-m", "launcher=slurm"])


def test_a_new_design_and_a_new_method_are_one_file_each(command, tmp_path):
    add_file(tmp_path, "design/two.yaml", "defaults: [base_simulation, _self_]\nrho: [[3], [-3]]\nn: 60")
    add_file(tmp_path, "method/tukey.yaml", "defaults: [risa, _self_]\nloss: tukey\ntau: 4.685")
    printed = command("design=two", "method=tukey", "replications=1")
    [(method, row)] = stored(tmp_path / "results")
    assert (method, row["settings"]["method"]["loss"], row["settings"]["design"]["n"]) == (
        "tukey",
        "tukey",
        60,
    )
    assert sorted(np.ravel(row["rho"])) == pytest.approx([-3, 3], abs=0.7)
    assert "| two " in printed


def test_rows_depend_on_neither_the_batch_size_nor_an_earlier_run(command, tmp_path):
    settings = ["study.methods=[risa,bj]", "design.n=40"]
    command(*settings, "replications=1", results="apart")
    command(*settings, "replications=3", "batch_size=1", results="apart")
    command(*settings, "replications=3", results="together")
    assert_same_estimates(stored(tmp_path / "apart"), stored(tmp_path / "together"))


def test_other_settings_never_reuse_rows(command, tmp_path):
    for change in ("seed=2026", "seed=1", "method.tau=0.5", "design.scale=1"):
        command("method=risa_oracle", "replications=1", change)
    assert len({str(row["rho"]) for _, row in stored(tmp_path / "results")}) == 4


@pytest.mark.parametrize(("how", "error"), [("raise", "singular"), ("nan", "not finite")])
def test_a_failed_replication_is_recorded_and_counted(command, tmp_path, monkeypatch, caplog, how, error):
    monkeypatch.setattr(run, "Brittle", Brittle, raising=False)
    add_file(tmp_path, "method/brittle.yaml", f"_target_: experiments.run.Brittle\nhow: {how}")
    printed = command("method=brittle", "replications=8", "seed=5")
    bad = [bool(example(1, n=100).sample([5, number]).z[0, 0] > 0) for number in range(8)]
    assert 0 < sum(bad) < 8
    assert [error in (row["error"] or "") for _, row in stored(tmp_path / "results")] == bad
    assert f"8, {sum(bad)} failed" in printed
    assert f"| {1 - sum(bad) / 8:.2f} ±" in printed
    assert f"{sum(bad)} of 8 replications failed" in caplog.text


@pytest.mark.parametrize(("launcher", "plugin"), [("joblib", "joblib"), ("submitit_local", "submitit")])
def test_a_launcher_gives_the_rows_of_a_plain_run(command, tmp_path, launcher, plugin):
    pytest.importorskip(f"hydra_plugins.hydra_{plugin}_launcher")
    jobs = ["hydra.launcher.n_jobs=2"] if launcher == "joblib" else []
    arguments = [*SWEEP, f"launcher={launcher}", *jobs, "batch_size=3", f"results='{tmp_path / 'launched'}'"]
    done = subprocess.run([*COMMAND, *arguments], capture_output=True, timeout=300, **PROCESS)
    assert done.returncode == 0, done.stderr
    command(*SWEEP)
    assert len(stored(tmp_path / "launched")) == 8
    assert_same_estimates(stored(tmp_path / "launched"), stored(tmp_path / "results"))


def test_a_killed_sweep_resumes_without_loss_or_repeats(command, tmp_path):
    folder = tmp_path / "killed"
    arguments = [*SWEEP, "replications=100000", "batch_size=2", f"results='{folder}'"]
    with subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.DEVNULL, **PROCESS) as process:
        try:
            while len(stored(folder)) < 4 and process.poll() is None:
                time.sleep(0.02)
        finally:
            process.kill()
    before = {file: file.stat().st_mtime_ns for file in folder.glob("*/*/*.json")}
    assert len(before) >= 2
    wanted = f"replications={2 * len(before) + 3}"
    command(*SWEEP, wanted, results="killed")
    command(*SWEEP, wanted)
    assert {file: file.stat().st_mtime_ns for file in before} == before
    assert_same_estimates(stored(folder), stored(tmp_path / "results"))
