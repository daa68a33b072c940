"""The command as a user runs it: configuration, launchers, resuming and failures."""

import argparse
import errno
import os
import re
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import hydra
import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

from risa_torch.datasets import example
from risa_torch.sweep import Estimate, launch
from risa_torch.sweep import command as sweep
from risa_torch.sweep.config import CONF
from tests.sweep.helpers import add_file, contents, stored, summary, trial_table

COMMAND = [sys.executable, "-m", "risa_torch.cli", "sweep"]
PROCESS = {"env": {**os.environ, "OMP_NUM_THREADS": "1", "PYTHONPATH": str(CONF.parent)}, "text": True}
SWEEP = ["-m", "method=risa_oracle,own", "design.n=40"]
OWN_METHOD = """
from dataclasses import dataclass

from risa_torch.sweep.methods import BJOracle


@dataclass(frozen=True)
class Own(BJOracle):
    pass
"""


def assert_same_estimates(first, second):
    assert [(m, row["replication"]) for m, row in first] == [(m, row["replication"]) for m, row in second]
    for (_, one), (_, other) in zip(first, second, strict=True):
        np.testing.assert_allclose(one["rho"], other["rho"], atol=1e-8)


@dataclass(frozen=True)
class Brittle:
    """Fails on a data set whose first z is positive."""

    how: str

    def __call__(self, batch):
        bad = batch.z[:, 0, 0] > 0
        if self.how == "raise" and bad.any():
            raise torch.linalg.LinAlgError("singular")
        return [Estimate(torch.full((3, 1), torch.nan if flag else 0.0), torch.zeros(2)) for flag in bad]


def test_smoke_runs_every_method(command):
    command("study=smoke", "replications=1")
    found = {method: row["n_groups"] for method, row in stored()}
    assert found == dict.fromkeys(["bj", "bj_oracle", "default", "risa", "risa_oracle"], 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["replicatons=2"], "replicatons"),
        (["+replicatons=2"], "choose among .*replications"),
        (["design.sensoring=0.2"], "design.sensoring is not a setting.*mean censoring"),
        (["+design.sensoring=0.2"], "sensoring"),
        (["design.n=many"], "design.n"),
        (["design.errors=cauchy"], "errors is 'cauchy'"),
        (["method=risa", "method.loss=hubber"], "loss is 'hubber'"),
        (["method=risa", "+method.tua=2"], "tua"),
        (["+study.vary.tua=[1,2]"], "study.vary sets .*tua"),
        (["study.methods=[rsia]"], "rsia"),
        (["batch_size=0"], "batch_size is 0"),
        (["device=cuda"], "no CUDA GPU.*device=cpu"),
        (["-m", "design.n=50,0"], "n is 0"),
        (["design.n=50,60"], "multirun"),
        (["design=tabel"], "tabel.*table"),
        (["design=table", "design.path=d.csv"], r"Add design\.time=\.\.\. design\.varying="),
        (["design=table", "design.common=age + log(size)"], "Quote a value"),
        (["design=trial", "method=default", "method.errors=weibul"], "errors is 'weibul'"),
        (["method=default", "+method.options.errors=weibull"], "options.*Its fields are .*errors"),
        (["method=default", "method.network=mine.absent"], "cannot be imported"),
        (["method.n_bootstrap=9"], "could never reject"),
        (["design.n=1000000000"], "1,000,000,000 subjects of the design would take about .* GiB"),
        (["design=trial", "design.covariates=1000000000"], "Lower design.n or design.covariates"),
        (["replications=1000000000"], "more than 1,000,000 fits"),
        (["-m", "design.n=range(1,5001)", "seed=range(2000)"], "more than 10,000 combinations"),
        (["-m", "seed=range(1000000000)"], "more than 10,000 combinations"),
        ([f"+study.vary.{key}={list(range(1, 30))}" for key in ("scale", "tau", "intercept")], "10,000"),
        (["-m", "design.scale=interval(1,2)"], "no list of values"),
        (["results=/dev/null/results"], "Set results=FOLDER"),
    ],
)
def test_a_faulty_setting_stops_before_any_work(command, monkeypatch, arguments, message):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    error = command(*arguments, fails=True)
    assert re.search(message, error)
    assert error.count("\n") == 1
    assert not stored()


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
        hydra.main(version_base="1.3")(print)()
    assert "risa_oracle" in command("method=risa_oracle", "replications=1", "launcher=basic")


