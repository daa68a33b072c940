import numpy as np
import pandas as pd
import pytest

from risa_torch import InputError, RISAFitter, RISAWarning
from risa_torch.report import plot_fit
from tests.tables.trial import trial

ONE = {"n_groups": 1, "errors": "normal"}
pytestmark = pytest.mark.filterwarnings("error::risa_torch.errors.RISAWarning")


def gappy():
    frame = trial().reset_index(drop=True)
    return frame.assign(
        age=frame["age"].mask(frame.index % 5 == 0), site=frame["site"].mask(frame.index % 7 == 0)
    )


def fit(frame, common="log(age) + site + marker", **options):
    options = {"varying": "treated", "common": common, "impute_missing": True} | options
    return RISAFitter(**ONE).fit(frame, "months", "died", **options)


@pytest.mark.parametrize(
    "types", [{}, {"age": "Int64", "site": "category"}, {"age": str, "site": "string"}], ids=str
)
def test_the_fit_is_that_of_a_table_filled_by_hand_and_is_saved(types, tmp_path, capsys):
    frame = gappy()
    fills = {"age": frame["age"].quantile(0.5, "lower"), "site": frame["site"].mode()[0]}
    by_hand = frame.fillna(fills).assign(a=frame["age"].isna(), s=frame["site"].isna())
    expected = fit(by_hand, "log(age) + site + marker + a + s", impute_missing=False)
    fitter = fit(frame.astype(types))
    assert fitter.summary.to_numpy() == pytest.approx(expected.summary.to_numpy())
    assert fitter.summary.index[-2:].tolist() == [("common", "age (missing)"), ("common", "site (missing)")]
    fitter.save(tmp_path / "m")
    loaded = RISAFitter.load(tmp_path / "m")
    assert loaded.predict_median(frame).tolist() == pytest.approx(expected.predict_median(by_hand).tolist())
    assert loaded.predict_median(frame.iloc[0])[0] == pytest.approx(expected.predict_median(by_hand)[0])
    loaded.print_summary()
    said = " ".join(capsys.readouterr().out.split())
    assert f"age for 48 (with {fills['age']:g}" in said and "site for 35" in said


def test_the_users_rows_keep_their_gaps():
    fitter = fit(gappy(), membership="age")
    assert fitter.data_["age"].isna().sum() == 48 and fitter._coding.membership.names == [
        "age",
        "age (missing)",
    ]
    assert fitter.describe_groups().loc[("age", "share with no value")].iloc[0] == pytest.approx(0.2)
    assert plot_fit(fitter, covariate="age").lines


@pytest.mark.parametrize("column", ["treated", "months", "died"])
def test_a_treatment_or_an_outcome_is_never_filled(column):
    frame = gappy()
    with pytest.raises(InputError, match=f"missing: '{column}' in row 3\\."):
        fit(frame.assign(**{column: frame[column].mask(frame.index == 3)}), "age + treated:marker")


def test_an_indicator_that_others_imply_or_without_events_is_left_out():
    frame = gappy()
    frame = frame.assign(marker=frame["marker"].mask(frame["age"].isna()), asked=frame["site"].notna())
    frame["dose"] = np.where(frame["died"] == 0, np.nan, frame.index % 4)
    names = fit(frame, "age + marker + site + asked + dose")._coding.common.names
    assert [name for name in names if "missing" in name] == ["age (missing)"]


def test_a_gap_that_the_fit_never_met_is_filled_aloud():
    fitter, subject = fit(gappy()), gappy().iloc[[1]]
    with pytest.warns(RISAWarning, match="lack 'marker', which no fitted subject did"):
        found = fitter.predict_median(subject.assign(marker=np.nan))
    usual = subject.assign(marker=gappy()["marker"].quantile(0.5, "lower"))
    pd.testing.assert_series_equal(found, fitter.predict_median(usual))


def test_the_refusal_offers_filling_for_covariates_only():
    with pytest.raises(InputError, match=r"drop_missing=.*impute_missing="):
        fit(gappy(), impute_missing=False)
    with pytest.raises(InputError, match="'age' is empty"):
        fit(gappy().assign(age=np.nan))
