"""Subjects with several start–stop rows."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import CoxTimeVaryingFitter, KaplanMeierFitter

from experiments.rows import late_start, loans
from risa_torch import InputError, RISAFitter, RISAModel, RISAWarning
from risa_torch.mixture.histories import HistoryLikelihood, Pieces, Values
from risa_torch.mixture.transformation import Transformed
from risa_torch.report.printed import summary_text
from risa_torch.search.history_planning import prepared
from tests.model.histories import as_frame, fit_table, recurring, starting_at, switching

pytestmark = pytest.mark.filterwarnings("ignore:The groups overlap")
ONE = {"n_groups": 1, "over_time": False}


def plain(n=150):
    rng = np.random.default_rng(1)
    z, x, end = rng.random(n) < 0.5, rng.normal(size=n), rng.uniform(0.5, 4, n)
    failure = np.exp(0.5 * z + 0.3 * x) * rng.weibull(1.5, n)
    rows = {"z": z, "x": x, "event": failure < end, "time": np.minimum(failure, end)}
    return rows | {"entry": np.zeros(n), "subject": np.arange(n)}


def picked(rows, index):
    return {name: None if values is None else values[index] for name, values in rows.items()}


def cut(rows, rng):
    """Some rows in two, with the later halves at the end and in any order."""
    index = rng.permutation(np.flatnonzero(rng.random(n := len(rows["time"])) < 0.7))
    point, both = rng.uniform(rows["entry"][index], rows["time"][index]), picked(rows, np.r_[:n, index])
    both["time"][index], both["event"][index], both["entry"][n:] = point, False, point
    return both


@pytest.mark.parametrize("design", [plain, recurring, switching])
def test_cutting_time_changes_nothing(design):
    def results(rows):
        model = RISAModel().fit(**rows)
        found = [model.summary, model.selection_, model.hazard_ratio().table, model.membership_.numpy()]
        found += [] if design is switching else [model.average_effect().table]
        found += [[model.test_homogeneity(9).p_value]] if design is plain else []
        return [*map(pd.DataFrame, found), pd.DataFrame([model.n_subjects_, model.n_events_])]

    rows = design(150)
    expected = results(rows | {"entry": None, "subject": None} if design is plain else rows)

    @settings(max_examples=2, deadline=None, database=None, derandomize=True)
    @given(st.integers(0, 1000))
    def check(seed):
        rng = np.random.default_rng(seed)
        for found, wanted in zip(results(cut(cut(rows, rng), rng)), expected, strict=True):
            pd.testing.assert_frame_equal(found, wanted, check_exact=True)

    check()


def test_cutting_a_table_changes_neither_what_is_filled_in_nor_the_findings():
    rows = plain() | {"x": np.where(np.arange(150) % 9, plain()["x"], np.nan)}
    whole, parts = (
        fit_table(one, impute_missing=True) for one in (rows, cut(rows, np.random.default_rng(0)))
    )
    pd.testing.assert_frame_equal(whole.summary, parts.summary)
    pd.testing.assert_series_equal(whole.durations, parts.durations)
    pd.testing.assert_frame_equal(whole.average_effect(by="x").table, parts.average_effect(by="x").table)


@pytest.mark.parametrize("unit", [0.0, 0.1])
@pytest.mark.parametrize("design", [switching, recurring])
def test_the_derivatives_are_those_of_autograd(design, unit):
    rows, rng = design(40), np.random.default_rng(0)
    rows["entry"] = np.where(rows["entry"] == 0, rows["time"] / 3 * (rows["subject"] % 2), rows["entry"])
    model = RISAModel(**ONE).fit(**rows, w=np.sin(rows["subject"]), case_weights=1 + rows["subject"] % 3)
    sample, data = prepared(model._histories, model._settings)[0], model._histories
    pieces = Pieces.of(data, replace(sample.reading, unit=unit), np.quantile(data.time, [0.3, 0.6]).tolist())
    knots = np.quantile(np.log(rows["time"]), [0.05, 0.3, 0.7, 0.95]).tolist()
    likelihood = HistoryLikelihood(pieces, Transformed("hazards", knots, knots[1:3]))
    shapes = (3, len(pieces.design)), (3, 2), (3,), (1,)
    values = Values(*(torch.from_numpy(rng.normal(0, 0.3, shape)) for shape in shapes))
    found, theta = likelihood(values), values.flat().requires_grad_()

    def total(theta):
        return likelihood(values.with_flat(theta)).log_likelihood

    torch.testing.assert_close(found.gradient, torch.autograd.grad(total(theta), theta)[0])
    torch.testing.assert_close(found.gradient, found.scores @ data.case_weights[sample.first])
    hessian = torch.autograd.functional.hessian(total, theta)
    torch.testing.assert_close(found.information, -hessian, rtol=1e-5, atol=1e-5)


def test_the_likelihood_is_the_one_that_the_stored_model_predicts():
    """With delayed entry, groups, a gate, a late effect, and arms that are not coded 0 and 1."""
    rows = switching(600, (1, 0.05))
    rows["entry"] = np.where(rows["entry"] == 0, rows["time"] / 3 * (rows["subject"] % 2), rows["entry"])
    rows |= {"z": rows["z"] * 2.0 + 1, "w": np.sin(rows["subject"])}
    with warnings.catch_warnings(action="ignore"):
        model = RISAModel(n_groups=2, over_time=True).fit(**rows)
        total = 0.0
        for who in range(600):
            own = picked(rows, rows["subject"] == who)
            end, has_event = own["time"][-1], own.pop("event")[-1]
            at, after = model.predict_along(**own, times=[end, end * (1 + 1e-7)])[0].tolist()
            total += np.log((at - after) / (end * 1e-7) if has_event else at)
    assert total == pytest.approx(model.selection_.loc[2, "log_likelihood"], abs=0.1)


def test_one_group_agrees_with_cox_regression_on_monthly_rows_with_gaps():
    frame = loans(np.random.default_rng(0), 2000).sample(frac=0.9, random_state=0)
    options = {"varying": "relief", "common": "balance + rate + score", "entry_col": "start"}
    fitter = RISAFitter().fit(frame, "stop", "event", **options)
    cox = CoxTimeVaryingFitter().fit(frame, "event", "start", "stop", id_col="id").summary
    own = fitter.model_.ratios_.set_axis(["relief", "balance", "rate", "score"])
    assert ((own["coef"] - cox["coef"]).abs() < 0.2 * cox["se(coef)"]).all()
    np.testing.assert_allclose(own["se(coef)"], cox["se(coef)"][own.index], rtol=0.15)
    ratio = fitter.hazard_ratio().ratios[0]
    wanted = cox.loc["relief", ["exp(coef)", "exp(coef) upper 95%"]]
    np.testing.assert_allclose([ratio.estimate, ratio.upper], wanted, rtol=1e-3)
    assert len(fitter.labels_) == fitter.model_.n_subjects_ == frame["id"].nunique()


def test_hidden_groups_are_found_only_where_they_are():
    assert RISAModel().fit(**switching(3000)).n_groups_ == 1
    model = RISAModel().fit(**switching(3000, (1, 0.02)))
    ratios = model.ratios_.iloc[:2]
    assert ((ratios["coef"] - np.log([1, 0.02])).abs() < 3 * ratios["se(coef)"]).all()
    assert model.proportions_[1] == pytest.approx(0.4, abs=0.1) and model.membership_.shape == (3000, 2)


def test_a_delayed_effect_makes_no_groups_and_a_subsample_finds_it():
    rng, n, month = np.random.default_rng(0), 16_000, np.arange(1, 7)
    z, x = rng.random((n, 1)) < 0.5, rng.normal(size=(n, 6))
    event = rng.exponential(size=(n, 6)) < 0.03 * np.exp(0.4 * x - 1.2 * z * (month > 3))
    rows = {
        "z": z,
        "x": x,
        "event": event,
        "time": month,
        "entry": month - 1,
        "subject": np.arange(n)[:, None],
    }
    kept = event.cumsum(1) - event == 0
    model = RISAModel().fit(**{name: np.broadcast_to(own, x.shape)[kept] for name, own in rows.items()})
    assert model.n_groups_ == 1 and model.change_point_ == pytest.approx(3)
    assert ((model.ratios_["coef"] - [0, 0.4, -1.2]).abs() < 3 * model.ratios_["se(coef)"]).all()


def test_a_late_treatment_that_takes_a_while_to_work_makes_no_groups(tmp_path):
    fitter = fit_table(late_start(np.random.default_rng(0), (0.2, 0.2), delay=0.3))
    model, point = fitter.model_, fitter.model_.change_point_
    assert model.n_groups_ == 1 and point == pytest.approx(0.3, abs=0.06)
    early, _, late = model.ratios_["coef"]
    assert abs(early) < 0.15 and early + late == pytest.approx(np.log(0.2), abs=0.2)

    fitter.save(tmp_path / "model")
    path = pd.DataFrame(
        {"subject": list("aab"), "z": [0, 1, 0], "x": 0.0, "entry": [0, 1, 0], "time": [1, 3, 3]}
    )
    hazards = -np.log(RISAFitter.load(tmp_path / "model").predict_along(path, [1, 1 + point, 3])).diff()
    np.testing.assert_allclose(np.log(hazards["a"] / hazards["b"]).iloc[1:], [early, early + late], atol=1e-6)
    assert "after it begins" in " ".join(summary_text(fitter, None).split())


def test_a_frailty_makes_no_groups_and_survival_is_that_to_the_first_event(tmp_path):
    fitter = fit_table(rows := recurring(1500))
    model, first = fitter.model_, as_frame(rows).groupby("subject").first()
    assert (model.n_groups_, model.n_subjects_, model.n_events_) == (1, 1500, rows["event"].sum())
    for low, high in (model.ratios_.iloc[0, 5:7], fitter.hazard_ratio().table.iloc[0, 1:3]):
        assert low < 0.67 < high and 0.24 < np.log(high / low) < 0.32  # Poisson's would be 0.15 apart
    truth = 1 / (1 + 15 / 8 * np.array([1, 0.67]))
    np.testing.assert_allclose(model.predict_survival([0, 1], None, [15])[:, 0], truth, atol=0.03)
    for arm, (_, own) in zip(fitter.average_effect(15).arms, first.groupby("z"), strict=True):
        seen = KaplanMeierFitter().fit(own["time"], own["event"]).predict(15)
        assert float(arm.curve.survival[-1]) == pytest.approx(seen, abs=0.01)
    fitter.save(tmp_path / "model")
    loaded = RISAFitter.load(tmp_path / "model")
    pd.testing.assert_frame_equal(
        loaded.predict_survival_function(first), fitter.predict_survival_function(first)
    )


def test_a_path_adds_up_the_hazards_of_its_rows_and_a_gap_adds_none():
    fitter = fit_table(switching())
    off, on = (
        fitter.predict_survival_function(pd.DataFrame({"z": [0, 1], "x": 0.3}), [0.5, 1, 2]).to_numpy().T
    )
    path = pd.DataFrame(
        {"subject": list("bba"), "z": [1, 0, 0], "x": 0.3, "entry": [1, 0, 0], "time": [1.5, 0.5, 1]}
    )
    found = fitter.predict_along(path, [0.5, 1, 2])
    np.testing.assert_allclose(found["b"], [off[0], off[0], off[0] * on[2] / on[1]])
    np.testing.assert_allclose(found["a"], off)
    with pytest.raises(InputError, match="does not support several rows"):
        fitter.score(as_frame(switching()))


def test_a_treatment_that_changes_has_a_hazard_ratio_and_no_average_effect():
    model = RISAModel().fit(**(rows := switching()))
    with pytest.raises(InputError, match=f"changes during.*{model.hazard_ratio().ratios[0].estimate:.3g}"):
        model.average_effect()
    levels = model.hazard_ratio(by=np.arange(400) % 2).levels
    assert [level.n_subjects for level in levels] == [200, 200]
    assert sum(level.subjects_by_arm[1] for level in levels) == rows["z"].sum()


def test_overlapping_rows_are_refused_with_the_subject_named():
    rows = switching()
    rows["entry"][-1] -= 1e-12  # as rounding may leave it
    RISAModel(**ONE).fit(**rows)
    rows["entry"][-1] /= 2
    who = rows["subject"][-1]
    with pytest.raises(InputError, match=f"Subject '{who}' has times at risk that overlap, in rows {who}, "):
        RISAModel().fit(**rows)
    with pytest.raises(InputError, match=f"of subject {who} overlap, in rows {who}, "):
        fit_table(rows)


@pytest.mark.parametrize(
    ("arguments", "more", "name"),
    [
        ({"selection": "mbic"}, {}, "fusion estimator"),
        ({"cure": True}, {}, "cure=True"),
        ({"errors": "normal"}, {}, "named family"),
        ({"network": "linear"}, {}, "A network"),
        ({"fit_intercept": False}, {}, "fit_intercept"),
        ({}, {"counts": lambda rows: 1 + 0 * rows["subject"]}, "counts"),
        ({}, {"case_weights": lambda rows: 1 + rows["z"]}, "two values of case_weights"),
        ({}, {"strata": lambda rows: rows["subject"] // 3}, "strata of under 10"),
        ({}, {"lower": lambda rows: rows["entry"]}, "Interval censoring"),
        ({}, {"competing": lambda rows: ~rows["event"]}, "beyond a competing event"),
    ],
)
def test_what_does_not_support_several_rows_is_refused_by_name(arguments, more, name):
    rows = switching(100)
    with pytest.raises(InputError, match=name):
        RISAModel(**arguments).fit(**rows, **{key: make(rows) for key, make in more.items()})


def test_later_analyses_are_refused_by_name():
    model = RISAModel(**ONE).fit(**(rows := switching(100)), w=np.sin(rows["subject"]))
    for name in ("test_homogeneity", "test_modifiers", "validate", "effect_curve", "membership_rule"):
        with pytest.raises(InputError, match=f"{name} does not support"):
            getattr(model, name)()
    RISAModel().load_state_dict(model.state_dict())


def test_copies_in_a_cluster_count_once():
    rows = switching()
    copies = picked(rows, np.tile(np.arange(len(rows["time"])), 4))
    copies |= {
        "cluster": copies["subject"],
        "subject": copies["subject"] + 400 * np.arange(4).repeat(len(rows["time"])),
    }
    once, often = (RISAModel().fit(**one).ratios_[["coef", "se(coef)"]] for one in (rows, copies))
    np.testing.assert_allclose(once, often, atol=0.01)


def test_a_competing_event_ends_a_history():
    rows = switching()
    competing = rows["event"] & (rows["subject"] % 3 == 0)
    both = RISAModel(**ONE).fit(**rows | {"event": rows["event"] & ~competing}, competing=competing)
    either = RISAModel(**ONE).fit(**rows).predict_incidence([0, 1], [0, 0], [1.5])
    torch.testing.assert_close(
        both.predict_incidence([0, 1], [0, 0], [1.5]), either * 2 / 3, atol=0.05, rtol=0
    )


def test_a_curve_that_hastens_the_event_alone_joins_the_model():
    x = (rng := np.random.default_rng(0)).normal(size=3000)
    start, failure = rng.exponential(size=(2, 3000))
    model = RISAModel(n_groups=1).fit(**starting_at(start, failure / np.exp(0.6 * (x**2 - 1)), x))
    np.testing.assert_allclose(
        model.predict_survival([0, 0], [0, 1.5], [0.5])[:, 0], np.exp(-0.5 * np.exp([-0.6, 0.75])), atol=0.05
    )


def test_a_curve_that_hastens_both_the_treatment_and_the_event_is_adjusted_for():
    x = (rng := np.random.default_rng(0)).normal(size=3000)
    start, failure = rng.exponential(size=(2, 3000)) / np.exp(0.6 * (x**2 - 1))  # the treatment does nothing
    model = RISAModel().fit(**starting_at(start, failure, x))
    assert model.adjusted_for_ == ["a nonlinear effect of x0"] and model.n_groups_ == 1
    assert model.ratios_["coef lower 95%"].iloc[0] < 0 < model.ratios_["coef upper 95%"].iloc[0]
    np.testing.assert_allclose(
        model.predict_survival([0, 0], [0, 1.5], [0.5])[:, 0], np.exp(-0.5 * np.exp([-0.6, 0.75])), atol=0.05
    )


def test_a_model_that_does_not_fit_the_rows_says_so_and_predicts_rightly():
    rng, n = np.random.default_rng(0), 4000
    start, due = rng.uniform(0, 0.2, n) + 9 * (rng.random(n) < 0.5), rng.exponential(size=n)
    # The treatment cuts a hazard of 1 to a tenth, but only from time 0.4 to 1.
    failure = np.where(start < 9, np.interp(due, [0, 0.4, 0.46, 99.46], [0, 0.4, 1, 100]), due)
    with pytest.warns(RISAWarning, match="does not reproduce the data"):
        model = RISAModel(**ONE).fit(**starting_at(start, failure, rng.normal(size=n)))
    path = {"entry": [0, 0.1], "time": [0.1, 2], "subject": [0, 0]}
    found = model.predict_along([0, 1], [0, 0], [0.3, 0.9, 1.5], **path)
    np.testing.assert_allclose(found[0], np.exp([-0.3, -0.45, -0.96]), atol=0.03)
