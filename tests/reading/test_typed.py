"""SAS, SPSS and Stata files keep their value labels and their declared missing values."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from risa_torch.columns.column import Column
from risa_torch.errors import InputError
from risa_torch.formulas.design import FormulaDesign
from risa_torch.formulas.where import select_rows
from risa_torch.tables import read_table
from tests.coding.read import as_events

FRAME = pd.DataFrame({"age": [61.0, 90, 47, 52], "stage": [2, 1, 9, 2], "died": [1, 0, 0, 1]})
LABELS = {
    "age": {90: "90 or older"},
    "stage": {1: "mild", 2: "grave", 9: "refused"},
    "died": {0: "alive", 1: "dead"},
}
pytestmark = pytest.mark.filterwarnings("error::risa_torch.errors.RISAWarning")


@pytest.fixture
def spss(tmp_path):
    def write(**labels):
        path = tmp_path / "trial.sav"
        pyreadstat.write_sav(
            FRAME, path, variable_value_labels=LABELS | labels, missing_ranges={"stage": [9]}
        )
        return path

    return write


def check_labels(table):
    assert list(table.index) == [1, 2, 3, 4] and list(table["age"]) == [61, 90, 47, 52]
    assert list(table["stage"].cat.categories) == ["mild", "grave"]
    assert list(Column(table["stage"]).missing()) == [False, False, True, False]
    assert list(table["died"]) == ["dead", "alive", "alive", "dead"]


def test_spss_plain_and_gzipped(spss, read):
    check_labels(read_table(spss()))
    check_labels(read(gzip.compress(spss().read_bytes())))


@pytest.mark.parametrize("version", [10, 15])
def test_stata_with_an_extended_missing_value(tmp_path, version):
    options = {"variable_value_labels": LABELS, "missing_user_values": {"stage": ["a"]}, "version": version}
    pyreadstat.write_dta(FRAME.assign(stage=[2, 1, "a", 2]), tmp_path / "trial", **options)
    check_labels(read_table(tmp_path / "trial"))


@pytest.mark.parametrize("version", [5, 8, "sas7bdat"])
def test_sas_takes_labels_from_the_catalogue_beside_it(tmp_path, version):
    """pyreadstat writes neither sas7bdat nor catalogues, so ReadStat's C library wrote these from FRAME."""
    frame, path, here = FRAME.assign(stage=[2, 1, np.nan, 2]), tmp_path / "trial", Path(__file__).parent
    if version == "sas7bdat":
        path.write_bytes((here / "trial.sas7bdat.gz").read_bytes())
    else:
        formats = {"stage": "STAGE8.", "died": "DIED."}
        pyreadstat.write_xport(frame, path, file_format_version=version, variable_format=formats)
    np.testing.assert_array_equal(read_table(path), frame)
    (tmp_path / "formats.sas7bcat").write_bytes(gzip.decompress((here / "formats.sas7bcat.gz").read_bytes()))
    check_labels(read_table(path))
    (tmp_path / "trial.sas7bcat").write_text("damaged")
    with pytest.raises(InputError, match=r"'trial\.sas7bcat' cannot be read"):
        read_table(path)


@pytest.mark.parametrize("values", [[], [1], ["Dead"]])
def test_a_labelled_event_is_known_by_its_code_or_its_label(spss, values):
    column = read_table(spss())["died"]
    assert list(as_events(column, *values)) == [True, False, False, True]
    assert list(Column(column).numbers()) == [1, 0, 0, 1]


def test_a_1_that_is_labelled_censored_is_refused(spss, tmp_path):
    column = read_table(spss(died={0: "relapse", 1: "Censored"}))["died"]
    with pytest.raises(InputError, match=r"probably 'relapse', with event_value="):
        as_events(column)
    with pytest.raises(InputError, match="'lost' seems to mean censored"):
        as_events(labelled(tmp_path, [0, 1], {0: "dead", 1: "lost"}, "CNSR")["CNSR"])


def test_labels_with_a_gap_give_categories_and_repeated_ones_stay_apart(spss):
    table = read_table(spss(age={52: "a", 61: "b", 90: "c"}, stage={1: "other", 2: "other"}))
    assert list(table["age"].cat.categories) == ["47", "a", "b", "c"]
    assert list(table["stage"].cat.categories) == ["other (1)", "other (2)"]


def labelled(folder, values, labels, name="v"):
    pyreadstat.write_sav(pd.DataFrame({name: values}), folder / "t", variable_value_labels={name: labels})
    return read_table(folder / "t")


@pytest.mark.parametrize(
    ("values", "kept", "missing"),
    [
        ([40, 50, 60], {}, {999: "Refused", 998: "Don't know"}),
        ([40, 50, 60], {99: "99 or older"}, {-9: "Keine Angabe", 888: "Trifft nicht zu"}),
        ([2, 3, 4, 5, 6], {1: "Not at all", 7: "Very much"}, {8: "8. Not applicable"}),
        ([2, 3, 4], {1: "nie", 5: "immer"}, {9: "weiß nicht"}),
        ([2, 4], {1: "Declined a lot", 3: "The same", 5: "Rose a lot"}, {}),
        ([2], {1: "low", 3: "high"}, {}),
        ([3, 4, 5], {1: "Not at all", 9: "Extremely"}, {}),
        ([40, 55, 60], {0: "Worst health", 100: "Best health"}, {}),
        ([0, 1, 2], {-3: "Disagree", 3: "Agree"}, {}),
        ([20, 30, 40], {0: "None"}, {}),
    ],
)
def test_a_code_for_no_answer_is_missing_and_the_ends_of_a_scale_are_not(tmp_path, values, kept, missing):
    table = labelled(tmp_path, [*values, *kept, *missing], kept | missing)
    np.testing.assert_array_equal(table["v"], [*values, *kept, *[np.nan] * len(missing)])


