import ast
import graphlib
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


def test_an_installed_wheel_runs_outside_the_checkout_with_no_home(tmp_path, sample):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("risa_torch", "conf"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile"]
    python("-m", "pip", "install", *offline, "--target", str(site), str(source))
    # Kernels are cached by their source's path, so the installed ones give way to the checkout's twins.
    ours, installed = (folder / "risa_torch" / "ops" for folder in (ROOT, site))
    assert all((installed / file.name).read_bytes() == file.read_bytes() for file in ours.glob("*.py"))
    (installed / "__init__.py").write_text(
        f"__path__ = [{str(ours)!r}]\n{(ours / '__init__.py').read_text()}"
    )
    # Permissions do not stop root, but a file where a folder is needed stops everyone.
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(source / "README.md" / "home"))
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

    shipped = site / "risa_torch" / "sweep" / "conf"
    assert {f.relative_to(shipped) for f in shipped.rglob("*.yaml")} == {
        f.relative_to(ROOT / "conf") for f in (ROOT / "conf").rglob("*.yaml")
    }
    arguments = ["sweep", "study=smoke", "method=risa", "replications=1"]
    python(str(site / "bin" / "risa"), *arguments, cwd=tmp_path, env=environment)
    assert pd.read_csv(tmp_path / "results" / "summary.csv")["right_k"].tolist() == [1]


LAYERS = [
    *("errors", "files", "table_spec", "data", "datasets", "ops", "fusion", "mixture", "search"),
    *("inference", "effects", "networks", "model"),
    *("reading", "columns", "formulas", "coding", "report", "tables", "sweep", "cli"),
]


def imported_names(source):
    """The package's modules and objects that any import statement names, at any depth of the syntax tree."""
    for node in ast.walk(ast.parse(source)):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "write imports in full"
            names = [f"{node.module}.{name}" for name in names]
        yield from (name for name in names if name.startswith("risa_torch."))


def imported_layers(source):
    return [name.split(".")[1] for name in imported_names(source)]


def test_imports_point_down_the_layers_only():
    assert imported_layers("def f():\n    from risa_torch import cli") == ["cli"]
    package = ROOT / "risa_torch"
    assert len(list(package.glob("*.py"))) <= 5
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        upward = set(imported_layers(path.read_text(encoding="utf-8"))) - set(
            LAYERS[: LAYERS.index(layer) + 1]
        )
        assert not upward, f"{path} imports {upward}"


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "risa_torch").rglob("*.py")
    }
    graph = {
        module: {
            name if name in files else name.rpartition(".")[0]
            for name in imported_names(path.read_text("utf-8"))
        }
        for module, path in files.items()
    }
    assert "risa_torch.mixture.spec" in graph["risa_torch.mixture.blocks"]
    graphlib.TopologicalSorter(graph).prepare()  # raises CycleError, which names the circle