@pytest.mark.parametrize("launcher", ["slurm", "slurm_gpu"])
def test_the_slurm_presets_requeue(command, launcher):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    chosen = OmegaConf.create(
        command("--cfg", "hydra", "--package", "hydra.launcher", f"launcher={launcher}")
    )
    assert chosen.max_num_timeout > 0 and chosen.additional_parameters.requeue


def test_a_mistake_beside_one_of_hydras_questions_gets_no_traceback(command, capsys):
    with pytest.raises(SystemExit):
        command("--cfg", "job", "design=tabel")
    assert re.match("In 'config': Could not find 'design/tabel'", capsys.readouterr().err)


def test_a_missing_launcher_names_its_package(command, monkeypatch):
    monkeypatch.setattr(sweep, "_is_installed", lambda module: False)
    assert "pip install hydra-submitit-launcher" in command("-m", "launcher=slurm", fails=True)


def test_the_help_gives_examples_and_the_designs(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        command("--help")
    assert re.search("risa sweep -m design=trial.*design: .*table, trial", capsys.readouterr().out, re.DOTALL)


def test_a_sweep_on_a_device_says_which_methods_gain_from_it(command):
    settings = "study.methods=[risa_oracle,mbic]", "design.n=40", "replications=1"
    printed = command(*settings, "device.name='cpu:0'")
    assert re.search(r"GPU can help.*: risa_oracle\.\n.*CPU cores.*: mbic\.", printed)
    assert "GPU" not in command(*settings)


def test_the_papers_estimators_refuse_a_design_that_they_would_misread(command):
    trial_table().to_csv("d.csv")
    columns = "design.path=d.csv", "design.time=months", "design.event=died", "design.varying=arm"
    for method in ("risa", "mbic"):
        error = command("design=table", *columns, "design.weights=age", f"method={method}", fails=True)
        assert "cannot allow for weights" in error
    assert "for clusters" in command(
        "design=table", *columns, "design.cluster=site", "method=risa", fails=True
    )
    assert "as a bootstrap copy" in command("design=table", *columns, "method=bj_oracle", "replications=1")


def test_a_sweep_in_which_everything_fails_is_an_error(command):
    error = command("design=trial", "design.n=4", "replications=2", fails=True)
    assert "Every replication failed. The first: InputError" in error and summary()["failed"][0] == 2


def test_a_new_design_and_a_new_method_are_one_file_each(command):
    add_file("design/two.yaml", "defaults: [base_simulation, _self_]\nrho: [[3], [-3]]\nn: 60")
    add_file("method/tukey.yaml", "defaults: [risa, _self_]\nloss: tukey\ntau: 4.685")
    printed = command("design=two", "method=tukey", "replications=1")
    [(method, row)] = stored()
    assert (method, row["settings"]["method"]["loss"], row["settings"]["design"]["n"]) == (
        "tukey",
        "tukey",
        60,
    )
    assert sorted(np.ravel(row["rho"])) == pytest.approx([-3, 3], abs=0.7)
    assert "| two " in printed


def test_rows_depend_on_neither_the_batch_size_nor_an_earlier_run(command):
    settings = [
        "study.methods=[risa,bj]",
        "design.n=40",
        "+study.vary.grid={short:{lambdas:[1,4],max_iter:300}}",
    ]
    command(*settings, "replications=1", "results=apart")
    command(*settings, "replications=3", "batch_size=1", "results=apart")
    command(*settings, "replications=3", "results=together")
    assert_same_estimates(stored("apart"), stored("together"))


def test_other_settings_never_reuse_rows(command):
    for change in ("seed=2026", "seed=1", "method.tau=0.5", "design.scale=1"):
        command("method=risa_oracle", "replications=1", change)
    assert len({str(row["rho"]) for _, row in stored()}) == 4


@pytest.mark.parametrize(("how", "error"), [("raise", "singular"), ("nan", "not finite")])
def test_a_failed_replication_is_recorded_and_counted(command, how, error):
    add_file("method/brittle.yaml", f"_target_: {__name__}.Brittle\nhow: {how}")
    printed = command("method=brittle", "replications=8", "seed=5")
    bad = [bool(example(1, n=100).sample([5, number]).z[0, 0] > 0) for number in range(8)]
    assert 0 < sum(bad) < 8
    assert [error in (row["error"] or "") for _, row in stored()] == bad
    assert f"8, {sum(bad)} failed" in printed
    assert f"| {1 - sum(bad) / 8:.2f} ±" in printed
    assert f"{sum(bad)} of 8 replications failed" in printed


@pytest.mark.parametrize(("launcher", "plugin"), [("joblib", "joblib"), ("submitit_local", "submitit")])
def test_a_launcher_gives_the_rows_of_a_plain_run(command, monkeypatch, launcher, plugin):
    pytest.importorskip(f"hydra_plugins.hydra_{plugin}_launcher")
    jobs = ["hydra.launcher.n_jobs=2"] if launcher == "joblib" else []
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    arguments = [*SWEEP, f"launcher={launcher}", *jobs, "batch_size=3", "results=launched"]
    add_file("mine.py", OWN_METHOD)
    add_file("method/own.yaml", "_target_: mine.Own")
    printed = command(*arguments)
    assert "8/8" in printed and (launcher != "joblib" or printed.startswith("| design"))
    command(*SWEEP)
    if launcher == "joblib":
        pytest.importorskip("joblib.externals.loky").get_reusable_executor(reuse=True).shutdown()
    assert len(stored("launched")) == 8
    assert_same_estimates(stored("launched"), stored())


def test_joblib_deals_out_the_batches_of_even_one_job(command, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    shares, call = [], launch.call_hydra

    def watched(task, arguments):
        shares.extend([work.numbers for work in share] for share in task.shares)
        call(task, [*arguments, "hydra.launcher.n_jobs=1"])  # in this process

    monkeypatch.setattr(launch, "call_hydra", watched)
    command("method=risa_oracle", "batch_size=3", "launcher=joblib", "hydra.launcher.n_jobs=2")
    assert shares == [[(0, 1, 2)], [(3,)]] and len(stored()) == 4


def test_values_may_be_swept_by_a_pattern_or_in_a_file(command):
    add_file("method/mine_a.yaml", "defaults: [risa_oracle]")
    add_file("method/mine_b.yaml", "defaults: [bj_oracle]")
    sweeper = "hydra:\n  mode: MULTIRUN\n  sweeper:\n    params:\n      design.n: 30,40"
    add_file("study/sizes.yaml", f"# @package _global_\ndefaults: [smoke, _self_]\n{sweeper}")
    command("study=sizes", "method=glob(mine_*)", "replications=1", "launcher=basic")
    assert summary()[["design.n", "method"]].values.tolist() == [
        [n, method] for n in (30, 40) for method in ("mine_a", "mine_b")
    ]
    assert len(stored()) == 4


def test_a_file_may_not_remove_an_axis_of_the_study_but_the_command_may(command):
    add_file("method/own.yaml", "defaults: [risa_oracle, _self_]\ntau: 2")
    settings = "study=example4", "method=own", "design.n=40", "design.censoring=0.2", "replications=1"
    assert "method 'own' sets method.tau, which the study varies" in command(*settings, fails=True)
    command(*settings, "method.tau=2")
    assert summary()["method.tau"].tolist() == [2]


@pytest.mark.skipif(os.name != "posix", reason="needs flock")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_is_refused(command, monkeypatch, code):
    def flock(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", flock)
    error = command("method=risa_oracle", fails=True)
    assert re.fullmatch(r"risa: error: .* has no locks .*results=FOLDER.*\n", error) and not stored()


def test_a_killed_sweep_resumes_to_the_same_bytes(command):
    settings = ["-m", "method=risa_oracle,bj_oracle", "design.n=40", "batch_size=2"]
    arguments = [*settings, "replications=20000", "results=killed"]
    with subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.DEVNULL, **PROCESS) as process:
        try:
            while len(stored("killed")) < 4 and process.poll() is None:
                time.sleep(0.02)
        finally:
            process.kill()
    before = {file: file.stat().st_mtime_ns for file in Path("killed").glob("*/*/*.json")}
    assert len(before) >= 2
    wanted = f"replications={2 * len(before) + 3}"
    command(*settings, wanted, "results=killed")
    command(*settings, wanted)
    assert {file: file.stat().st_mtime_ns for file in before} == before
    assert contents("killed") == contents("results")
