import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines import LogNormalAFTFitter
from lifelines.datasets import load_rossi
from scipy.integrate import trapezoid

from risa_torch.errors import InputError, NotFittedError, RISAWarning
from risa_torch.model import RISAModel
from risa_torch.tables import RISAFitter
from tests.tables.trial import BETA, RHO, fit, fitted, trial

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.errors.RISAWarning")
ONE_GROUP = {"n_groups": 1, "errors": "normal"}


def test_the_simulated_groups_and_effects_are_recovered():
    fitter, frame = fitted(), trial()
    coef = fitter.summary["coef"]
    assert fitter.n_groups_ == 2
    assert [coef["group 0", "treated"], coef["group 1", "treated"]] == pytest.approx(RHO, abs=0.15)
    assert [coef["common", "age"], coef["common", "site[T.south]"]] == pytest.approx(BETA, rel=0.25)
    assert coef["membership 1", "marker"] == pytest.approx(2, abs=0.8)
    assert fitter.informative_.equals(frame["treated"] == 1)
    assert (fitter.labels_ == frame["truth"])[fitter.informative_].mean() > 0.97


def test_one_normal_group_predicts_and_scores_as_lifelines_log_normal_model():
    rossi, times = load_rossi(), [10.0, 30.0]
    ours = RISAFitter(**ONE_GROUP).fit(rossi, "week", "arrest", varying="fin", common="age + C(race)")
    theirs = LogNormalAFTFitter().fit(rossi, "week", "arrest", formula="fin + age + C(race)")
    new = rossi.iloc[[5, 2, 9]]
    close = {"rtol": 0.01, "check_names": False}
    pd.testing.assert_frame_equal(
        ours.predict_survival_function(new, times),
        theirs.predict_survival_function(new, times=times),
        **close,
    )
    pd.testing.assert_series_equal(ours.predict_median(new), theirs.predict_median(new), **close)
    pd.testing.assert_series_equal(
        ours.predict_percentile(new, p=0.9), theirs.predict_percentile(new, p=0.9), **close
    )
    for method in ("log_likelihood", "concordance_index"):
        assert ours.score(rossi, method) == pytest.approx(theirs.score(rossi, method), abs=0.002)


def test_means_and_remaining_times_are_those_of_lifelines_log_normal_model():
    rossi, times, after = load_rossi(), [10.0, 30.0], pd.Series([0.0, 20, 45], index=[5, 2, 9])
    ours = RISAFitter(**ONE_GROUP).fit(rossi, "week", "arrest", varying="fin", common="age")
    theirs = LogNormalAFTFitter().fit(rossi, "week", "arrest", formula="fin + age")
    new, given = rossi.loc[after.index], after.to_numpy()
    np.testing.assert_allclose(ours.predict_expectation(new), theirs.predict_expectation(new), rtol=0.01)
    np.testing.assert_allclose(
        ours.predict_survival_function(new, times, conditional_after=after.iloc[::-1]),
        theirs.predict_survival_function(new, times=times, conditional_after=given),
        rtol=0.01,
    )
    remaining = ours.predict_median(new, conditional_after=after)
    for row in after.index:
        then, later = theirs.predict_survival_function(new, times=after[row] + np.array([0, remaining[row]]))[
            row
        ]
        assert later / then == pytest.approx(0.5, abs=0.005)


def test_a_restricted_mean_is_the_area_under_the_remaining_survival():
    new, times = trial().iloc[:3], np.linspace(0, 30, 3001)
    curves = fitted().predict_survival_function(new, times, conditional_after=2)
    means = fitted().predict_expectation(new, horizon=30, conditional_after=2)
    np.testing.assert_allclose(means, trapezoid(curves, times, axis=0), rtol=1e-3)


def test_an_infinite_mean_is_restricted_to_the_follow_up_aloud():
    fitter, new = fit(trial(), {"n_groups": 1, "errors": "t4"}), trial().iloc[0]
    horizon = float(f"{trial()['months'].max():.2g}")
    with pytest.warns(RISAWarning, match=f"restricted to horizon={horizon:g}"):
        mean = fitter.predict_expectation(new).item()
    assert mean == fitter.predict_expectation(new, horizon=horizon).item() < horizon


@pytest.mark.parametrize(
    ("after", "message"),
    [([1, 2], "each of the 3"), ([1, -1, np.nan], "rows 0239, 0238"), (pd.Series([1, 2, 3]), "index")],
)
def test_times_already_survived_must_fit_the_subjects(after, message):
    with pytest.raises(InputError, match=f"conditional_after.*{message}"):
        fitted().predict_median(trial().iloc[:3], conditional_after=after)


