"""``average_effect``."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from scipy import stats

from experiments.confounding.designs import DESIGNS, HORIZON
from risa_torch import InputError, NotFittedError, RISAModel, RISAWarning

PLAIN = {"n_groups": 1, "errors": "normal"}


def fit(*inputs, settings=PLAIN, **keywords):
    with warnings.catch_warnings(action="ignore"):
        return RISAModel(**settings).fit(*inputs, **keywords)


@functools.cache
def case(name, n=4000):
    study = DESIGNS[name].draw(np.random.default_rng(1), n)
    return study, fit(study.z, study.x, study.event, study.time, **study.keywords)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", DESIGNS)
def test_the_effect_is_near_the_truth_with_no_warning(name):
    study, model = case(name)
    found = model.average_effect(HORIZON, randomised=DESIGNS[name].randomised)
    assert found.model_free and sum(arm.n_subjects for arm in found.arms) == study.compared.sum()
    for effect in found.effects:
        truth = np.average(study.effects[effect.scale], weights=study.weights)
        assert abs(effect.estimate - truth) < 3 * effect.se < {"survival": 0.08, "rmst": 0.16}[effect.scale]
    confounded = not DESIGNS[name].randomised
    assert ("confounding" in model.diagnostics_.warnings) == confounded and (
        found.disagrees or not confounded
    )


def test_models_learnt_on_some_subjects_still_give_the_precision_of_all(monkeypatch):
    study, model = case("product, sicker")
    whole = model.average_effect(HORIZON).effects
    monkeypatch.setattr("risa_torch.effects.hazards._MOST_CELLS", 24_000)  # 1,000 of the 4,000 subjects
    for effect, usual in zip(model.average_effect(HORIZON).effects, whole, strict=True):
        truth = np.average(study.effects[effect.scale], weights=study.weights)
        assert effect.estimate != usual.estimate and abs(effect.estimate - truth) < 3 * effect.se
        assert effect.se < 1.2 * usual.se


def test_the_models_mean_effect_from_spaced_subjects_is_that_of_all(monkeypatch):
    model = case("product, sicker")[1]
    whole = [effect.estimate for effect in model.average_effect(HORIZON).fitted]
    monkeypatch.setattr("risa_torch.model.effects_by_model._FOR_SLOPES", 800)
    spaced = [effect.estimate for effect in model.average_effect(HORIZON).fitted]
    assert len(whole) == 2 and spaced != whole and spaced == pytest.approx(whole, rel=0.005)


def test_covariates_shorten_a_trials_interval_and_without_them_it_is_greenwoods():
    study, model = case("product, randomised")
    plain, variance = fit(study.z, None, study.event, study.time).average_effect(HORIZON).table, 0
    for arm in (study.z[:, 0] == value for value in (0, 1)):
        curve = KaplanMeierFitter().fit(study.time[arm], study.event[arm])
        table = curve.event_table.loc[:HORIZON]
        variance += (
            curve.predict(HORIZON) ** 2
            * (table.observed / table.at_risk / (table.at_risk - table.observed)).sum()
        )
    assert plain.loc[("survival", "all"), "se"] == pytest.approx(variance**0.5, rel=0.005)
    assert (model.average_effect(HORIZON).table["se"] < 0.98 * plain["se"]).all()


def test_the_order_of_rows_their_units_and_the_scale_of_weights_change_nothing():
    study, model = case("weights")
    rows, weights = np.random.default_rng(0).permutation(4000), 7 * study.keywords["case_weights"]
    other = fit(
        study.z[rows],
        10 * study.x[rows] + 3,
        study.event[rows],
        12 * study.time[rows],
        case_weights=weights[rows],
    )
    first, second = model.average_effect(HORIZON).table, other.average_effect(12 * HORIZON).table
    np.testing.assert_allclose(
        second[["estimate", "se"]], first[["estimate", "se"]].mul([1, 12], axis=0), rtol=1e-5
    )


def test_copies_of_a_subject_in_one_cluster_add_no_precision():
    study, model = case("product, sicker", 600)
    rows = np.repeat(np.arange(600), 4)
    copied = fit(study.z[rows], study.x[rows], study.event[rows], study.time[rows], cluster=rows)
    first, second = (one.average_effect(HORIZON).table for one in (model, copied))
    np.testing.assert_allclose(second["se"], first["se"], rtol=0.1)
    assert ((second["estimate"] - first["estimate"]).abs() < first["se"] / 2).all()


def test_a_known_propensity_removes_confounding_that_no_covariate_shows():
    study = case("stratified")[0]
    model = fit(study.z, None, study.event, study.time)
    assert model.average_effect(HORIZON).table["p"].max() < 0.001
    assert model.average_effect(HORIZON, propensity=0.5 + 0.25 * study.x[:, 0]).table["p"].min() > 0.01


def test_allocation_that_differs_a_little_between_many_strata_is_allowed_for():
    rng = np.random.default_rng(0)
    stratum, lean = rng.integers(30, size=3000), np.linspace(-0.5, 0.5, 30)
    z, time = (
        rng.logistic(size=3000) < 1.2 * lean[stratum],
        np.exp(0.7 * lean[stratum] + rng.normal(size=3000)),
    )
    adjusted, plain = (fit(z, x, np.ones(3000), time) for x in (np.eye(30)[stratum][:, 1:], None))
    estimates = [
        one.average_effect(HORIZON, randomised=True).effects[1].estimate for one in (adjusted, plain)
    ]
    known = (
        plain.average_effect(HORIZON, propensity=1 / (1 + np.exp(-1.2 * lean[stratum]))).effects[1].estimate
    )
    assert abs(estimates[0] - known) < 0.25 * abs(estimates[1] - known)


RAW = ["estimate", "se", "lower", "upper", "p"]


def test_each_level_gets_its_own_effect_and_the_overall_one_stays():
    study = case("product, randomised")[0]
    responds, noise = study.x[:, 3] > 0.5, np.where(study.x[:, 4] > 0.3, "a", None)
    model = fit(study.z, None, study.event, study.time * np.where(responds, 2.0, 1.0) ** study.z[:, 0])
    found = model.average_effect(2, by=responds)
    assert found.table.xs("all", level="group").equals(model.average_effect(2).table.droplevel("group"))
    for level in (False, True):
        rows = responds == level
        alone = fit(study.z[rows], None, study.event[rows], model._data.time[rows]).average_effect(2)
        np.testing.assert_allclose(
            found.table.loc[("survival", level), RAW],
            alone.table.loc[("survival", "all"), RAW],
            rtol=0.02,
            atol=1e-4,
        )
    low, high = found.table.loc["rmst"].iloc[1:].itertuples()
    statistic = (high.estimate - low.estimate) ** 2 / (low.se**2 + high.se**2)
    assert found.interactions.loc[("rmst", "by"), "statistic"] == pytest.approx(statistic) and statistic > 10
    both = model.average_effect(2, by=pd.DataFrame({"size": np.ceil(30 * study.x[:, 3]), "noise": noise}))
    thirds = ["size up to 10", "size over 10, up to 20", "size over 20"]
    assert list(both.table.loc["rmst"].index) == ["all", *thirds, "noise = a", "noise = (missing)"]
    assert both.interactions.loc["rmst", "df"].tolist() == [2, 1]
    assert (both.interactions.loc["rmst", "p"] < 0.01).tolist() == [True, False]


def test_a_subgroups_effect_does_not_depend_on_the_other_columns_of_by():
    study, model = case("product, sicker", 600)
    columns = {"a": study.x[:, 3] > 0.5, "b": study.x[:, 0] * study.x[:, 1], "c": study.time > 1}
    alone, together = (model.average_effect(2, by=by) for by in ({"a": columns["a"]}, columns))
    np.testing.assert_array_equal(alone.table.loc["rmst", RAW], together.table.loc["rmst", RAW].iloc[:3])
    assert alone.tests[0].p == together.tests[0].p


def test_a_level_without_an_arm_or_in_one_cluster_is_undetermined():
    study, model = case("product, randomised", 600)
    level = np.where((study.z[:, 0] == 1) & (np.arange(600) < 40), 2, np.arange(600) % 2)
    found = model.average_effect(by=level)
    assert np.isinf(found.table.loc["rmst", "se"]).tolist() == [False, False, False, True]
    assert found.interactions["df"].tolist() == [1, 1]
    site = np.arange(600) % 4
    by_site = fit(study.z, None, study.event, study.time, cluster=site).average_effect(1, by=site)
    assert np.isinf(by_site.table.loc["rmst", "se"].iloc[1:]).all() and by_site.interactions["p"].isna().all()


def warned(model, *arguments, **keywords):
    with pytest.warns(RISAWarning):
        return model.average_effect(*arguments, **keywords)


def test_a_chance_imbalance_in_a_trial_does_not_pass_for_poor_overlap():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        model = fit(np.arange(16) % 2, rng.normal(size=(16, 3)), np.ones(16), rng.exponential(size=16))
        assert not model.average_effect().warnings


def graded_by_score(allocate, n=3000):
    """The score raises the hazard, and the treatment halves it only where the score is above 1."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 2))
    z, rate = allocate(x, rng), np.exp(0.5 * x[:, 0])
    time = rng.exponential(1 / (rate * np.where(z & (x[:, 0] > 1), 0.5, 1)))
    return z, time, fit(z, x, np.ones(n), time, names={"x": ["score", "other"]})


