"""Many events at one time, among times that are otherwise spread out."""

import math

import numpy as np
import pytest
import torch

from risa_torch import RISAModel
from risa_torch.data.survival import check_data
from risa_torch.mixture.rounding import in_heap, time_resolution
from risa_torch.search.changes import Changes

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")


def placebo(seed, n=1000):
    """Two like arms. Of those who last until time 1, 40% have their event then."""
    rng = np.random.default_rng([8, seed])
    time = rng.lognormal(0.3, 0.3) * rng.weibull(rng.choice([0.7, 1, 2, 5]), n)
    return rng.integers(2, size=n), np.where(rng.random(n) < 0.4, time.clip(max=1), time)


def with_one_row(z, event, time):
    return RISAModel().fit(z, None, event, time)


def with_two_rows(z, event, time):
    x, subject = np.random.default_rng(0).normal(size=(2 * len(z), 1)), np.tile(np.arange(len(z)), 2)
    start, stop = np.r_[0 * time, time / 2], np.r_[time / 2, time]
    return RISAModel().fit(np.r_[z, z], x, np.r_[0 * event, event], stop, entry=start, subject=subject)


@pytest.mark.parametrize(
    ("fit", "is_rounded"), [(with_one_row, False), (with_one_row, True), (with_two_rows, False)]
)
def test_a_placebo_stays_a_placebo_beside_a_heap(fit, is_rounded):
    significant = 0
    for seed in range(3, 8):
        z, time = placebo(seed)
        time = np.ceil(24 * time) / 24 if is_rounded else time
        model = fit(z, time <= 3, time.clip(max=3))
        assert model.n_groups_ == 1 and not model.changes_with_time_
        significant += bool(model.rho_.abs() > 1.96 * model.rho_se_)
        found = model.predict_survival([0], [[0]] if fit is with_two_rows else None, [1.51])
        assert float(found) == pytest.approx((time > 1.51).mean(), abs=0.05)
    assert significant <= 1


@pytest.mark.parametrize("fit", [with_one_row, with_two_rows])
def test_a_delayed_effect_beside_a_heap_is_seldom_taken_for_groups(fit):
    found = 0
    for seed in range(8):
        rng = np.random.default_rng([9, seed])
        z, time = rng.integers(2, size=800), rng.exponential(1.5, 800)
        time += 2 * z * np.maximum(time - 0.7, 0)
        time = np.where(rng.random(800) < 0.2, time.clip(max=1), time)
        model = fit(z, time <= 4, time.clip(max=4))
        found += model.n_groups_ == 1 and model.changes_with_time_
    assert found >= 6


def test_a_change_is_confirmed_only_in_its_own_column():
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=(2000, 2))
    time = rng.exponential(2.0 ** z[:, 1])
    time += 2 * z[:, 0] * np.maximum(time - 0.7, 0)
    data, point = check_data(z, None, np.ones(2000), time), math.log(0.7)
    assert Changes((0, 1), {point: (0, 1)}).confirmed(data) == Changes((0,), {point: (0,)})


@pytest.mark.parametrize("others", [1, 3, 20])
def test_a_hazard_ratio_rests_on_all_events_though_few_lie_outside_a_heap(others):
    rng = np.random.default_rng(others)
    z = rng.integers(2, size=600)
    event = rng.random(600) < 0.2 / 2**z
    time = np.where(event, 1.0, 2.0)
    time[event.nonzero()[0][:others]] = rng.uniform(0.1, 2, others)
    model = with_two_rows(z, event, time)
    expected = np.log(np.log1p(-event[z == 1].mean()) / np.log1p(-event[z == 0].mean()))
    assert model.n_groups_ == 1 and not model.changes_with_time_
    assert model.ratios_["coef"].iloc[0] == pytest.approx(expected, abs=0.05)


def test_a_time_ratio_is_found_when_some_events_are_dated_to_the_next_scan():
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=3000)
    time = np.exp(0.5 * z + 0.7 * rng.normal(size=3000))
    time[(time > 0.75) & (time < 1)] = 1
    model = with_one_row(z, time < 5, time.clip(max=5))
    assert model.n_groups_ == 1 and float(model.rho_) == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("per_unit", [1, 4, 12, 52, 365])
def test_rounding_alone_makes_no_heap_and_a_filled_in_date_does(per_unit, seed):
    time = torch.tensor(np.ceil(3 * per_unit * np.random.default_rng(seed).weibull(1.5, 1000)))
    event = torch.ones(1000, dtype=torch.bool)
    assert not in_heap(event, time, time_resolution(time)).any()
    time[:300] = 12 * per_unit
    assert torch.equal(in_heap(event, time, time_resolution(time)), time == 12 * per_unit)
