"""Where no model fits, the predictions follow the data all the same, or are refused."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from lifelines import AalenJohansenFitter, KaplanMeierFitter

from risa_torch import InputError, RISAFitter, RISAModel, RISAWarning
from risa_torch.inference import correction
from risa_torch.inference.misfit import MOST_ROWS
from risa_torch.mixture.paces import Paces
from risa_torch.report import render_report

TIMES = [0.3, 0.8, 1.3, 1.8, 2.5]


def in_two_waves(rng, n):
    """The treated fail either early or late, which one group with a constant effect cannot draw."""
    a = rng.integers(2, size=n)
    waves = np.where(rng.random(n) < 0.4, 0.4, 2) * rng.weibull(5, n)
    return a, np.where(a, waves, rng.exponential(1.3, n))


@pytest.fixture(scope="module")
def fitted():
    a, time = in_two_waves(np.random.default_rng(0), 3000)
    with pytest.warns(RISAWarning, match="does not reproduce the data"):
        return RISAModel(n_groups=1, over_time=False).fit(a, None, time < 3, time.clip(max=3)), a, time


@pytest.mark.parametrize("arm", [0, 1])
def test_survival_quantiles_and_means_follow_each_arm(fitted, arm):
    model, a, time = fitted
    own = time[a == arm]
    curve = KaplanMeierFitter().fit(own).predict(TIMES)
    np.testing.assert_allclose(model.predict_survival([arm], None, TIMES)[0], curve, atol=0.035)
    assert float(model.predict_quantile([arm], None, 0.75)) == pytest.approx(np.quantile(own, 0.75), rel=0.05)
    assert float(model.predict_mean([arm], horizon=2.5)) == pytest.approx(own.clip(max=2.5).mean(), rel=0.02)


def test_the_limits_of_an_effect_hold_the_truth(fitted):
    truth = 0.6 * np.exp(-((1.3 / 2) ** 5)) - np.exp(-1)
    found = fitted[0].predict_effect_interval(1, 0, scale="survival", horizon=1.3)
    assert found.lower < truth < found.upper and abs(found.estimate - truth) < 0.04


def test_the_hazard_is_the_slope_of_the_corrected_curve(fitted):
    model, times = fitted[0], torch.tensor(TIMES, dtype=torch.float64, requires_grad=True)
    [slope] = torch.autograd.grad(-model.predict_survival([1], None, times).log().sum(), times)
    torch.testing.assert_close(model.predict_hazard([1], None, TIMES)[0], slope)


def test_a_saved_model_keeps_its_correction(fitted, tmp_path):
    fitted[0].save(tmp_path / "model")
    loaded = RISAModel.load(tmp_path / "model")
    assert torch.equal(*(one.predict_survival([0, 1], None, TIMES) for one in (loaded, fitted[0])))


@pytest.mark.filterwarnings("ignore:The groups overlap")
def test_a_dose_that_helps_only_in_the_middle_is_predicted_so():
    rng = np.random.default_rng(0)
    z = rng.uniform(-1, 1, 3000)
    with pytest.warns(RISAWarning, match="does not reproduce the data"):
        model = RISAModel().fit(z, None, np.ones(3000), np.exp(1 - 2 * z**2 + rng.normal(size=3000)))
    doses = np.array([-0.85, -0.4, 0.1, 0.6, 0.85])
    np.testing.assert_allclose(model.predict_median(doses).log(), 1 - 2 * doses**2, atol=0.2)


def test_the_incidence_is_right_when_no_model_fits_the_competing_event():
    rng, n = np.random.default_rng(1), 4000
    z, own = rng.integers(3, size=n), rng.exponential(2, n)
    other = np.where(z == 1, 0.5, 3) * rng.weibull(2, n)  # no straight line in z
    time, kind = np.minimum(own, other), np.where(own < other, 1, 2)
    model = RISAModel().fit(z, None, kind == 1, time, competing=kind == 2)
    assert model._fit.competing.fit.correction and not model.diagnostics_.warnings
    for level in range(3):
        curve = AalenJohansenFitter(calculate_variance=False).fit(time[z == level], kind[z == level], 1)
        np.testing.assert_allclose(
            model.predict_incidence([level], None, TIMES)[0], curve.predict(TIMES), atol=0.035
        )


def test_the_scale_of_the_weights_does_not_matter(fitted):
    model, a, time = fitted
    with pytest.warns(RISAWarning, match="are corrected"):
        weighted = RISAModel(n_groups=1, over_time=False).fit(
            a, None, time < 3, time.clip(max=3), case_weights=np.full(len(a), 1e-4)
        )
    np.testing.assert_allclose(
        *(one.predict_survival([1], None, TIMES) for one in (weighted, model)), atol=0.01
    )


def test_a_level_may_have_fewer_cured_than_the_model_gives_it():
    rng, n = np.random.default_rng(1), 2400
    z = rng.integers(3, size=n)
    time = np.where(rng.random(n) < np.where(z == 1, 0.15, 0.6), np.inf, rng.weibull(2, n))
    with pytest.warns(RISAWarning, match="are corrected"):
        model = RISAModel(n_groups=1, cure=True).fit(z, None, time < 5, time.clip(max=5))
    curves = [[(time[z == level] > until).mean() for until in (1, 2, 4)] for level in range(3)]
    np.testing.assert_allclose(model.predict_survival([0, 1, 2], None, [1, 2, 4]), curves, atol=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_medians_beyond_the_follow_up_keep_each_levels_mean_pace(seed):
    z = (rng := np.random.default_rng(seed)).integers(3, size=3000)
    time = rng.exponential(np.where(z == 1, 3, 8))
    with pytest.warns(RISAWarning, match="does not reproduce the data"):
        model = RISAModel(n_groups=1, over_time=False, cure=False).fit(z, None, time < 1, time.clip(max=1))
    found, truth = model.predict_effect_interval([1, 2], [0, 0]), torch.tensor([3 / 8, 1]).log()
    assert ((found.estimate - truth).abs() < 2.5 * found.se).all() and (found.se < 0.2).all()


def test_limits_allow_for_the_few_rows_that_the_correction_rests_on():
    z = (rng := np.random.default_rng(0)).integers(3, size=60_000)
    time = rng.exponential(np.where(z == 1, 2, 1))
    with pytest.warns(RISAWarning, match="does not reproduce the data"):
        model = RISAModel(n_groups=1, over_time=False, cure=False).fit(z, None, time < 3, time.clip(max=3))
    survival = np.exp([-0.5, -1])
    binomial = np.sqrt((survival * (1 - survival)).sum() / (MOST_ROWS / 3))
    found = model.predict_effect_interval(1, 0, scale="survival", horizon=1)
    assert float(found.se) == pytest.approx(binomial, rel=0.15)


def test_copies_in_a_cluster_do_not_shorten_the_limits_of_a_correction():
    z = (rng := np.random.default_rng(0)).integers(3, size=1200)
    time, errors = rng.exponential(np.where(z == 1, 2.5, 1)), []
    for rows in (np.arange(1200), np.arange(1200).repeat(6)):
        with pytest.warns(RISAWarning, match="are corrected"):
            model = RISAModel(n_groups=1, over_time=False, cure=False).fit(
                z[rows], None, time[rows] < 3, time[rows].clip(max=3), cluster=rows
            )
        errors.append(float(model.predict_effect_interval(1, 0, scale="survival", horizon=1).se))
    assert errors[1] == pytest.approx(errors[0], rel=0.1)


def any_law(rng):
    """A function that draws times: from one or two Weibull laws, and perhaps with cure or a heap."""
    shapes, scales = rng.choice([0.7, 1, 2, 5], 2), rng.lognormal(0, 0.7, 2)
    second, cured, heaped = rng.choice([0, 0.4], 3)

    def draw(n):
        part = (rng.random(n) < second).astype(int)
        time = np.where(rng.random(n) < cured, np.inf, scales[part] * rng.weibull(shapes[part]))
        return np.where(rng.random(n) < heaped, time.clip(max=1), time)

    return draw


@pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")
@pytest.mark.parametrize("recorded", ["exactly", "in years", "at visits"])
def test_unrelated_levels_are_each_predicted_however_times_are_recorded(recorded):
    gaps, asked = [], np.array([1.5, 2.5])
    for seed in range(4):
        rng = np.random.default_rng([8, seed])
        true = np.array([any_law(rng)(800) for _ in range(3)])
        time = {
            "exactly": true,
            "in years": true.round().clip(min=1),
            "at visits": np.ceil(2 * true) / 2 + rng.normal(0, 0.01, true.shape),
        }[recorded].ravel()
        end = 3.1 if recorded == "at visits" else 3
        model = RISAModel().fit(np.arange(3).repeat(800), None, time <= end, time.clip(max=end))
        if "no_predictions" not in model.diagnostics_.warnings:
            seen = (true[:, :, None] > asked).mean(1)
            gaps.append(np.abs(model.predict_survival([0, 1, 2], None, asked).numpy() - seen).max())
    assert len(gaps) >= 3 and max(gaps) < 0.05


@pytest.mark.parametrize(
    ("n", "terms", "early"),
    [(2000, [[60], [36]], np.inf), (2000, [[24, 36], [12, 24]], np.inf), (400, [[60], [36]], 60)],
    ids=["a term each", "two terms each", "and early repayment"],
)
@pytest.mark.parametrize("seed", range(2))
def test_the_incidence_stops_when_loans_mature(seed, n, terms, early):
    rng = np.random.default_rng(seed)
    z, terms = rng.integers(2, size=n), np.array(terms)
    default = rng.exponential(30 * np.exp(0.4 * z))
    repaid = np.minimum(terms[z, rng.integers(terms.shape[1], size=n)], early * rng.exponential(size=n))
    model = RISAModel().fit(
        z, None, default < repaid, np.minimum(default, repaid), competing=repaid < default
    )
    last = terms.max(1)
    found = model.predict_incidence([0, 1], None, [last[1], last[0]])
    seen = [(default < repaid)[z == arm].mean() for arm in (0, 1)]
    np.testing.assert_allclose(found[:, 1], seen, atol=0.7 / np.sqrt(n))
    assert found[1, 1] - found[1, 0] < 0.01


@pytest.fixture(scope="module")
def beyond_correction():
    """The middle one of three doses ends everyone's time 1,500 times sooner."""
    z = (rng := np.random.default_rng(7)).integers(3, size=600)
    time = rng.weibull(6, 600) * np.where(z == 1, 0.002, 3)
    frame = pd.DataFrame({"dose": z, "time": time.clip(max=4), "event": time < 4})
    with pytest.warns(RISAWarning) as said:
        fitter = RISAFitter().fit(frame, "time", "event", varying="dose")
    assert not any("are corrected" in str(one.message) for one in said)
    return fitter


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: model([1]),
        lambda model: model.predict_median([1]),
        lambda model: model.predict_mean_interval([1], horizon=2),
        lambda model: model.predict_survival([1], None, [1]),
        lambda model: model.predict_hazard([1], None, [1]),
        lambda model: model.predict_incidence([1], None, [1]),
        lambda model: model.predict_along([1], None, [1], entry=[0], time=[2], subject=[0]),
        lambda model: model.predict_effect(1, 0),
    ],
)
def test_predictions_that_cannot_be_corrected_are_refused_after_saving_too(beyond_correction, ask):
    (stored := RISAModel()).load_state_dict(beyond_correction.model_.state_dict())
    for model in (beyond_correction.model_, stored):
        with pytest.raises(InputError, match=r"could not be made to follow the data.*code a dose as levels"):
            ask(model)