@pytest.mark.parametrize(
    ("allocate", "names"),
    [
        (lambda x, _: x[:, 0] > 0.3, ["score"]),
        (lambda x, _: np.abs(x[:, 0]) < 0.6, ["score"]),
        (lambda x, _: x[:, 0] > x[:, 1], ["score", "other"]),
    ],
    ids=["cut", "band", "two columns"],
)
def test_arms_that_do_not_overlap_get_no_adjusted_effect_but_an_unadjusted_one(allocate, names):
    z, time, model = graded_by_score(allocate)
    found = warned(model, 1, by=np.arange(3000) % 2)
    assert found.separated_by == names and list(found.warnings) == ["no_overlap"]
    assert found.table["estimate"].isna().all() and not found.fitted
    plain = np.mean(time[z] > 1) - np.mean(time[~z] > 1)
    assert found.unadjusted.table.loc[("survival", "all"), "estimate"] == pytest.approx(plain)


@pytest.mark.parametrize(
    ("allocate", "names"),
    [
        (lambda x, _: np.digitize(x[:, 0], [-0.33, 0.71]), ["score"]),
        (lambda x, _: np.round(10 * np.exp(x[:, 1] / 4)) / 10, ["other"]),
        (lambda x, _: x[:, 0] * x[:, 1], ["score", "other"]),
        (lambda x, rng: np.digitize(x[:, 0] + rng.normal(0, 0.3, len(x)), [-0.33, 0.71]), []),
    ],
    ids=["bands", "rounded curve", "product", "with leeway"],
)
def test_a_dose_that_the_covariates_decide_gets_no_adjusted_effect(allocate, names):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 2))
    time = np.exp(0.5 * x[:, 0] + rng.normal(size=1000))
    found = warned(fit(allocate(x, rng), x, np.ones(1000), time, names={"x": ["score", "other"]}), 1)
    assert found.separated_by == names and found.table["estimate"].isna().all() == bool(names)


