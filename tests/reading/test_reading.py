"""Files as people save them give the values of the clean table, or an error that names the cause."""

import codecs
import csv
import gzip
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from risa_torch.columns.column import Column
from risa_torch.errors import InputError, RISAWarning
from tests.reading.books import workbook

CLEAN = "time,died,âge,site\n12.5,1,61,Zürich\n3.25,0,47,São Paulo\n1040.0,1,-5,Zürich\n"
TABLE = pd.DataFrame(
    {
        "time": [12.5, 3.25, 1040],
        "died": [1.0, 0, 1],
        "âge": [61.0, 47, -5],
        "site": ["Zürich", "São Paulo", "Zürich"],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SEEDED = settings(derandomize=True, deadline=None, max_examples=80, database=None)


ROWS = [list(TABLE.columns), *TABLE.to_numpy().tolist()]
FORMS = {
    "clean": CLEAN,
    "utf-8 mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1040", "1.040"),
    "thousands commas": CLEAN.replace("1040.0", '"1,040.0"'),
    "excel's sep line": "sep=;\n" + EUROPEAN,
    "title": "Trial 7, final; do not share\nExported:,2024-01-31,,\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "blank columns": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "spaces": CLEAN.replace(",", " ,\u00a0").replace("Zürich", '"Zürich" ').replace('\u00a0"', ' "'),
    "decomposed accents": CLEAN.replace("ü", "u\u0308").replace("â", "a\u0302"),
    "minus sign": CLEAN.replace("-", "−"),
    "xlsx": workbook(notes=[["Read me"]], data=[["Trial 7"], [], *ROWS]),
    "xls": (Path(__file__).parent / "clean.xls").read_bytes(),
    "gzip": gzip.compress(EUROPEAN.encode("utf-16")),
    "gzip of a workbook": gzip.compress(workbook(data=ROWS)),
    "one row with a closing delimiter": CLEAN.replace("Paulo", "Paulo,"),
    "a line break in a cell": CLEAN.replace("São Paulo", '"São\nPaulo"'),
    "parquet": TABLE.to_parquet(),
    "parquet with an index": TABLE.set_index("time").to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]).reset_index(drop=True), TABLE)


@pytest.mark.parametrize("words", [["Zürich", "São Paulo"], ["ñ", "1"], ["°", "±"], ["É", "<5"]])
def test_western_european_text_is_guessed_aloud(read, words):
    content = f"time,site\n1,{words[0]}\n2,{words[1]}\n".encode("cp1252")
    with pytest.warns(RISAWarning, match=f"cp1252, which gives '{words[0]}'.*encoding= in read_table"):
        assert list(read(content)["site"]) == words


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("word", ["✓", "°", "ÉÈÀ", "東京", "#?"])
def test_unicode_is_recognised_though_a_table_is_no_prose(read, encoding, word):
    assert set(read(("t,x\n" + f"1,{word}\n" * 50).encode(encoding))["x"]) == {word}


def test_a_named_encoding_is_obeyed(read):
    assert list(read("time,site\n1,Plzeň\n".encode("cp1250"), encoding="cp1250")["site"]) == ["Plzeň"]


def test_the_index_holds_the_files_row_numbers(read):
    assert list(read("Title\n\na,b\n1,2\n\n3,4\n").index) == [4, 6]
    assert list(read('a,b\n1,"x\ny"\n\n2,z,\n3,z\n').index) == [2, 4, 5]


def test_a_footnote_is_left_out_aloud(read):
    with pytest.warns(RISAWarning, match="note below the table: row 6"):
        assert len(read(CLEAN + "\nSource: the registry\n")) == 3


def test_codes_with_leading_zeros_or_many_digits_stay_text(read):
    table = read("a,b\n007,12345678901234567891\n8,5\n")
    assert table.to_numpy().tolist() == [["007", "12345678901234567891"], ["8", "5"]]


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", "NaN", "null", "#N/A", ".", "-", "?", "None"])
def test_spellings_of_missing(read, spelling):
    np.testing.assert_array_equal(read(f"a,b\n1.5,1\n{spelling},2\n")["a"], [1.5, np.nan])


