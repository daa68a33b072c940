"""A table says what made it, and shows as stale once that has changed."""

import pytest
import typer

from experiments import __main__ as command
from experiments import catalogue, pages
from experiments.__main__ import listing
from risa_torch import InputError


@pytest.fixture
def study(tmp_path, monkeypatch):
    """A study of one file, and its page."""
    (tmp_path / "experiments").mkdir()
    (tmp_path / "experiments" / "seed.py").write_text("SEED = 1")
    (code := tmp_path / "toy.py").write_text('def f(x):\n    """Twice."""\n    return 2 * x\n')
    (page := tmp_path / "page.md").write_text("Before\n<!-- begin a b -->\n<!-- end a b -->\nAfter\n")
    monkeypatch.setattr(catalogue, "ROOT", tmp_path)
    monkeypatch.setitem(catalogue.STUDIES, "toy", catalogue.Study("page.md", ("toy --write",), ("toy.py",)))
    return code, page


def state(page):
    [row] = listing([page])
    return row["State"]


def test_a_table_is_stale_until_its_study_writes_it(study):
    _, page = study
    assert state(page) == "STALE"
    pages.publish("toy", {"a b": "| 1 |"}, page, is_current=False)
    assert state(page) == "STALE"
    pages.publish("toy", {"a b": "| 2 |"}, page)
    [row] = listing([page])
    assert (row["Table"], row["State"], row["Command"]) == ("a b", "current", "python -m toy --write")
    assert page.read_text().startswith("Before\n") and page.read_text().endswith(
        "| 2 |\n\n<!-- end a b -->\nAfter\n"
    )
    with pytest.raises(InputError, match="begin c"):
        pages.publish("toy", {"c": ""}, page)


@pytest.mark.parametrize(
    ("file", "text", "expected"),
    [
        ("toy.py", "def f(x):  # doubled\n\n    return (2*x)\n", "current"),
        ("toy.py", "def f(x):\n    return 3 * x\n", "STALE"),
        ("toy.py", "def f(x):\n    return 2 + x\n", "STALE"),
        ("toy.py", "def f(x):\n    return 2 * y\n", "STALE"),
        ("experiments/seed.py", "SEED = 2", "STALE"),
    ],
)
def test_code_and_the_seed_make_a_table_stale_and_comments_do_not(study, file, text, expected):
    code, page = study
    pages.publish("toy", {"a b": "| 2 |"}, page)
    (code.parent / file).write_text(text)
    assert state(page) == expected


@pytest.mark.parametrize(
    ("before", "after"), [("a[:n]", "a[n:]"), ("f(a, 0)", "f(a, None)"), ("{**a, b: c}", "{a: b, **c}")]
)
def test_the_same_names_in_other_places_make_a_table_stale(study, before, after):
    code, page = study
    code.write_text(before)
    pages.publish("toy", {"a b": "| 2 |"}, page)
    code.write_text(after)
    assert state(page) == "STALE"


def test_every_table_of_the_manual_names_a_study_whose_code_exists():
    root = catalogue.ROOT
    named = {row["Study"] for row in listing([root / "README.md", *(root / "docs").rglob("*.md")])}
    assert named == set(catalogue.STUDIES)
    assert all((root / path).exists() for study in catalogue.STUDIES.values() for path in study.code)


def test_a_rerun_runs_the_stale_study_unless_it_lacks_its_data(study, monkeypatch, capsys):
    code, page = study
    code.write_text("import pathlib, sys\npathlib.Path('ran').write_text(sys.argv[1])\n")
    monkeypatch.setitem(catalogue.STUDIES, "toy", catalogue.Study("page.md", ("toy $TOY_DATA",), ("toy.py",)))
    monkeypatch.setattr(command, "ROOT", code.parent)
    monkeypatch.delenv("TOY_DATA", raising=False)
    readme, ran = page.rename(page.with_name("README.md")), page.with_name("ran")

    def status(*, is_current):
        pages.publish("toy", {"a b": ""}, readme, is_current=is_current)
        with pytest.raises(typer.Exit) as ended:
            command.main(rerun=True)
        return ended.value.exit_code

    assert status(is_current=False) == 1 and "set TOY_DATA" in capsys.readouterr().err
    monkeypatch.setenv("TOY_DATA", "my data.csv")
    assert status(is_current=True) == 0 and not ran.exists()
    status(is_current=False)
    assert ran.read_text() == "my data.csv"