def test_a_dose_given_to_whole_clusters_is_not_decided_by_their_covariates():
    rng, cluster = np.random.default_rng(0), np.arange(8000) // 200
    dose, x = rng.normal(size=(2, 40))[:, cluster]
    model = fit(dose, x, np.ones(8000), np.exp(rng.normal(size=8000)), cluster=cluster)
    assert not warned(model, 1).separated_by


def test_where_the_arms_overlap_in_part_the_effect_is_among_those_who_could_be_in_either():
    model = graded_by_score(lambda x, rng: (x[:, 0] > 1) | (rng.random(3000) < 0.5))[2]
    found = warned(model, 1)
    assert "decided by score" in found.warnings["poor_overlap"]
    assert sum(arm.n_subjects for arm in found.arms) == pytest.approx(0.841 * 3000, abs=150)
    assert (found.table["estimate"].abs() < 2.5 * found.table["se"]).all()


def test_survival_that_is_taken_from_other_subjects_is_named():
    study = case("product, randomised", 600)[0]
    end = np.where(study.x[:, 3] > 0.7, 0.5 + study.x[:, 4], 9)  # as for recent loans
    recent = fit(study.z, study.x, study.event & (study.time < end), np.minimum(study.time, end))
    assert "hardly anyone" in warned(recent, 2).warnings["few_at_horizon"]