def test_the_remedy_for_a_refusal_gives_right_predictions(beyond_correction):
    frame = beyond_correction.data_
    with warnings.catch_warnings(action="ignore", category=RISAWarning):
        fitter = RISAFitter().fit(frame, "time", "event", varying="C(dose)")
    found = fitter.predict_median(pd.DataFrame({"dose": [0, 1, 2]}))
    np.testing.assert_allclose(found, frame.groupby("dose")["time"].median(), rtol=0.03)


def test_the_report_draws_no_curves_that_are_refused(beyond_correction):
    page = render_report(beyond_correction)
    assert "so none are drawn" in page and "Fitted survival over" not in page


def test_only_the_incidence_is_refused_if_the_competing_event_cannot_be_corrected(monkeypatch):
    monkeypatch.setattr(correction, "_ROUNDS", 1)
    monkeypatch.setattr(correction, "_REACH", 0.01)
    rng, n = np.random.default_rng(1), 1500
    z, own = rng.integers(3, size=n), rng.exponential(2, n)
    other = np.where(z == 1, 0.5, 3) * rng.weibull(2, n)
    frame = pd.DataFrame({"dose": z, "time": np.minimum(own, other), "end": np.where(own < other, 1, 2)})
    with pytest.warns(RISAWarning, match="predicts no cumulative incidence"):
        fitter = RISAFitter().fit(frame, "time", "end", varying="dose", event_value=1, competing_value=2)
    with pytest.raises(InputError, match="no model of the competing event reproduces the data"):
        fitter.predict_incidence(frame[:1], [1])
    assert float(fitter.model_.predict_median([1])) == pytest.approx(2 * np.log(2), rel=0.1)
    page = render_report(fitter)
    assert "Fitted survival over" in page and "Fitted cumulative incidence over" not in page


@pytest.mark.parametrize("seed", range(5))
def test_paces_can_be_undone_and_have_their_jacobian(seed):
    rng = np.random.default_rng(seed)
    periods = 1 + 3 * seed
    ends, log = np.sort(rng.lognormal(size=periods)), 2 * rng.normal(size=(4, 1, periods))
    paces = Paces(torch.tensor(ends), torch.tensor(log))
    log_time = torch.tensor(rng.normal(size=(50, 4, 2)) * [1, 1000], requires_grad=True)
    rescaled = paces.rescaled(log_time)
    torch.testing.assert_close(paces.restored(rescaled), log_time)
    [slope] = torch.autograd.grad(rescaled.sum(), log_time)
    torch.testing.assert_close(paces.log_jacobian(log_time), slope.log())
