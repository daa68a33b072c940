"""A table says what made it, and its study resumes."""

import subprocess

import pytest
import typer

from experiments import __main__ as command
from experiments import catalogue, checkout, pages, parallel
from experiments.__main__ import listing
from experiments.seed import REPORTED_SEED
from risa_torch import InputError, __version__

TOY = "import pathlib, sys\npathlib.Path('ran').write_text(sys.argv[1])\n"


def commit_all(folder):
    identity = ["-c", "user.name=Test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "Change"]):
        subprocess.run(["git", *arguments], cwd=folder, check=True, capture_output=True)
    return (folder / ".git" / (folder / ".git" / "HEAD").read_text().split()[1]).read_text()[:7]


@pytest.fixture
def study(tmp_path, monkeypatch):
    """A repository with a study of one file, and its page."""
    (code := tmp_path / "conf" / "toy.py").parent.mkdir()
    code.write_text(TOY)
    (tmp_path / ".gitignore").write_text("__pycache__")
    (page := tmp_path / "README.md").write_text("Before\n<!-- begin a b -->\n<!-- end a b -->\nAfter\n")
    for module in (checkout, command):
        monkeypatch.setattr(module, "ROOT", tmp_path)
    monkeypatch.setitem(catalogue.STUDIES, "toy", catalogue.Study("README.md", ("conf.toy $TOY_DATA",)))
    return code, page, commit_all(tmp_path)


def test_a_table_records_the_commit_the_seed_and_the_versions(study):
    code, page, commit = study
    pages.publish("toy", {"a b": "| 2 |"}, page)
    assert listing([page]) == [
        {"Page": "README.md", "Table": "a b", "Study": "toy", "Version": f"risa-torch {__version__}"}
        | {"Seed": str(REPORTED_SEED), "Commit": commit, "Commits since": "0"}
        | {"Command": "python -m conf.toy $TOY_DATA"}
    ]
    text = page.read_text()
    assert text.startswith("Before\n") and text.endswith("| 2 |\n\n<!-- end a b -->\nAfter\n")
    assert ", torch 2." in text
    commit_all(page.parent)  # of the table alone
    code.write_text("")
    commit_all(page.parent)
    assert listing([page])[0]["Commits since"] == "1"
    with pytest.raises(InputError, match="begin c"):
        pages.publish("toy", {"c": ""}, page)


def test_a_table_from_edited_code_does_not_pass_for_the_commits(study):
    code, page, commit = study
    code.write_text("")
    pages.publish("toy", {"a b": ""}, page)
    [row] = listing([page])
    assert (row["Commit"], row["Commits since"]) == (f"{commit}+edits", "")


def test_every_table_of_the_manual_names_a_study_and_a_commit():
    root = catalogue.ROOT
    blocks = [
        one for page in [root / "README.md", *(root / "docs").rglob("*.md")] for one in pages.blocks_of(page)
    ]
    assert {block.study for block in blocks} == set(catalogue.STUDIES)
    assert all(block.commit for block in blocks)


def test_a_rerun_skips_a_study_that_is_done_or_lacks_its_data(study, monkeypatch, capsys):
    code, page, _ = study
    ran = page.with_name("ran")
    pages.publish("toy", {"a b": ""}, page)
    monkeypatch.setenv("TOY_DATA", "my data.csv")
    command.main(rerun=True)
    assert not ran.exists()
    code.write_text(TOY + "sys.exit(1)")
    with pytest.raises(typer.Exit):
        command.main(rerun=True)
    assert ran.read_text() == "my data.csv"
    monkeypatch.delenv("TOY_DATA")
    command.main(rerun=True)
    assert "set TOY_DATA" in capsys.readouterr().err


CALLS = []


def square(number):
    CALLS.append(number)
    if len(CALLS) == 3:
        raise KeyboardInterrupt
    return number**2


def test_an_interrupted_study_repeats_no_finished_run():
    jobs = [(1,), (2,), (3,), (4,)]
    with pytest.raises(KeyboardInterrupt):
        parallel.run_all(square, jobs, 1)
    assert parallel.run_all(square, jobs, 1) == [1, 4, 9, 16] and CALLS == [1, 2, 3, 3, 4]


def test_saved_runs_last_until_the_code_changes(study):
    code, page, _ = study
    folder = checkout.saved_runs()
    page.write_text("")
    assert checkout.saved_runs() == folder
    code.write_text("")
    assert checkout.saved_runs() != folder
