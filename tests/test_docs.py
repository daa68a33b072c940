import re
import shlex
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import torch

from risa_torch.cli import main
from risa_torch.datasets import example
from risa_torch.ops.threads import lent_to_kernels

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def python_code(page):
    """The examples, and the comments that hold their assertions, in order."""
    pattern = r"^```python\n(.*?)^```|^<!-- check\n(.*?)^-->"
    return map("".join, re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE))


def name_of(page):
    return str(page.relative_to(ROOT))


def commands(page):
    """A sweep is cut to one replication in this process. One for a cluster is left out."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    lines = [line for line in lines if line.startswith("risa ") and "launcher=slurm" not in line]
    found = [shlex.split(line.replace("launcher=joblib", ""), comments=True)[1:] for line in lines]
    return [one + ["replications=1", "hydra/job_logging=none"] * (one[0] == "sweep") for one in found]


def write_the_named_files(page):
    """A block that begins with a comment such as ``# mine/design/a.yaml`` is that file."""
    for code in blocks(page, "yaml") + blocks(page, "python"):
        if name := re.match(r"# (\S+\.(?:yaml|py))\n", code):
            Path(name[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(name[1]).write_text(code, encoding="utf-8")


def write_the_readers_files():
    """The files that the command-line page takes its reader to have."""
    z, x, event, time = example(3, z="binary").sample(0).inputs
    columns = {"months": time, "died": event, "treated": z[:, 0], "age": x[:, 0], "site": ["a", "b"] * 50}
    for name in ("trial.csv", "new.csv"):
        pd.DataFrame(columns).to_csv(name, index=False)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") or commands(page)], ids=name_of
)
@pytest.mark.usefixtures("blank_figures")
def test_the_examples_run(page, tmp_path, monkeypatch):
    """Python blocks and their checks run in order; the page's `risa` commands follow."""
    monkeypatch.chdir(tmp_path)
    write_the_readers_files()
    write_the_named_files(page)
    namespace = {}
    with torch.random.fork_rng(), lent_to_kernels():  # torch's threads would fight the other test worker
        for code in python_code(page):
            exec(compile(code, page.name, "exec"), namespace)
    for arguments in commands(page):
        assert main(arguments) == 0


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_site_lists_every_page():
    sections = tomllib.loads((ROOT / "zensical.toml").read_text(encoding="utf-8"))["project"]["nav"]
    listed = re.findall(r"[\w/-]+\.md", str(sections))
    assert sorted(ROOT / "docs" / name for name in listed) == PAGES[1:]
