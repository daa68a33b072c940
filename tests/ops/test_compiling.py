import errno
import importlib.util
import os
import subprocess
import sys
import tempfile
import zipfile

import numpy as np
import pytest
import torch
from numba.core import event

from risa_torch import RISAModel, RISAWarning
from risa_torch.datasets import example
from risa_torch.ops import cache, compiling, em_kernels, likelihood_kernels, pair_kernels

SOURCE = """
from risa_torch.ops.compiling import kernel

@kernel
def total(values):
    found = 0.0
    for value in values:
        found += 2 * value
    return found
"""
# The two packages' __init__ files would import torch, which the compiler and its cache do not need.
WITHOUT_TORCH = """
import sys
from importlib.util import find_spec, module_from_spec

for name in ("risa_torch", "risa_torch.ops"):
    sys.modules[name] = module_from_spec(find_spec(name))
"""


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Call a kernel as a new process would, with its cache under ``tmp_path``. True if it was compiled."""
    (tmp_path / "summing.py").write_text(SOURCE)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def call(dtype=np.float64):
        spec = importlib.util.spec_from_file_location("summing", tmp_path / "summing.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "summing", module)
        spec.loader.exec_module(module)
        with event.install_recorder("numba:compile") as recorder:
            assert module.total(np.ones(100, dtype)) == 200
        return bool(recorder.buffer)

    return call


def test_a_kernel_is_compiled_once_for_each_dtype_and_version_of_its_folder(compiles, tmp_path):
    assert [compiles(), compiles(), compiles(np.float32), compiles(np.float32)] == [True, False, True, False]
    (tmp_path / "neighbour.py").write_text("CONSTANT = 1")
    assert [compiles(), compiles()] == [True, False]


def test_a_kernel_runs_with_nowhere_to_cache(compiles, tmp_path, monkeypatch):
    (blocked := tmp_path / "__pycache__").touch()  # Unlike permissions, this stops root too.
    for name in ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"):
        monkeypatch.setenv(name, str(blocked / "home"))
    assert compiles()
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    assert compiles() and not list(tmp_path.rglob("*.zip"))


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b[:500],
        lambda b: b[:2000] + bytes(512) + b[2512:],
        lambda b: b[:-60] + bytes(60),
    ],
    ids=["empty", "cut short", "zeros in the code", "zeros in the directory"],
)
def test_a_damaged_cache_is_compiled_afresh_and_mended(compiles, tmp_path, damage):
    compiles()
    (path,) = tmp_path.rglob("*.zip")
    path.write_bytes(damage(path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_two_processor_types_that_fill_one_cache_at_once_each_load_their_own_code(compiles, tmp_path):
    code = WITHOUT_TORCH + "import numpy, summing; assert summing.total(numpy.ones(100)) == 200"
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "PYTHONPATH": os.pathsep.join(sys.path)}
    other = subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    assert compiles() and other.wait() == 0
    (path,) = tmp_path.rglob("*.zip")
    path.unlink()
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
    assert [compiles(), compiles()] == [True, False]
    assert sum(name.endswith(".nbc") for name in zipfile.ZipFile(path).namelist()) == 2


@pytest.mark.parametrize("target", [(cache, "write_atomically"), (tempfile, "mkdtemp"), (os, "replace")])
def test_a_full_disk_does_not_stop_a_kernel(compiles, tmp_path, monkeypatch, target):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(*target, full)
    assert compiles() and not list(tmp_path.rglob("*.zip"))


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_is_told_of_compiling_and_only_once(compiles, capsys, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    compiling._announce.cache_clear()
    compiles(), compiles(np.float32)
    assert capsys.readouterr().err.count("compiling") == terminal
    compiling._announce.cache_clear()
    compiles()
    assert capsys.readouterr().err == ""


def test_without_numba_a_fit_runs_in_torch_with_one_warning(monkeypatch):
    inputs = example(1, n=100).sample(0).inputs
    expected = RISAModel().fit(*inputs)
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr(compiling, "_causes", set())
    for module in (em_kernels, likelihood_kernels, pair_kernels):
        for kernel in (value for value in vars(module).values() if isinstance(value, compiling.Kernel)):
            monkeypatch.setattr(kernel, "_compiled", {})
    with pytest.warns(RISAWarning, match="numba cannot compile") as caught:
        model = RISAModel().fit(*inputs)
    assert len(caught) == 1
    torch.testing.assert_close(
        (model.rho_, model.rho_se_), (expected.rho_, expected.rho_se_), atol=1e-4, rtol=0
    )
