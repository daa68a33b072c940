import pytest

from experiments import parallel


@pytest.fixture(autouse=True)
def no_saved_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(parallel, "SAVED_RUNS", tmp_path / "runs")
