"""Effects in groups that were predicted from other subjects."""

import numpy as np
import pytest
import torch

from experiments.confounding.designs import DESIGNS, HORIZON
from experiments.modifiers import simulated
from risa_torch import InputError, RISAModel, RISAWarning
from risa_torch.effects.shuffling import random_order
from risa_torch.effects.splits import Splits
from tests.model.test_average import PLAIN, fit


@pytest.fixture(scope="module")
def trial():
    return simulated.simulate("threshold", np.random.default_rng(5), m=3)


def test_the_groups_are_separated_and_the_right_model_is_calibrated(trial):
    model = trial.fit()
    found = model.validate(randomised=True, horizon=2)
    assert (
        found.p_value < 0.01
        and found.model_free
        and (found.assigned.numpy() == (trial.gain > 0)).mean() > 0.85
    )
    assert (found.table.xs("higher", level="group")["lower"] > 0).all()
    for arm in found.arms:
        rows = (found.assigned.numpy() == (arm.group == "higher")) & (trial.z == arm.z)
        assert (arm.n_subjects, arm.n_events) == (rows.sum(), trial.event[rows].sum())
    assert all(abs(one.predicted - one.observed.estimate) < 3 * one.observed.se for one in found.calibration)
    assert (
        len(found.calibration) == 8 and found.calibration[3].predicted > found.calibration[0].predicted + 0.2
    )
    other = model.validate(randomised=True, horizon=1)
    assert other.p_value == found.p_value and torch.equal(other.assigned, found.assigned)


def test_a_constant_z_and_too_few_events_are_refused(trial):
    def fitted(z, rows):
        return fit(z[rows], None, trial.event[rows], trial.time[rows], w=trial.x[rows])

    with pytest.raises(InputError, match="z is constant"):
        fitted(np.ones(1000), slice(100)).validate()
    with pytest.raises(InputError, match="effect_of is 'dose'"):
        fitted(trial.z, slice(100)).validate(effect_of="dose")
    with pytest.raises(InputError, match="too few events"):
        fitted(trial.z, slice(14)).validate()


def test_a_dose_or_a_horizon_beyond_the_follow_up_is_validated_by_a_model(trial):
    dose = fit(trial.z + trial.x[:, 2] / 100, trial.x[:, :2], trial.event, trial.time, w=trial.x)
    for model, horizon, words in (
        (dose, 2, "more than two values"),
        (trial.fit(**PLAIN), 100, "follow-up ends"),
    ):
        with pytest.warns(RISAWarning, match=words):
            found = model.validate(horizon=horizon)
        assert found.p_value < 0.01 and not found.model_free and (found.assigned < 0).sum() == 200
        assert found.table.loc[("log_time", "higher"), "estimate"] == pytest.approx(simulated.GAIN, abs=0.35)


def test_the_intervals_hold_the_true_effects_under_clusters_weights_and_late_entry():
    found = simulated.validation("sampled", 0, 0)
    assert found.pop("differ") and np.mean(list(found.values())) >= 0.85


@pytest.mark.parametrize("name", ["stratified", "three arms", "product, sicker"])
def test_neither_strata_nor_a_third_arm_nor_confounding_make_an_effect(name):
    study = DESIGNS[name].draw(np.random.default_rng(0), 4000)
    model = fit(study.z, study.x, study.event, study.time, w=study.x)
    found = model.validate(horizon=HORIZON, randomised=DESIGNS[name].randomised)
    assert found.p_value > 0.01 and (found.assigned.numpy() >= 0).tolist() == study.compared.tolist()
    ratios = found.table.loc["log_time"].iloc[:2]
    assert ((ratios["estimate"] - study.effects["log_time"][0]).abs() < 3 * ratios["se"]).all()
    assert ratios["se"].max() < 0.08


def test_only_subjects_who_could_be_in_either_arm_get_a_group():
    rng = np.random.default_rng(0)
    x, time = rng.normal(size=(1500, 2)), rng.exponential(size=1500)
    partly, wholly = (x[:, 0] > 0.5) | (rng.random(1500) < 0.5), x[:, 0] > 0.5
    with pytest.warns(RISAWarning, match="could have been in either arm"):
        assigned = fit(partly, x, np.ones(1500), time, w=x).validate().assigned.numpy()
    assert (assigned[x[:, 0] > 1] < 0).all() and (assigned[x[:, 0] < 0] >= 0).all()
    with pytest.raises(InputError, match="do not overlap"):
        fit(wholly, x, np.ones(1500), time, w=x).validate()


def test_the_p_value_hardly_depends_on_the_seed():
    trial = simulated.simulate("threshold", np.random.default_rng(1), n=250, m=3)
    p_values = [
        RISAModel(**PLAIN, seed=seed)
        .fit(trial.z, trial.x, trial.event, trial.time, w=trial.x)
        .validate()
        .p_value
        for seed in range(5)
    ]
    assert 0.001 < min(p_values) < max(p_values) < min(3 * min(p_values), 0.5)


def test_equal_rows_in_a_cluster_still_count_as_subjects():
    rng = np.random.default_rng(0)
    z, w, time = rng.integers(2, size=900), rng.integers(2, size=900), np.ceil(rng.exponential(2, 900))
    model = fit(z, None, np.ones(900), time, w=w, cluster=np.arange(900) % 20)
    found = model.validate()
    assert (
        sum(arm.n_subjects for arm in found.arms) == 900 and found.horizon == model.average_effect().horizon
    )


def test_folds_and_splits_keep_clusters_whole():
    trial = simulated.simulate("sampled", np.random.default_rng(0), n=400, m=2)
    data, generator = trial.fit(**PLAIN)._data, torch.Generator().manual_seed(0)
    order, unit = random_order(data, generator)
    found = Splits.of(data.time[order].log(), data.w[order], data.row_weight[order], unit, 5, generator)
    trains = found.trains[:, found.unit][:, order.argsort()].view(-1, 100, 4)  # by cluster
    assert torch.equal(trains.all(2), trains.any(2)) and (trains.all(2).sum(1) == 80).all()