def test_an_event_among_the_first_few_to_enter_does_not_end_an_arms_survival():
    rng = np.random.default_rng(0)
    entry = rng.uniform(0.1, 0.2, 2000)
    z, time = np.arange(2000) % 2, entry + rng.exponential(2, 2000)
    entry[0], time[0] = 0, 0.05
    found = warned(fit(z, None, np.ones(2000), time, entry=entry), 1)
    assert list(found.warnings) == ["late_start"]
    assert [float(arm.curve.survival[-1]) for arm in found.arms] == pytest.approx(
        [np.exp(-0.45)] * 2, abs=0.04
    )


@pytest.mark.parametrize("rate", [0.03, 0.075, 0.12, 0.16, 0.25])
def test_the_limits_cover_however_few_events_an_arm_has(rate):
    """Exactly, over the binomial counts of a small arm. Wald's limits cover in as few as 70%."""
    limits = np.array([limits_with(events) for events in range(18)])
    covers = (limits[:, 0] <= 0.1 - rate) & (0.1 - rate <= limits[:, 1])
    assert stats.binom.pmf(np.arange(18), 40, rate) @ covers > 0.94


@functools.cache
def limits_with(events):
    """Of 40 treated subjects, so many fail by the horizon. A tenth of the 4,000 others do."""
    time = np.r_[np.where(np.arange(40) < events, 0.5, 2.0), np.linspace(0, 10, 4001)[1:]]
    found = fit(np.arange(4040) < 40, None, np.ones(4040), time).average_effect(1)
    return found.effects[0].lower, found.effects[0].upper


@pytest.mark.parametrize("treated", [2, 4, 6])
def test_with_few_clusters_the_limits_are_those_of_a_t_test_on_their_means(treated):
    rng = np.random.default_rng(0)
    site = np.arange(12_000) // 1000
    time = rng.exponential(np.exp(rng.normal(size=12))[site])
    found = fit(site < treated, None, np.ones(12_000), time, cluster=site).average_effect(1).effects[0]
    means = (time > 1).reshape(12, -1).mean(1)
    gap, se = (
        means[:treated].mean() - means[treated:].mean(),
        np.hypot(*map(stats.sem, np.split(means, [treated]))),
    )
    sizes = np.array([treated, 12 - treated])
    freedom = (1 / sizes).sum() ** 2 / (1 / sizes**2 / (sizes - 1)).sum()
    assert (found.estimate, found.se) == pytest.approx((gap, se), rel=1e-3)
    assert found.p == pytest.approx(2 * stats.t.sf(abs(gap) / se, freedom), rel=0.02)


