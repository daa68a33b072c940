"""From stored rows to the page."""

import re
import shutil

import pytest
import torch
from PIL import Image

from experiments.pages import page_of
from experiments.paper import credit, figures, page, tables
from experiments.paper.printed import printed
from risa_torch.errors import InputError
from risa_torch.sweep import store
from risa_torch.sweep.cell_rows import CellRows
from tests.sweep.helpers import run_cell


@pytest.fixture(scope="module")
def empty(tmp_path_factory):
    return page.read_studies([f"results='{tmp_path_factory.mktemp('none')}'"])


@pytest.fixture
def copy(tmp_path):
    return shutil.copyfile(page_of("paper"), tmp_path / "paper.md")


def blocks(path):
    found = re.findall(
        r"<!-- begin (\S+) -->(.*?)<!-- end \1 -->", path.read_text(encoding="utf-8"), re.DOTALL
    )
    return dict(found)


def invented(outcome):
    """Three runs 0.1 off the truth, one with a group too many, and one failure."""
    design = outcome.cell.design
    truth = outcome.truth if len(outcome.truth) else torch.zeros(2, 1).numpy()
    p = len(design.beta) if len(outcome.truth) else len(design.x)
    base = {"error": None, "converged": True, "environment": store.environment("cpu"), "beta": [0.5] * p}
    base |= {"estimator": "invented", "beta_se": [0.25] * p, "residuals": [-1.0, 0.0, 2.0]}
    rows = []
    for number, extra in enumerate([0, 0, 0, 1]):
        rho = (truth + 0.1).tolist() + [[99.0] * truth.shape[1]] * extra
        path = {"lambda": [0.1, 2.0], "n_groups": [len(rho), 1], "loss": [1.0, 3.0], "mbic": [0.5, 1.2]}
        base["rho_se"] = [[0.05]] * len(rho)
        rows.append({**base, "replication": number, "rho": rho, "n_groups": len(rho), "path": path})
    return CellRows(outcome.cell, [*rows, {**base, "replication": 4, "error": "failed"}])


def test_each_entry_of_the_papers_tables_belongs_to_a_cell(empty):
    quantities = ("n_groups", "rho1", "rho2", "rho3", "rho_rmse", "beta_rmse")
    counts = [
        sum(
            bool(printed(f"example{k}", outcome, name))
            for outcome in empty[f"example{k}"]
            for name in quantities
        )
        for k in range(1, 6)
    ]
    assert counts == [12 * (2 + 12), 4 * 4, 6 * (2 + 6), 12 * 2, 4]


def test_every_block_and_figure_is_rewritten_and_the_prose_is_kept(empty, copy, monkeypatch):
    monkeypatch.setattr(figures, "png", lambda figure: str(len(figure.axes)).encode())
    before, text = blocks(copy), copy.read_text(encoding="utf-8")
    assert (
        page.update(copy, {study: list(map(invented, outcomes)) for study, outcomes in empty.items()}) == []
    )
    after = blocks(copy)
    assert [name for name in before if before[name] == after[name] and name != "environment"] == []
    for name in before:
        text = text.replace(before[name], after[name])
    assert text == copy.read_text(encoding="utf-8")
    linked = set(re.findall(r"images/(paper-[\w-]+\.png)", text))
    assert linked == {file.name for file in copy.with_name("images").iterdir()}

    # Table S5 prints 5.29, 5, 0.67 and 0.70 for RISA. Three of five runs are right: ±√(0.3/5).
    row = next(line for line in after["example5.groups"].splitlines() if line.startswith("| RISA |"))
    assert "| 5.25 ±0.25 (5.29) |" in row
    assert "| 0.60 ±0.24 (0.70) | -0.10 | 5, 1 failed |" in row
    assert "from -0.40 (Example 3, case 1, censored 20%) to -0.09" in after["headline"]


def test_the_coefficient_table_gives_normal_p_values_beside_the_printed_ones(empty):
    table = credit.coefficients([invented(empty["german_credit"][0])])
    assert "| `residence` | 0.500 [0.250], 0.046 | 0.083 [0.040], 0.038 |" in table


def test_a_study_without_results_is_left_as_it_was(empty, copy, tmp_path):
    cell = next(o.cell for o in empty["example5"] if tables.name_of(o) == "RISA oracle")
    run_cell(cell, tmp_path, 2, 2)
    studies = empty | {"example5": [CellRows.read(o.cell, tmp_path, 100) for o in empty["example5"]]}
    before = blocks(copy)
    assert set(page.update(copy, studies)) == set(empty) - {"example5"}
    changed = {name for name, content in blocks(copy).items() if content != before[name]}
    assert changed - {"environment"} == {"example5.groups", "example5.effects"}
    with Image.open(tmp_path / "images" / "paper-example5.png") as image:
        assert image.format == "PNG"


def test_no_results_at_all_is_an_error(empty, copy):
    with pytest.raises(InputError, match=r"no results.*risa sweep"):
        page.update(copy, empty)
