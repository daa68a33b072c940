import sys
from pathlib import Path
from types import SimpleNamespace

import hydra
import pytest

from risa_torch.cli import main
from risa_torch.sweep import config, launch
from risa_torch.sweep.config import CONF

COMPOSED = {}


def compose_once(name, overrides, **options):
    """Most tests load the same few files, which Hydra is slow to do."""
    key = name, *overrides, *((file, file.read_text()) for file in sorted(Path("conf").rglob("*.yaml")))
    if key not in COMPOSED:
        COMPOSED[key] = hydra.compose(name, overrides, **options)
    return COMPOSED[key]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """`risa sweep` in this process, in an empty folder that has a conf/. It returns what was printed.

    Hydra takes a second to launch anything, so it does that only where the arguments name a launcher. The
    page has figures only if ``drawn``.
    """
    (tmp_path / "conf").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(CONF.parent))  # for the launchers' processes

    def call(*arguments, fails=False, drawn=False):
        with monkeypatch.context() as patch:
            patch.setattr(config, "compose", compose_once)
            if not drawn:
                patch.setattr("risa_torch.sweep.summary_page.as_data_uri", lambda *_: "")
            if not any(text.startswith("launcher=") for text in arguments):
                patch.setattr(launch, "call_hydra", lambda task, _: task(SimpleNamespace(share=0)))
            status = main(["sweep", "--config-dir", "conf", *arguments, "hydra/job_logging=none"])
        printed = capsys.readouterr()
        assert status == (2 if fails else 0), printed.err
        return printed.err if fails else printed.out + printed.err

    yield call
    sys.modules.pop("mine", None)  # the module that some tests write