def test_none_and_minus_can_be_categories(read):
    table = read("pain,receptor,t\nNone,+,1\nMild,-,2\nNA,,3\n")
    assert (
        list(Column(table["pain"]).missing())
        == list(Column(table["receptor"]).missing())
        == [False, False, True]
    )


@pytest.mark.parametrize(
    "content", ["a;b\n1.234;1\n987;2\n", 'a,b\n"1,234",1\n987,2\n', 'a,b\n1.234,0.5\n2.345,1\n"1,5",2\n']
)
def test_a_number_with_two_readings_is_refused_when_used(read, content):
    with pytest.raises(InputError, match=r"ambiguous: '1.234' in row 2.*decimal= in read_table"):
        Column(read(content)["a"]).numbers()


def test_an_option_or_another_column_settles_the_decimal_mark(read):
    assert read("a;b\n1.234;1\n", decimal=",")["a"].item() == 1234
    assert read("a;b\n1.234;1\n", decimal=".")["a"].item() == 1.234
    assert read("a;b\n1.234;0,5\n")["a"].item() == 1234
    assert read("a,b\n1.234,1\n")["a"].item() == 1.234


def test_a_sheet_is_chosen_by_name(read):
    content = workbook(old=[["a", "b"], [1, 2]], new=[["a", "b"], [3, 4]])
    assert read(content, sheet="New")["a"].item() == 3
    with pytest.raises(InputError, match=r"'old', 'new'.*sheet= in read_table"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n\n", "empty"),
        ("a,b\n", "no data below"),
        ("1,2\n3,4\n", "Row 1 holds numbers"),
        ("a,b\n1,2\n3,4,5\n", "2 cells, unlike row 3"),
        ("a,b,c\n1,2,3\n4,5\n", "3 cells, unlike row 3"),
        ('a,b\n1,"x\n2,y\n3,z\n', "Row 2 cannot be split"),
        (CLEAN.encode() + b"1,1,1,\x81\n", "not utf-8 text in line 5"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(256)), "not .*text"),
        (b"\xd0\xcf\x11\xe0", "xls"),
        (FORMS["gzip"][:30], "gzip file is damaged"),
        (b"$FL2@(#) SPSS\x00", "SPSS file is damaged"),
        (FORMS["xlsx"][:200], "xlsx"),
        (FORMS["parquet"][:200], "Parquet file is damaged"),
    ],
    ids=range(13),
)
def test_a_broken_file_is_refused_with_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@SEEDED
@given(
    rows=st.lists(
        st.tuples(st.floats(-1e12, 1e12), st.integers(-(10**9), 10**9), st.text('aé,;|"', max_size=6)),
        max_size=8,
    ),
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.booleans(),
)
def test_what_the_csv_module_writes_is_read_back(read, rows, delimiter, decimal, encoding, quoting, title):
    rows = [(real, whole, f"x{word}") for real, whole, word in [(0.5, 1, ""), *rows]]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting)
    writer.writerows([["A title"]] * title + [["real", "whole", "word"]])
    writer.writerows((repr(real).replace(".", decimal), whole, word) for real, whole, word in rows)
    assert list(read(text.getvalue().encode(encoding)).itertuples(index=False)) == rows


@SEEDED
@given(st.binary(max_size=60) | st.text('ab1.,;\t"\n\r -', max_size=60))
@pytest.mark.filterwarnings("ignore::risa_torch.errors.RISAWarning")
def test_any_content_gives_rows_or_an_input_error(read, content):
    try:
        table = read(content)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert len(table) and table.index.is_monotonic_increasing


def test_a_long_column_of_distinct_cells_is_read_as_a_short_one_is(read):
    rows = [f"P{k} ;{k},5" for k in range(6000)] + ["", "P1;NA", "P2;1,5"]
    frame = read("\n".join(["id;dose", *rows]).encode())
    assert frame["dose"].dropna().tolist() == [k + 0.5 for k in range(6000)] + [1.5]
    assert frame["id"].tolist()[-3:] == ["P5999", "P1", "P2"]