def test_prediction_needs_neither_every_level_nor_the_column_order():
    frame = trial()
    south = frame.loc[frame["site"] == "south", ["marker", "site", "age", "treated"]]
    pd.testing.assert_series_equal(
        fitted().predict_median(south), fitted().predict_median(frame)[south.index]
    )


def test_membership_given_the_outcome_is_the_fitted_membership():
    pd.testing.assert_frame_equal(
        fitted().predict_membership(trial(), use_outcome=True), fitted().membership_, atol=1e-6
    )


def test_groups_are_described_by_weighted_means_of_the_informative_subjects():
    frame, table = trial(), fitted().describe_groups(["truth", "site"])
    weights = fitted().membership_["group 1"] * frame["treated"]
    assert table["group 1"].tolist() == pytest.approx(
        [
            weights.sum(),
            *(
                np.average(v, weights=weights)
                for v in (frame.truth, frame.site == "north", frame.site == "south")
            ),
        ]
    )
    assert table.loc[("truth", "mean"), "no evidence"] == pytest.approx(
        frame.query("treated == 0").truth.mean()
    )


def test_another_frame_is_described_by_its_index_and_may_have_gaps():
    other = trial()[["truth"]].where(trial()["age"] > 50).iloc[::-1]
    table = fitted().describe_groups(other)
    assert table.loc[("truth", "mean")].tolist()[:2] == pytest.approx([0, 1], abs=0.05)
    assert table.loc[("truth", "share with no value")].between(0.2, 0.6).all()


def test_missing_values_are_refused_or_dropped_and_counted(capsys):
    frame = trial()
    frame.loc["0007", "age"], frame.loc["0009", "site"], frame.loc["0011", "truth"] = np.nan, "n/a", np.nan
    before = frame.copy()
    with pytest.raises(InputError, match=r"'age' in row 0007; 'site' in row 0009.*drop_missing=True"):
        fit(frame)
    fitter = fit(frame, ONE_GROUP, drop_missing=True)
    fitter.print_summary()
    assert "Dropped 2 with missing values: rows 0009, 0007" in " ".join(capsys.readouterr().out.split())
    assert list(fitter.labels_.index) == [name for name in frame.index if name not in ("0007", "0009")]
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"common": "treated + age"}, "both the varying and the common"),
        ({"common": "log(months)"}, "part of the outcome"),
        ({"varying": ""}, "write 1 for subgroup intercepts"),
        ({"common": "age + I(2 * age)"}, r"I\(2 \* age\)"),
    ],
)
def test_a_failed_fit_names_the_cause_and_leaves_the_earlier_one_whole(changes, message):
    fitter = copy.deepcopy(fitted())
    with pytest.raises(InputError, match=message):
        fitter.fit(trial(), "months", "died", **{"varying": "treated"} | changes)
    assert fitter.predict_median(trial()).equals(fitted().predict_median(trial()))


def test_saving_and_pickling_keep_formulas_levels_and_transforms(tmp_path):
    fitter = fit(trial(), ONE_GROUP, common="bs(age, df=4) + scale(marker) + site", membership=None)
    fitter.save(tmp_path / "model")
    loaded, new = RISAFitter.load(tmp_path / "model"), trial().iloc[:2]
    for other in (loaded, pickle.loads(pickle.dumps(fitter))):
        pd.testing.assert_frame_equal(
            other.predict_survival_function(new), fitter.predict_survival_function(new)
        )
        pd.testing.assert_frame_equal(other.summary, fitter.summary)
    with pytest.raises(NotFittedError, match="holds no subjects"):
        loaded.describe_groups()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda table: table["coding"]["common"].update(formula="print(age)"), "not supported"),
        (lambda table: table["coding"]["common"].update(state={}), "damaged"),
        (lambda table: table.pop("coding"), "damaged"),
        (lambda table: table.update(format=2), "newer"),
    ],
)
def test_an_altered_file_is_refused_at_loading(tmp_path, edit, message):
    path = tmp_path / "model"
    fitted().save(path)
    model = RISAModel.load(path)
    edit(model.metadata_["table"])
    model.save(path, metadata=model.metadata_)
    with pytest.raises(InputError, match=message):
        RISAFitter.load(path)


@pytest.mark.parametrize(
    "use", [lambda f: f.summary, lambda f: f.labels_, lambda f: f.predict_median(trial())]
)
def test_an_unfitted_fitter_says_so(use):
    with pytest.raises(NotFittedError, match="Call fit"):
        use(RISAFitter())
