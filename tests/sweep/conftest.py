import sys

import pytest

from risa_torch.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """`risa sweep` in this process, in an empty folder that has a conf/. It returns what was printed."""
    (tmp_path / "conf").mkdir()
    monkeypatch.chdir(tmp_path)

    def call(*arguments, fails=False):
        status = main(["sweep", "--config-dir", "conf", *arguments, "hydra/job_logging=none"])
        printed = capsys.readouterr()
        assert status == (2 if fails else 0), printed.err
        return printed.err if fails else printed.out + printed.err

    yield call
    sys.modules.pop("mine", None)  # the module that some tests write
