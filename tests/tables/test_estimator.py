import pickle
import subprocess
import sys

import numpy as np
import pytest
import sklearn
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sksurv.metrics import as_integrated_brier_score_scorer, concordance_index_censored
from sksurv.util import Surv

from risa_torch.errors import InputError
from risa_torch.tables import RISAEstimator, RISAFitter
from tests.tables.trial import trial

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.errors.RISAWarning")
X, Y = trial()[["treated", "age", "site"]], Surv.from_dataframe("died", "months", trial())
ONE_GROUP = {"n_groups": 1, "errors": "normal"}


def fitter(rows=slice(None)):
    return RISAFitter(**ONE_GROUP).fit(
        trial().iloc[rows], "months", "died", varying="treated", common="age + site"
    )


def test_a_clone_has_the_settings_and_not_the_fit():
    estimator = RISAEstimator("treated", **ONE_GROUP).set_params(seed=3).fit(X, Y)
    twin = clone(estimator)
    assert twin.get_params() == estimator.get_params() and twin.seed == 3 and "seed=3" in repr(twin)
    with pytest.raises(NotFittedError):
        twin.predict(X)
    restored = pickle.loads(pickle.dumps(estimator))
    np.testing.assert_array_equal(restored.predict(X.iloc[:, ::-1]), estimator.predict(X.to_numpy()))
    with pytest.raises(TypeError, match="n_group"):
        RISAEstimator(n_group=1)


def test_a_pipeline_of_arrays_predicts_as_the_fitter_and_scores_as_scikit_survival():
    coding = make_column_transformer(
        (StandardScaler(), ["treated", "age"]), (OneHotEncoder(drop="first"), ["site"])
    )
    pipeline = make_pipeline(coding, RISAEstimator("x0", **ONE_GROUP)).fit(X, Y)
    risk = pipeline.predict(X)
    np.testing.assert_allclose(np.exp(-risk), fitter().predict_median(X), rtol=1e-3)
    assert pipeline.score(X, Y) == pytest.approx(
        concordance_index_censored(Y["died"], Y["months"], risk)[0], abs=1e-3
    )


def test_cross_validation_scores_each_fold_as_the_fitter_does():
    expected = [
        fitter(train).score(trial().iloc[test], "concordance_index") for train, test in KFold(2).split(X)
    ]
    assert cross_val_score(RISAEstimator("treated", **ONE_GROUP), X, Y, cv=2) == pytest.approx(expected)


def test_a_grid_search_finds_the_two_groups():
    estimator, grid = RISAEstimator("treated", errors="normal"), {"n_groups": [1, 2]}
    search = GridSearchCV(estimator, grid, cv=2, scoring=RISAEstimator.log_likelihood).fit(X, Y)
    assert search.best_estimator_.fitter_.n_groups_ == 2


def test_survival_curves_serve_scikit_survivals_scorers():
    scorer = as_integrated_brier_score_scorer(RISAEstimator("treated", **ONE_GROUP), times=[5, 20]).fit(X, Y)
    assert -0.25 < scorer.score(X, Y) < 0
    time = scorer.estimator_.unique_times_[50]
    curve = scorer.estimator_.predict_survival_function(X[:1])[0]
    assert curve(time) == pytest.approx(fitter().predict_survival_function(X[:1], time).iloc[0, 0])


@pytest.mark.parametrize(
    ("table", "outcome", "message"),
    [(X, Y["months"], "Surv.from_arrays"), (X, Y[:5], "240 rows"), (X["age"], Y, r"shape \(240,\)")],
)
def test_bad_input_is_named(table, outcome, message):
    with pytest.raises(InputError, match=message):
        RISAEstimator().fit(table, outcome)


def test_sample_weights_reach_the_fit():
    frame, settings = trial(), {"n_groups": 1, "errors": "normal"}
    y = np.rec.fromarrays([frame["died"] == 1, frame["months"]])
    weighted = RISAEstimator("treated", **settings).fit(frame[["treated"]], y, sample_weight=frame["age"])
    expected = RISAFitter(**settings).fit(frame, "months", "died", varying="treated", weights_col="age")
    np.testing.assert_allclose(weighted.predict(frame), expected.predict_risk(frame))


def test_scikit_learn_and_polars_are_optional():
    code = (
        "import sys; sys.modules.update(sklearn=None, polars=None); from risa_torch.tables import *; "
        "print('loaded'); from risa_torch.tables import RISAEstimator"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "loaded\n" and "risa-torch[sklearn]" in result.stderr


def test_scores_take_weights_also_under_metadata_routing():
    weights = np.arange(len(Y)) % 3.0
    estimator = RISAEstimator("treated", **ONE_GROUP).fit(X, Y)
    copies = np.arange(len(Y)).repeat(weights.astype(int))
    for score in (estimator.score, estimator.log_likelihood):
        assert score(X, Y, sample_weight=weights) == pytest.approx(score(X.iloc[copies], Y[copies]))
    with sklearn.config_context(enable_metadata_routing=True):
        assert make_pipeline(clone(estimator)).fit(X, Y).score(X, Y) == estimator.score(X, Y)
        routed = clone(estimator).set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        scores = cross_val_score(
            routed, X, Y, cv=2, params={"sample_weight": weights + 1}, error_score="raise"
        )
    assert (scores > 0.5).all()


def test_the_log_likelihood_scores_a_pipeline():
    numbers, scoring = X[["treated", "age"]], {"scoring": RISAEstimator.log_likelihood, "cv": 2}
    pipeline = make_pipeline(StandardScaler(), RISAEstimator("x0", **ONE_GROUP))
    expected = cross_val_score(RISAEstimator("treated", **ONE_GROUP), numbers, Y, **scoring)
    assert cross_val_score(pipeline, numbers, Y, **scoring) == pytest.approx(expected)


def test_subclasses_clone_and_names_may_hold_backticks():
    class Fixed(RISAEstimator):
        def __init__(self, varying="treated"):
            super().__init__(varying, **ONE_GROUP)

    class Extended(RISAEstimator):
        def __init__(self, extra=1, **settings):
            super().__init__(**settings)
            self.extra = extra

    assert (
        clone(Extended(2, varying="treated", seed=4)).get_params().items() >= {"extra": 2, "seed": 4}.items()
    )
    assert clone(Extended(varying="treated")).varying == "treated"
    odd = X.rename(columns={"age": "patient`s age"})
    found = clone(Fixed()).fit(odd, Y)
    assert found.predict(odd) == pytest.approx(fitter().predict_risk(X).to_numpy())
    assert found.feature_names_in_.tolist() == list(odd)