def test_the_code_of_a_category_for_no_answer_is_no_number(tmp_path):
    table = labelled(tmp_path, [1, 2, 9, 1], {1: "low", 2: "high", 9: "Refused"})
    with pytest.raises(InputError, match="'Refused' in row 3"):
        FormulaDesign("common", "I(v)").learn(table)
    FormulaDesign("common", "I(v)").learn(table[select_rows(table, "v != 9")])


def test_a_data_set_of_a_transport_file_is_chosen_like_a_sheet(tmp_path, read):
    for version in (5, 8):
        files = []
        for name, frame in (("ADSL", FRAME), ("ADTTE", FRAME[["died"]][:3])):
            pyreadstat.write_xport(frame, tmp_path / "t", table_name=name, file_format_version=version)
            files.append((tmp_path / "t").read_bytes())
        for content in (files[0] + files[1][240:], files[0] + files[1]):
            np.testing.assert_array_equal(read(content, sheet="adsl"), FRAME)
            assert read(content, sheet="ADTTE").to_dict("list") == {"died": [1, 0, 0]}
            with pytest.raises(InputError, match=r"'ADSL', 'ADTTE'.*sheet="):
                read(content)


@pytest.mark.parametrize("writer", ["to_stata", "to_parquet"])
def test_single_precision_gives_the_numbers_that_were_typed(tmp_path, writer):
    typed = [0.05, 0.1, 0.3, np.nan, 1234.567, 123456792]
    getattr(pd.DataFrame({"dose": np.float32(typed)}), writer)(tmp_path / "t")
    np.testing.assert_array_equal(read_table(tmp_path / "t")["dose"], typed)
    assert select_rows(read_table(tmp_path / "t"), "dose <= 0.1").sum() == 2


def test_sas_numbers_of_a_short_length_are_those_that_were_typed(tmp_path, read):
    typed = [0.1, 0.3, 72.45, 2.0] * 5
    pyreadstat.write_xport(pd.DataFrame({"dose": typed}), tmp_path / "t", file_format_version=5)
    content = bytearray((tmp_path / "t").read_bytes())
    content[645] = 4  # the column's length
    content[-160:] = b"".join(content[-160:][k : k + 4] for k in range(0, 160, 8))
    assert read(bytes(content))["dose"].tolist() == typed


def test_a_far_date_in_parquets_old_timestamps(tmp_path):
    frame = pd.DataFrame({"end": np.array(["9999-12-31", "2020-02-11"], dtype="datetime64[s]")})
    frame.to_parquet(tmp_path / "t", use_deprecated_int96_timestamps=True)
    assert read_table(tmp_path / "t")["end"].astype(str).tolist() == ["9999-12-31", "2020-02-11"]


SPSS_DAY = 86_400 * 159_731  # 11 February 2020


@pytest.mark.parametrize(
    ("kind", "form", "number", "expected"),
    [
        ("dta", "%td", 21_956, "2020-02-11"),
        ("dta", "%tdDD/NN/CCYY", 21_956, "2020-02-11"),
        ("dta", "%tcDDmonCCYY_HH:MM", 21_956.5 * 86_400_000, "2020-02-11 12:00"),
        ("dta", "%tw", 3125, "2020-02-05"),
        ("dta", "%tm", 721, "2020-02-01"),
        ("dta", "%tq", 241, "2020-04-01"),
        ("dta", "%th", 121, "2020-07-01"),
        ("dta", "%ty", 2020, "2020-01-01"),
        ("xport", "MONYY7.", 21_956, "2020-02-11"),
        ("xport", "WORDDATE18.", 21_956, "2020-02-11"),
        ("xport", "DATE9.", 2_936_549, "9999-12-31"),
        ("xport", "DTDATE9.", 21_956 * 86_400, "2020-02-11"),
        ("xport", "TIME8.", 108_000, pd.Timedelta(hours=30)),
        ("sav", "MOYR8", SPSS_DAY, "2020-02-11"),
        ("sav", "QYR8", SPSS_DAY, "2020-02-11"),
        ("sav", "DTIME11", 108_000, pd.Timedelta(hours=30)),
    ],
)
def test_dates_and_spans_in_any_display_format(tmp_path, kind, form, number, expected):
    frame = pd.DataFrame({"when": [number, np.nan], "other": [1.0, 2]})
    getattr(pyreadstat, f"write_{kind}")(frame, tmp_path / "t", variable_format={"when": form})
    column = read_table(tmp_path / "t")["when"]
    assert column[1] == (pd.Timestamp(expected) if isinstance(expected, str) else expected)
    assert list(Column(column).missing()) == [False, True]
    assert Column(column[:1]).numbers() == [number]  # as a covariate
