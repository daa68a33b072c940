import sys
from types import SimpleNamespace

import pytest

from risa_torch.cli import main
from risa_torch.sweep import launch
from risa_torch.sweep.config import CONF


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """`risa sweep` in this process, in an empty folder that has a conf/. It returns what was printed.

    Hydra takes a second to launch anything, so it does that only where the arguments name a launcher.
    """
    (tmp_path / "conf").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(CONF.parent))  # for the launchers' processes

    def call(*arguments, fails=False):
        with monkeypatch.context() as patch:
            if not any(text.startswith("launcher=") for text in arguments):
                patch.setattr(launch, "call_hydra", lambda task, _: task(SimpleNamespace(share=0)))
            status = main(["sweep", "--config-dir", "conf", *arguments, "hydra/job_logging=none"])
        printed = capsys.readouterr()
        assert status == (2 if fails else 0), printed.err
        return printed.err if fails else printed.out + printed.err

    yield call
    sys.modules.pop("mine", None)  # the module that some tests write
