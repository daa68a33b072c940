"""The Slurm launcher, against stand-ins for sbatch and srun that run each task here."""

import os
import re
from pathlib import Path

import pytest

from tests.sweep.helpers import stored, summary

pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
pytestmark = pytest.mark.skipif(os.name != "posix", reason="the stand-ins are shell scripts")

SWEEP = ["-m", "method=risa_oracle", "replications=1"]
REFUSE = "echo 'sbatch: error: invalid partition specified: gpu' >&2; exit 1"
RUN_ONE_TASK = "SLURM_JOB_ID=7 bash submitted/$$ >task.log 2>&1 & echo Submitted batch job 7"


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Put the stand-ins on the path. sbatch keeps each script in submitted/, and then does ``action``."""

    def install(action):
        scripts = {
            "sbatch": f"mkdir -p submitted; cp $1 submitted/$$; {action}",
            "srun": 'while [ "${1#--}" != "$1" ]; do [ $1 = --unbuffered ] || shift; shift; done; exec "$@"',
            "sacct": "echo 'JobID|State|NodeList'",
        }
        for name, script in scripts.items():
            (file := tmp_path / "bin" / name).parent.mkdir(exist_ok=True)
            file.write_text(f"#!/bin/sh\n{script}\n")
            file.chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)

    return install


def submitted():
    """The number of tasks in each submission."""
    arrays = [re.search(r"--array=0-(\d+)", file.read_text()) for file in Path("submitted").glob("*")]
    return [int(array[1]) + 1 if array else 1 for array in arrays]


def test_a_resumed_sweep_submits_only_what_is_left(command, slurm):
    slurm(RUN_ONE_TASK)
    command(*SWEEP, "design.n=30,50")
    for _ in range(2):
        command(*SWEEP, "design.n=30,40,50", "launcher=slurm")
        assert submitted() == [1] and len(stored()) == 3 and summary()["runs"].tolist() == [1, 1, 1]


def test_a_long_sweep_is_split_into_arrays_and_a_refusal_gets_a_remedy(command, slurm):
    slurm(REFUSE)
    assert "max_batch_size: 1000" in command("--cfg", "hydra", "launcher=slurm")
    error = command(*SWEEP, "seed=1,2,3", "launcher=slurm", "hydra.sweeper.max_batch_size=2", fails=True)
    *progress, line = error.rstrip().split("\r")
    assert submitted() == [2] and "\n" not in "".join(progress)
    assert re.fullmatch("risa: error: Slurm refused.*invalid partition.*hydra.launcher.partition.*", line)


def test_a_machine_without_slurm_is_named(command, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "lacks Slurm's sbatch" in command(*SWEEP, "launcher=slurm", fails=True)
