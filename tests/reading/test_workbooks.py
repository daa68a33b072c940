"""What a spreadsheet shows but does not hold is named, and what it hides is left alone."""

import datetime
import io
import re
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from openpyxl.styles import Font
from openpyxl.worksheet.cell_range import CellRange

from risa_torch.errors import InputError, RISAWarning
from tests.coding.read import as_durations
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
    with pytest.raises(InputError, match="only formulas with no stored value in row 2"):
        read(workbook(data=[["t", "dose"], ["=1", "=2"]]))


def with_results(cells, *, is_stale):
    """A workbook whose last two doses are formulas, each stored as a type and an element for its value."""
    source = zipfile.ZipFile(io.BytesIO(workbook(data=[*ROWS, [4, "=4", "b"], [5, "=5", "b"]])))
    with zipfile.ZipFile(content := io.BytesIO(), "w") as target:
        for name in source.namelist():
            text = source.read(name).decode().replace('fullCalcOnLoad="1"', 'fullCalcOnLoad="1"' * is_stale)
            for n, (kind, value) in enumerate(cells, 5):
                text = re.sub(f'<c r="B{n}">.*?</c>', f'<c r="B{n}" t="{kind}"><f>A{n}</f>{value}</c>', text)
            target.writestr(name, text)
    return content.getvalue()


@pytest.mark.parametrize(
    ("cell", "is_stale"), [(("n", "<v>0</v>"), True), (("str", "<v></v>"), True), (("str", ""), False)]
)
def test_a_filler_is_no_result_of_a_formula(read, cell, is_stale):
    with pytest.warns(RISAWarning, match="'dose' has formulas with no stored value in rows 5, 6"):
        table = read(with_results([cell] * 2, is_stale=is_stale))
    np.testing.assert_array_equal(table["dose"], [0.5, 1.5, 2.5, np.nan, np.nan])


@pytest.mark.parametrize(
    ("second", "is_stale", "expected"),
    [(("n", "<v>0</v>"), False, 0), (("n", "<v>1</v>"), True, 1), (("str", "<v></v>"), False, np.nan)],
)
def test_a_calculated_zero_or_blank_is_a_result(read, second, is_stale, expected):
    table = read(with_results([("n", "<v>0</v>"), second], is_stale=is_stale))
    np.testing.assert_array_equal(table["dose"][3:], [0, expected])


def test_cells_merged_downwards_share_their_value_and_others_are_named(read):
    def merged(area):
        return read(workbook(lambda book: book["data"].merge_cells(area), data=[["Trial 7"], *ROWS]))

    assert merged("A1:C1").to_numpy().tolist() == merged("C3:C4").to_numpy().tolist() == ROWS[1:]
    with pytest.warns(RISAWarning, match="'site' has cells that are merged .* in row 4.*Unmerge"):
        merged("B4:C4")


def test_elapsed_hours_are_days(read):
    spans = [[datetime.timedelta(days), 1] for days in (0.25, 1.5, 100.75)]
    xls = (Path(__file__).parent / "spans.xls").read_bytes()
    for content in (workbook(data=[["hours", "x"], *spans]), xls, "hours\n6:00:00\n36:00:00\n2418:00:00\n"):
        assert as_durations(read(content)["hours"]).tolist() == [0.25, 1.5, 100.75]
    assert as_durations(read(xls)["clock"]).tolist() == [0.125, 0.25, 0.375]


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
    assert table["site"].iloc[1] == "a" and "'dose' has spreadsheet error" in str(caught[0].message)