def test_an_arm_within_one_cluster_has_no_effect_that_can_be_determined():
    site, time = np.arange(1200) // 20, np.random.default_rng(0).exponential(3, 1200)
    assert np.isinf(
        fit(site < 1, None, np.ones(1200), time, cluster=site).average_effect(1.5).table["se"]
    ).all()


def test_time_in_which_an_arm_is_not_observed_is_not_taken_to_be_free_of_risk():
    z, time = np.arange(2000) % 2, np.random.default_rng(0).exponential(2, 2000)

    def effect(entry):
        seen = time > entry
        return warned(
            fit(z[seen], None, np.ones(seen.sum()), time[seen], entry=entry[seen], settings={"n_groups": 1}),
            3,
        )

    one_arm, both = effect(1.0 * z), effect(np.ones(2000))
    assert "under observation until time 1" in one_arm.warnings["model_based"]
    assert both.model_free and list(both.warnings) == ["late_start"] and not both.fitted
    assert min(one_arm.table["p"].min(), both.table["p"].min()) > 0.05


def test_what_the_scores_cannot_support_comes_from_the_model_and_says_so():
    study, model = case("product, randomised")
    outcome = study.event, study.time

    def at_visits(gap):
        upper = np.where(
            study.event, np.ceil(study.time / gap) * gap, np.floor(study.time / gap) * gap + 1e-9
        )
        return fit(study.z, study.x, study.event, upper, lower=(upper - gap).clip(0))

    exact, narrow = (one.average_effect(HORIZON) for one in (model, at_visits(0.1)))
    assert narrow.model_free and ((narrow.table["estimate"] - exact.table["estimate"]).abs() < 0.005).all()
    dose = fit(study.z[:, 0] + study.x[:, 4], study.x[:, :4], *outcome)
    cases = {
        "wide intervals": (at_visits(1.0), HORIZON),
        "follow-up ends": (model, 50),
        "more than two values": (dose, 2),
    }
    for words, (fitted, horizon) in cases.items():
        found = warned(fitted, horizon, by=study.x[:, 3] > 0.5)
        assert not found.model_free and words in found.warnings["model_based"] and not found.arms
        assert found.table["se"].between(1e-6, 0.5).all() and (found.interactions["p"] > 0.01).all()
    late = warned(model, 50).table.loc[("rmst", "all"), "estimate"]
    with pytest.warns(RISAWarning, match="follow-up ends"):
        assert late == pytest.approx(model.predict_effect(1, 0, study.x, scale="rmst", horizon=50).mean())


def test_an_interaction_in_z_is_part_of_the_treatment_and_no_covariate():
    study, model = case("product, randomised")
    inputs = np.column_stack([study.z, study.z[:, 0] * study.x[:, 3]]), study.x, study.event, study.time
    assert "not adjusted for z1" in warned(fit(*inputs)).warnings["not_adjusted"]  # it could be a confounder
    other = fit(*inputs, names={"z": ["a", "a:b"]})
    found, expected = other.average_effect(HORIZON), model.average_effect(HORIZON)
    assert not found.fitted and not found.warnings
    np.testing.assert_allclose(found.table["estimate"], expected.table["estimate"], atol=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon is 0"),
        ({"by": "age"}, "by names 'age'"),
        ({"by": [1, 2]}, "one value for each of the 600"),
        ({"by": np.ones(600)}, "makes no subgroups"),
        ({"by": np.arange(600).astype(str)}, "600 levels"),
        ({"propensity": 1}, "between 0 and 1"),
        ({"propensity": np.linspace(0, 0.9, 600)}, "in row 0"),
        ({"randomised": "yes"}, "True or False"),
        ({"effect_of": "x0"}, "effect_of is 'x0'"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        case("product, randomised", 600)[1].average_effect(**options)


def test_a_loaded_model_has_no_subjects_to_average_over(tmp_path):
    case("product, randomised", 600)[1].save(tmp_path / "model")
    with pytest.raises(NotFittedError, match="Fit it again"):
        RISAModel.load(tmp_path / "model").average_effect()
