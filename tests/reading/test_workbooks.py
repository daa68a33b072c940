"""What a spreadsheet shows but does not hold is named, and what it hides is left alone."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from openpyxl.styles import Font
from openpyxl.worksheet.cell_range import CellRange

from risa_torch.errors import InputError, RISAWarning
from tests.reading.books import workbook

ROWS = [["t", "dose", "site"], [1, 0.5, "a"], [2, 1.5, "a"], [3, 2.5, "b"]]
pytestmark = pytest.mark.filterwarnings("error::risa_torch.errors.RISAWarning")


def test_memory_follows_the_filled_cells(read):
    def edit(book):
        book["data"]["F262144"].font = Font(bold=True)
        book["Sheet"].merged_cells.add(CellRange("A1:Z20000"))

    content = workbook(edit, data=ROWS)
    tracemalloc.start()
    try:
        table, peak = read(content), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert table.to_numpy().tolist() == ROWS[1:] and peak < 5e6


@pytest.mark.parametrize(
    "as_file", [lambda rows: workbook(data=rows), lambda rows: "\n".join(map(",".join, rows))]
)
def test_error_cells_are_named_and_missing(read, as_file):
    rows = [["dose", "site"], ["1.5", "#REF!"], ["#DIV/0!", "a"], ["2", "#VALUE!"]]
    with pytest.warns(RISAWarning) as caught:
        table = read(as_file(rows))
    assert "'dose' has spreadsheet error cells in row 3" in str(caught[0].message)
    assert "'site' has spreadsheet error cells in rows 2, 4" in str(caught[1].message)
    np.testing.assert_array_equal(table["dose"], [1.5, np.nan, 2])
    assert list(table["site"].isna()) == [True, False, True]


def test_formulas_without_a_value_are_named(read):
    with pytest.warns(RISAWarning, match="'dose' has formulas with no stored value in row 5.*save it"):
        read(workbook(data=[*ROWS, [4, "=B4+1", "b"]]))
    with pytest.raises(InputError, match=r"no data below.*formulas with no stored value"):
        read(workbook(data=[["t", "dose"], ["=1", "=2"]]))


def test_merged_cells_are_named_unless_they_hold_a_title(read):
    rows = [["Trial 7"], *ROWS]
    assert len(read(workbook(lambda book: book["data"].merge_cells("A1:C1"), data=rows))) == 3
    with pytest.warns(RISAWarning, match="'site' has merged cells in row 4.*Unmerge"):
        read(workbook(lambda book: book["data"].merge_cells("C3:C4"), data=rows))


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_by_name_or_if_no_other_has_a_table(read, state):
    def hide(book):
        book["lookup"].sheet_state = state

    lookup = [["a", "b"], [1, 2]]
    content = workbook(hide, lookup=lookup, data=ROWS)
    assert list(read(content)) == ROWS[0] and list(read(content, sheet="lookup")) == lookup[0]
    with pytest.warns(RISAWarning, match="hidden 'lookup' was read"):
        assert list(read(workbook(hide, lookup=lookup))) == lookup[0]


def test_xls_has_dates_truth_values_errors_and_merged_cells(read):
    with pytest.warns(RISAWarning) as caught:
        table = read((Path(__file__).parent / "clean.xls").read_bytes(), sheet="odd")
    assert table.iloc[0].tolist() == ["2020-02-01 00:00:00", "True", 1.5, "a"]
    assert "'site' has merged" in str(caught[0].message)
    assert "'dose' has spreadsheet error" in str(caught[1].message)
