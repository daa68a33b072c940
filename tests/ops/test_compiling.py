import errno
import importlib.util
import sys

import numba
import pytest
from numba.core import caching

from risa_torch.ops import compiling

SOURCE = """
from risa_torch.ops.compiling import compiled

@compiled(fastmath=False)
def double(x):
    return 2 * x
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Import a kernel anew, as a new process would, with its cache under ``tmp_path``."""
    (tmp_path / "doubling.py").write_text(SOURCE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def load():
        spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "doubling", module)
        spec.loader.exec_module(module)
        return module.double

    return load


@pytest.mark.parametrize("suffix, kept", [("nbi", 0), ("nbi", 40), ("nbc", 0), ("nbc", 500)])
def test_a_damaged_cache_is_compiled_afresh_and_mended(fresh, tmp_path, suffix, kept):
    fresh()(1)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:kept])
    again, later = fresh(), fresh()
    assert again(2) == 4 and not again.stats.cache_hits
    assert later(3) == 6 and later.stats.cache_hits


@pytest.mark.parametrize("step", ["IndexDataCacheFile._open_for_write", "_CacheLocator.ensure_cache_path"])
def test_a_full_disk_does_not_stop_a_kernel(fresh, tmp_path, monkeypatch, step):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(f"{caching.__name__}.{step}", full)
    assert fresh()(2) == 4 and not list(tmp_path.rglob("*.nb?"))


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_is_told_of_compiling_and_only_once(fresh, capsys, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    compiling._announce.cache_clear()
    kernel = fresh()
    kernel(1), kernel(1.0)
    assert capsys.readouterr().err.count("compiling") == terminal
    compiling._announce.cache_clear()
    fresh()(1)
    assert capsys.readouterr().err == ""
