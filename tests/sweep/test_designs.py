"""A planned trial and a user's table, as sources of replications."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from lifelines import KaplanMeierFitter

from risa_torch import InputError, RISAFitter, RISAWarning
from risa_torch.sweep import Batch
from risa_torch.sweep.designs.table import Table
from risa_torch.sweep.designs.trial import Trial
from risa_torch.sweep.methods import Default
from tests.sweep.helpers import trial_table

UNCENSORED = {"accrual": 0, "follow_up": 1e5, "dropout": 0, "horizon": 15}


@pytest.mark.parametrize(
    "settings",
    [
        {"effect": "none"},
        {"effect": "constant", "time_ratio": 0.7, "baseline": "lognormal", "covariates": 0},
        {"effect": "delayed", "shape": 1.5},
        {"effect": "waning", "change_point": 3, "cure": 0.3},
        {"effect": "hidden", "other_ratio": 0.8, "baseline": "loglogistic"},
        {"effect": "marked", "prognosis": 1.5, "covariates": 2},
        {"effect": "marked", "prognosis": 1.5, "covariates": 1, "binary_marker": True, "share": 0.25},
        {"effect": "marked", "hazard_ratio": 0.3, "other_ratio": 1.2, "baseline": "lognormal"},
        {"effect": "delayed", "hazard_ratio": 0.3, "baseline": "loglogistic", "cure": 0.2},
        {"effect": "waning", "hazard_ratio": 0.3, "sites": 20_000, "site_spread": 1.5},
    ],
    ids=str,
)
def test_a_trials_true_average_effects_are_those_of_a_large_sample(settings):
    data = Trial(n=400_000, **UNCENSORED, **settings).sample(1)
    treated = data.z[:, 0] == 1
    for scale, values in {"survival": (data.time > 15).double(), "rmst": data.time.clamp(max=15)}.items():
        se = 2 * values.std() / math.sqrt(len(values))
        assert abs(values[treated].mean() - values[~treated].mean() - data.truth[scale]) < 3.5 * se


@pytest.mark.parametrize(
    ("baseline", "survival"),
    [
        ("weibull", 0.5**4),
        ("loglogistic", 1 / 5),
        ("lognormal", 0.5 * math.erfc(2 * math.log(2) / math.sqrt(2))),
    ],
)
def test_the_baseline_has_its_median_its_shape_and_its_cured_share(baseline, survival):
    design = Trial(n=100_000, baseline=baseline, shape=2, median=7, cure=0.2, prognosis=0, effect="none")
    time = replace(design, **UNCENSORED).sample(0).time
    found = [float((time > t).double().mean()) for t in (7, 14)]
    assert found == pytest.approx([0.6, 0.2 + 0.8 * survival], abs=0.005)


@pytest.mark.parametrize("baseline", ["weibull", "lognormal", "loglogistic"])
def test_a_hazard_ratio_raises_survival_to_its_power(baseline):
    design = Trial(n=200_000, baseline=baseline, shape=2, covariates=0, effect="constant", hazard_ratio=0.6)
    data = replace(design, **UNCENSORED).sample(0)
    treated, untreated = ((data.time[data.z[:, 0] == a, None] > torch.tensor([6, 12, 24])) for a in (1, 0))
    torch.testing.assert_close(treated.double().mean(0), untreated.double().mean(0) ** 0.6, atol=0.01, rtol=0)
    assert data.truth.get("rho") == ([[-math.log(0.6) / 2]] if baseline == "weibull" else None)


def test_sites_share_the_allocation_and_are_the_fits_strata():
    design = Trial(n=600, allocation=2 / 3, sites=20, site_spread=1, covariates=1, effect="constant")
    data, cpu = design.sample(0), torch.device("cpu")
    assert (data.strata.long().bincount(data.z[:, 0]) == 20).all()
    method, pooled = Default(n_groups=1, errors="weibull"), replace(data, strata=None)
    within, across = (method(Batch.stack([one], cpu))[0] for one in (data, pooled))
    assert within.beta.shape == (1,) and within.rho_se < 0.9 * across.rho_se
    assert "sites" in design.stored_settings and "sites" not in Trial().stored_settings


def test_allocation_accrual_dropout_and_the_default_horizon():
    design = Trial(n=60_000, allocation=2 / 3, accrual=10, follow_up=30, dropout=0.36, median=25)
    data = design.sample(0)
    assert data.z.sum() == 40_000 and 39.9 < data.time.max() <= 40
    followed = KaplanMeierFitter().fit(data.time, ~data.event).predict([20, 35])
    assert followed.tolist() == pytest.approx([0.8, 0.5 * 0.64 ** (35 / 40)], abs=0.01)
    assert (data.time[data.z[:, 0] == 0] >= design.horizon).double().mean() == pytest.approx(0.2, abs=0.03)


@pytest.mark.parametrize("effect", ["hidden", "marked"])
def test_only_the_treated_responders_gain(effect):
    plain, data = (Trial(n=2000, effect=name, share=0.3, **UNCENSORED).sample(3) for name in ("none", effect))
    gains = (data.labels == 1) & (data.z[:, 0] == 1)
    torch.testing.assert_close(data.time, plain.time * (1 + 2 * gains))
    assert data.labels.double().mean() == pytest.approx(0.3, abs=0.03)
    is_marked = data.w[data.labels == 1, 0].min() > data.w[data.labels == 0, 0].max()
    assert is_marked == (effect == "marked")
    assert data.truth["rho"] == [[0], [math.log(3)]]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"share": 40}, "design.share is 40: pass a share below 1"),
        ({"n": 10, "allocation": 0.01}, "leaves an arm empty"),
        ({"accrual": 0, "follow_up": 0}, "follow_up is 0"),
        ({"follow_up": -1}, "design.follow_up is -1"),
        ({"covariates": 0}, "design.covariates is 0"),
        ({"horizon": 49}, "the trial ends at 48"),
        ({"time_ratio": 2, "hazard_ratio": 0.5}, "are both set"),
        ({"sites": 300}, "a site needs two patients"),
        ({"effect": "late"}, "choose one of .*'delayed'"),
    ],
)
def test_an_impossible_trial_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Trial(**settings)


@pytest.fixture
def table(tmp_path):
    def make(frame=None, **settings):
        (trial_table() if frame is None else frame).to_csv(tmp_path / "d.csv", index=False)
        columns = {"time": "months", "event": "died", "varying": "arm", "common": "age"}
        return Table(str(tmp_path / "d.csv"), **columns | settings)

    return make


def test_seeds_give_the_data_that_the_fitter_fits(table):
    frame = trial_table().assign(
        died=lambda f: f.died.map({1: "dead", 0: "left"}), start=lambda f: f.months / 9
    )
    columns = {"entry": "start", "weights": "age", "cluster": "site"}
    formulas = {"varying": "arm", "common": "log(age)", "membership": "age", "event_value": "dead"}
    first, second = map(table(frame, replicate="seeds", **columns, **formulas).sample, (0, 1))
    fitter = RISAFitter(n_groups=1, errors="normal").fit(
        frame, "months", "died", **formulas, **{f"{role}_col": name for role, name in columns.items()}
    )
    for name in ("z", "x", "w", "event", "time", "entry", "case_weights", "cluster"):
        torch.testing.assert_close(
            getattr(first, name), getattr(fitter.model_._data, name), check_dtype=False
        )
    assert first.horizon == fitter.model_._comparison("arm[T.drug]").default_horizon()
    assert first.seed != second.seed and torch.equal(first.time, second.time)


@pytest.mark.parametrize("cluster", [None, "site"])
def test_a_bootstrap_sample_keeps_copies_and_clusters_together(table, cluster):
    frame, data = trial_table(), table(cluster=cluster).sample(0)
    units, counts = data.cluster.long().unique(return_counts=True)
    assert len(data.time) == 150 and 0.5 < len(units) / (50 if cluster else 150) < 0.75
    for unit, count in zip(units.tolist(), counts.tolist(), strict=True):
        own = frame.months[frame.site == unit if cluster else [unit]].tolist()
        assert sorted(data.time[data.cluster == unit].tolist()) == sorted(own * (count // len(own)))


def test_a_rare_level_that_a_sample_lacks_is_left_out(table):
    frame = trial_table().assign(rare=lambda f: f.index == f.index[f.died == 1][0])
    samples = [table(frame, common="age + rare").sample(seed) for seed in range(8)]
    assert {(len(data.names["x"]), data.x.shape[1]) for data in samples} == {(1, 1), (2, 2)}


def test_a_placebo_keeps_the_allocation_and_adjusts_for_the_real_treatment(table):
    real, data = table(replicate="seeds").sample(0), table(replicate="placebo").sample(0)
    assert data.z.sum() == real.z.sum() and not torch.equal(data.z, real.z)
    assert torch.equal(data.x[:, 1:], real.z) and torch.equal(data.time, real.time)
    assert (data.truth["n_groups"], data.truth["rmst"], data.randomised) == (1, 0, True)


def test_a_treatment_of_whole_clusters_is_shuffled_among_them(table):
    frame = trial_table().assign(arm=lambda f: f.site % 2)
    z = table(frame, replicate="placebo", cluster="site").sample(0).z.reshape(50, 3)
    assert (z == z[:, :1]).all() and z[:, 0].tolist() != [0, 1] * 25


@pytest.mark.parametrize(("marker", "cut"), [("age", 0.6), ("I(age > 70)", None)])
def test_a_planted_effect_lengthens_only_the_marked_and_treated(table, marker, cut):
    frame, data = trial_table(), table(effect="marked", marker=marker, membership="age").sample(0)
    responds = (frame.age > (70 if cut is None else frame.age.quantile(cut))).to_numpy()
    assert data.labels.tolist() == responds.tolist()
    moved = responds & (data.z[:, 0] == 1).numpy() & (frame.died == 1).to_numpy()
    ratio = data.time.numpy() / frame.months.to_numpy()
    np.testing.assert_allclose(ratio[~moved], 1)
    np.testing.assert_allclose(ratio[moved & data.event.numpy()], 3)
    assert moved.sum() > 3 and (ratio > 1 - 1e-12).all() and data.truth["n_groups"] == 2


def test_the_file_is_read_again_when_it_changes(table):
    design = table(replicate="seeds")
    before = len(design.sample(0).time)
    table(trial_table(60))
    assert (before, len(design.sample(0).time)) == (150, 60)


def test_missing_values_are_refused_or_counted(table):
    frame = trial_table().assign(age=lambda f: f.age.mask(f.index == 4))
    with pytest.raises(InputError, match=r"'age' in row 6.*design.drop_missing=true"):
        table(frame).sample(0)
    with pytest.warns(RISAWarning, match="Dropped 1 with missing values: row 6"):
        assert len(table(frame, drop_missing=True).sample(0).time) == 149


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"event": None}, "design.event is not set"),
        ({"time": "moths"}, "moths"),
        ({"event": "arm", "varying": "site"}, r"with design.event_value\.$"),
        ({"time_ratio": 3}, "design.time_ratio describes a planted effect"),
        ({"effect_of": "arm", "common": "arm:age"}, "in design.common too"),
        ({"effect": "constant", "time_ratio": 0.5}, "only be lengthened"),
        ({"effect": "constant", "replicate": "seeds"}, "leave out design.replicate=seeds"),
        ({"effect": "constant", "entry": "age"}, "delayed entry"),
        ({"effect": "constant", "varying": "age", "common": None}, "treatment of two values"),
        ({"effect": "marked", "marker": "age"}, "design.membership"),
        ({"effect": "marked", "marker": "age + site", "membership": "age"}, "not one column"),
        ({"replicate": "placebo", "varying": "1"}, "which is constant"),
    ],
)
def test_a_table_that_cannot_be_replicated_so_is_refused(table, settings, message):
    with pytest.raises(InputError, match=message):
        table(**settings).sample(0)


def test_competing_events_reach_the_fit_of_a_replication(table):
    frame = trial_table().assign(died=lambda f: f.died.mask((f.died == 1) & (f.index % 3 == 0), 2))
    design = table(frame, replicate="seeds", event_value=1, competing_value=2)
    settings = {"n_groups": 1, "errors": "normal"}
    (estimate,) = Default(**settings)(Batch.stack([design.sample()], torch.device("cpu")))
    fitter = RISAFitter(**settings).fit(
        frame, "months", "died", varying="arm", common="age", event_value=1, competing_value=2
    )
    (expected,) = (row for row in fitter.average_effect().effects if row.scale == "incidence")
    assert estimate.average["incidence"]["estimate"] == pytest.approx(expected.estimate, abs=expected.se / 4)
    with pytest.raises(InputError, match="cannot be planted beside competing events"):
        table(frame, event_value=1, competing_value=2, effect="constant")


def test_a_switch_of_treatment_is_not_searched_for_groups(table):
    late = trial_table().rename_axis("id").reset_index().assign(start=lambda f: f.months / 2)
    early = late.assign(months=late.start, start=0, died=0, arm=late.arm.iloc[0])
    with pytest.raises(InputError, match="does not support start–stop rows"):
        table(pd.concat([early, late]), entry="start").sample()
