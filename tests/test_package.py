import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import torch

ROOT = Path(__file__).parents[1]


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *arguments], check=True, stdout=subprocess.PIPE, text=True, **options
    ).stdout


def test_importing_loads_no_heavy_library_and_registers_the_ops():
    code = "import sys, torch, risa_torch; torch.ops.risa.scad_prox; print(*sys.modules)"
    assert not {"matplotlib", "lifelines", "hydra", "pandas", "numba"} & set(python("-c", code).split())


def test_an_installed_wheel_runs_outside_the_checkout_with_nowhere_to_cache(tmp_path, sample):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "risa_torch", source / "risa_torch", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile"]
    python("-m", "pip", "install", *offline, "--target", str(site), str(source))
    # Permissions do not stop root, but a file where a folder is needed stops everyone.
    blocked = site / "risa_torch" / "ops" / "__pycache__"
    blocked.touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked / "home"))
    environment = {**os.environ, **homes, "PYTHONPATH": str(site)}

    columns = ["z", "a", "b", "died", "time"]
    pd.DataFrame(torch.column_stack(sample.inputs).numpy(), columns=columns).to_csv(
        tmp_path / "d.csv", index=False
    )
    arguments = ["--time", "time", "--event", "died", "--varying", "z", "--common", "a + b", "--json"]
    output = python(
        str(site / "bin" / "risa"), "fit", "d.csv", *arguments, "--out", "out", cwd=tmp_path, env=environment
    )
    assert json.loads(output)["n_groups"] == 3 and list((tmp_path / "out").glob("*.html"))
