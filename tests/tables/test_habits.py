"""The fitter on tables as people hold them, and its words for columns that are easily misread."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure

from risa_torch.errors import InputError, RISAWarning
from risa_torch.tables import RISAFitter, read_table
from tests.reading.books import workbook
from tests.tables.trial import fitted, trial

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.errors.RISAWarning")


def fit(frame, varying="treated", time="months", **options):
    return RISAFitter(n_groups=1, errors="normal").fit(frame, time, "died", varying=varying, **options)


def printed(fitter, capsys):
    fitter.print_summary(coefficients=True)
    return " ".join(capsys.readouterr().out.split())


def reloaded(fitter, folder):
    fitter.save(folder / "model")
    return RISAFitter.load(folder / "model")


def test_polars_frames_give_what_pandas_frames_do():
    frame = trial().sort_values("site", ascending=False).reset_index(drop=True)
    other = pl.from_pandas(frame).cast({"site": pl.Categorical})
    ours, expected = fit(other, common="site"), fit(frame, common="site")
    pd.testing.assert_frame_equal(ours.summary, expected.summary)
    pd.testing.assert_series_equal(ours.predict_median(other.lazy()), expected.predict_median(frame))
    pd.testing.assert_frame_equal(ours.describe_groups(other[["age"]]), expected.describe_groups(["age"]))
    with pytest.raises(InputError, match=r"pandas or polars DataFrame, not a numpy\.ndarray"):
        fit(frame.to_numpy())


@pytest.mark.parametrize("method", ["predict_median", "predict_survival_function", "predict_membership"])
def test_a_series_is_one_subject(method):
    predict = getattr(fitted(), method)
    assert predict(trial().iloc[3]).equals(predict(trial().iloc[[3]]))


def test_a_known_level_is_no_gap_in_a_table_of_one_row():
    frame = trial().assign(receptor=["+", "-"] * 120)
    fitter = fit(frame, common="receptor")
    assert fitter.predict_median(frame.iloc[1]).item() == pytest.approx(fitter.predict_median(frame).iloc[1])


def test_timedeltas_and_dates_are_days_also_after_saving(tmp_path, capsys):
    frame = trial().assign(span=lambda d: pd.to_timedelta(d.months, "D"), start=pd.Timestamp("2020-01-01"))
    frame["end"], plain = frame["start"] + frame["span"], fit(frame)
    for options in ({"time": "span"}, {"time": "end", "origin_col": "start"}):
        fitter = reloaded(fit(frame, **options), tmp_path)
        assert fitter.score(frame) == pytest.approx(plain.score(frame))
        np.testing.assert_allclose(
            fitter.predict_survival_function(frame, pd.Timedelta(weeks=1)),
            plain.predict_survival_function(frame, 7),
        )
        assert re.search(r"No event by [\d.]+ days", printed(fitter, capsys))
    with pytest.raises(InputError, match="unit it does not know"):
        plain.predict_survival_function(frame, pd.Timedelta(weeks=1))
    with pytest.raises(InputError, match="unit it does not know"):
        plain.score(frame.assign(months=frame["span"]))


@pytest.mark.parametrize("value", [1, 2])
def test_a_constant_column_is_called_the_baseline_that_it_is(value, tmp_path, capsys):
    frame = trial().assign(sex=value)
    with pytest.warns(RISAWarning, match=f"'sex' is {value} for every subject"):
        fitter = fit(frame, "sex", common="age")
    expected = re.search(r"the baseline time is .*?\)", printed(fit(frame, "1", common="age"), capsys))[0]
    text = printed(reloaded(fitter, tmp_path), capsys)
    assert expected in text and "sex (baseline)" in text and "multiplies" not in text
    assert [label.get_text() for label in fitter.plot(Figure().subplots()).get_yticklabels()] == ["age"]


def test_a_full_set_of_dummies_gives_baselines(capsys):
    frame = trial().assign(control=lambda d: 1 - d.treated)
    with pytest.warns(RISAWarning, match="'treated', 'control' together make a constant"):
        text = printed(fit(frame, "treated + age", common="control"), capsys)
    assert "baseline time where treated = 1 is" in text and "control (baseline)" in text
    assert "each unit of age multiplies" in text


@pytest.mark.parametrize(("scale", "step"), [(1e4, "10,000"), (1e-9, "1e-09")])
def test_a_ratio_is_stated_for_a_step_that_suits_the_unit(scale, step, capsys):
    frame = trial().assign(marker=lambda d: 2 * d.marker)
    expected = re.search(r"marker multiplies .*?\)", printed(fit(frame, "marker"), capsys))[0]
    text = printed(fit(frame.assign(marker=frame["marker"] * scale), "marker"), capsys)
    assert f"each step of {step} in {expected}" in text and f"marker (per {step})" in text


@pytest.mark.parametrize(
    ("varying", "level", "message"),
    [
        ("ward", "a", "at level 'a' of 'ward' has"),
        ("ward", "c", "at level 'c' of 'ward' has"),
        ("ward * site", "a", "at level 'a' of 'ward' has"),
    ],
)
def test_the_modified_bic_names_an_arm_without_events_even_if_it_is_the_reference(varying, level, message):
    frame = trial().assign(ward=["a", "b", "c"] * 80, died=lambda f: f["died"] * (f["ward"] != level))
    with pytest.raises(InputError, match=message):
        RISAFitter(selection="mbic").fit(frame, "months", "died", varying=varying, common="age")


def test_the_modified_bic_names_a_cell_of_an_interaction_without_events():
    frame = trial().assign(ward=["a", "b", "c"] * 80)
    frame.loc[(frame["ward"] == "a") & (frame["site"] == "north"), "died"] = 0
    with pytest.raises(InputError, match="level 'a' of 'ward' with level 'north' of 'site'"):
        RISAFitter(selection="mbic").fit(frame, "months", "died", varying="ward * site", common="age")


def test_a_gap_with_a_cause_gets_its_own_remedy(tmp_path):
    frame = trial(40)
    rows = [list(frame), *frame.to_numpy().tolist()]
    (tmp_path / "t").write_bytes(workbook(lambda book: book["data"].merge_cells("D3:E3"), data=rows))
    with pytest.raises(InputError, match=r"'site' in row 3.*Unmerge them and fill each one\.$"):
        fit(read_table(tmp_path / "t"), common="site")
    frame.loc["0007", "site"] = "#VALUE!"
    with pytest.raises(InputError, match=r"'site' in row 0007.*error cells such as #VALUE!"):
        fit(frame, common="site")
    with pytest.warns(RISAWarning, match="error cells"):
        assert list(fit(frame, common="site", drop_missing=True).dropped_) == ["0007"]


def test_a_model_of_the_first_release_keeps_its_slope_for_codes(capsys):
    folder = Path(__file__).parent / "version1"
    fitter, saved = (
        RISAFitter.load(folder / "codes.safetensors"),
        json.loads((folder / "codes.json").read_text()),
    )
    np.testing.assert_allclose(fitter.predict_median(pd.DataFrame(saved["new"])), saved["median"])
    assert "common Intercept" in printed(fitter, capsys) and ("common", "centre") in fitter.summary.index
