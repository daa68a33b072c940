"""Many events at one time or visit, among times that are otherwise spread out."""

import numpy as np
import pytest
import torch

from experiments.trust.heaps import END, HEAPINGS, at_scans
from risa_torch import RISAModel
from risa_torch.data.survival import check_data
from risa_torch.mixture.heaps import spread_out
from risa_torch.mixture.peaks import peaks_of, tied_peaks
from risa_torch.mixture.rounding import time_resolution
from risa_torch.search.changes import unconfirmed_steps
from risa_torch.search.recording import read_times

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
    assert unconfirmed_steps(check_data(z, None, np.ones(2000), time), (0, 1), 0.7) == [1]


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
    assert not heaps_in(time)
    time[:300] = 12 * per_unit
    assert tied_peaks(time.numpy(), time_resolution(time)) == [12 * per_unit]


def test_a_preferred_month_is_a_heap_and_the_peak_of_a_tight_group_is_not():
    rng = np.random.default_rng(0)
    months = np.ceil(rng.exponential(20, 4000))
    assert tied_peaks(np.where(rng.random(4000) < 0.05, 12, months), 1) == [12]
    assert not tied_peaks(np.round(rng.normal(rng.choice([12, 30], 4000), 0.7)), 1)


def heaps_in(time):
    return peaks_of(np.sort(time), time_resolution(torch.as_tensor(time)))


def bounds_of(time, z=None, x=None):
    """Of events at these times."""
    data = check_data(np.arange(len(time)) % 2 if z is None else z, x, np.ones(len(time)), time)
    found = read_times(data, torch.arange(len(time)), read_ties=True, read_schedule=True)[1]
    return found.lower.numpy(), found.upper.numpy()


@pytest.mark.parametrize("law", ["weibull", "lognormal"])
@pytest.mark.parametrize(("start", "share"), [(0, 0.4), (0.5, 0.7), (0.75, 1)])
def test_the_start_of_a_heaps_interval_is_found(law, start, share):
    rng = np.random.default_rng(1)
    time = 1.5 * rng.weibull(0.8, 4000) if law == "weibull" else rng.lognormal(0, 0.5, 4000)
    time = np.where((start < time) & (time < 1) & (rng.random(4000) < share), 1, time)
    assert bounds_of(time)[0][time == 1] == pytest.approx(start, abs=0.03)


def test_the_events_that_would_fall_in_a_visits_window_anyway_stay_exact():
    rng = np.random.default_rng(2)
    true = rng.exponential(1.5, 5000)
    time = at_scans(true, rng, 0.4, window=0.03)
    lower, _ = bounds_of(time)
    is_exact = lower == time
    assert np.unique(lower[~is_exact])[:3] == pytest.approx([0, 0.5, 1], abs=0.03)
    found, expected = (np.histogram(t, 15, (0, 1.5))[0] for t in (time[is_exact], true[true == time]))
    assert found == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize("spread", [0.02, 0.05, 0.1])
def test_tight_groups_are_not_taken_for_visits_between_which_events_occur(spread):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        assert not heaps_in(np.exp(0.7 * rng.integers(4, size=1000) + spread * rng.standard_t(3, 1000)))


@pytest.mark.parametrize(
    ("fit", "share", "window"),
    [(with_one_row, 0.5, 0), (with_one_row, 0.5, 0.01), (with_two_rows, 0.5, 0.01), (with_two_rows, 1, 0.01)],
)
def test_a_placebo_stays_a_placebo_when_events_are_found_at_scans(fit, share, window):
    for seed in (5, 6, 16, 19):
        rng = np.random.default_rng([4, seed])
        z, time = rng.integers(2, size=1500), at_scans(rng.exponential(1.5, 1500), rng, share, window)
        model = fit(z, time <= 4.2, time.clip(max=4.2))
        assert model.n_groups_ == 1 and not model.changes_with_time_


@pytest.mark.parametrize(("share", "window"), [(0.5, 0), (0.5, 0.02), (0.85, 0), (0.85, 0.02)])
def test_a_time_ratio_is_that_of_the_true_times_when_some_events_are_found_at_scans(share, window):
    gaps = []
    for rng in map(np.random.default_rng, range(4)):
        z = rng.integers(2, size=3000)
        true = np.exp(0.5 * z + 0.7 * rng.normal(size=3000))
        times = true, at_scans(true, rng, share, window, 1)
        known, found = (with_one_row(z, time < 5.2, time.clip(max=5.2)) for time in times)
        assert found.n_groups_ == 1 and not found.changes_with_time_
        gaps.append(float((found.rho_ - known.rho_) / known.rho_se_))
    assert abs(np.mean(gaps)) < 1


@pytest.mark.parametrize("has_groups", [False, True])
def test_groups_and_a_delayed_effect_are_found_when_all_events_come_at_visits(has_groups):
    rng = np.random.default_rng(4)
    z, time = rng.integers(2, size=1500), rng.lognormal(0, 0.3 if has_groups else 0.8, 1500)
    time += z * (1.5 * time * (rng.random(1500) < 0.5) if has_groups else 3 * np.maximum(time - 0.75, 0))
    time = at_scans(time, rng, 1, 0.01, 0.25)
    model = with_one_row(z, time <= 4.1, time.clip(max=4.1))
    assert "visits" in model.diagnostics_.warnings and model.cured_ == 0
    assert (model.n_groups_, model.changes_with_time_) == ((2, False) if has_groups else (1, True))


def with_a_time_ratio(rng, n):
    z, x = rng.integers(2, size=n), rng.normal(size=(n, 1))
    return z, x, 1.2 * np.exp(0.5 * z + 0.3 * x[:, 0] + 0.4 * rng.normal(size=n))


LATER = {
    "nearest year": (0, 1.5),
    "completed years": (1, 2),
    "end of a term": (1, END),
    "filled in": (0, END),
}


@pytest.mark.parametrize("how", LATER)
def test_the_covariates_show_that_a_heap_holds_later_events(how):
    rng = np.random.default_rng(0)
    z, x, true = with_a_time_ratio(rng, 20_000)
    time = HEAPINGS[how](true, z, rng)
    lower, upper = bounds_of(time, z, x)
    first = (time == time[time != true].min()).argmax()
    assert (lower[first], min(upper[first], END)) == LATER[how]


@pytest.mark.parametrize("how", LATER)
def test_a_constant_time_ratio_stays_constant_beside_heaps_of_later_events(how):
    gaps = []
    for rng in map(np.random.default_rng, range(3)):
        z, x, true = with_a_time_ratio(rng, 2000)
        time = HEAPINGS[how](true, z, rng)
        model = RISAModel().fit(z, x, time < END, time.clip(max=END))
        assert model.n_groups_ == 1 and not model.changes_with_time_
        gaps.append(float((model.rho_ - 0.5) / model.rho_se_))
    assert abs(np.mean(gaps)) < 1.5


def test_among_rounded_times_the_events_that_stay_at_a_heap_are_like_their_neighbours():
    rng = np.random.default_rng(0)
    z, x, true = with_a_time_ratio(rng, 20_000)
    months = np.where(rng.random(20_000) < 0.15, 9, np.ceil(12 * true))
    lower, upper = bounds_of(months, z, x)
    stay, belong = (months == 9) & (lower == upper), (months == 9) & (np.ceil(12 * true) == 9)
    assert stay.sum() == pytest.approx(belong.sum(), rel=0.25)
    assert x[stay].mean() == pytest.approx(x[belong].mean(), abs=0.15) and x[belong].mean() < -0.4


@pytest.mark.parametrize("more_if_treated", [-0.3, 0, 0.3])
def test_scans_hold_earlier_events_though_they_find_more_of_one_arms(more_if_treated):
    moved = 0
    for rng in map(np.random.default_rng, range(20)):
        z, x, true = with_a_time_ratio(rng, 1500)
        time = at_scans(true, rng, 0.45 + more_if_treated * z)
        moved += (bounds_of(time, z, x)[1] > time).any()
    assert moved <= 2


def test_events_are_spread_over_a_wide_interval_as_the_exact_ones_are():
    time = torch.tensor(np.random.default_rng(0).exponential(size=6000))
    is_wide = torch.arange(6000) % 2 == 0
    spread = spread_out(time > 0, time.masked_fill(is_wide, 0), time.masked_fill(is_wide, time.max()))
    assert torch.equal(spread[~is_wide], time[~is_wide])
    assert np.quantile(spread[is_wide], [0.1, 0.5, 0.9]) == pytest.approx([0.105, 0.693, 2.303], rel=0.2)


@pytest.mark.filterwarnings("error")
def test_the_intervals_of_heaps_are_in_order_whatever_the_data():
    with_heaps = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        n, gap = rng.choice([12, 60, 400, 3000]), rng.choice([0.1, 0.5, 2])
        time = rng.weibull(rng.choice([0.3, 1, 20]), n) + rng.choice([0, 3])
        time = at_scans(time, rng, rng.choice([0.1, 0.6, 0.99]), gap * rng.choice([0, 0, 0.01, 0.1]), gap)
        time = np.ceil(time * unit) / unit if (unit := rng.choice([0, 0, 10, 100])) else time
        time = time.clip(1e-3) * 10.0 ** rng.integers(-6, 9)
        if np.ptp(time) and (heaps := heaps_in(time)):
            with_heaps += 1
            ends = [end for span in heaps for end in span]
            x = rng.choice([0, 1e9]) * rng.normal(size=(n, 1)) + rng.permutation(n)[:, None] / n
            lower, upper = bounds_of(time, x=x + rng.choice([0, 1]) * np.sin(time / time.mean())[:, None])
            assert ends == sorted(ends) and (lower < upper).any()
            assert ((lower >= 0) & (lower <= time) & (time <= upper) & (upper <= time.max())).all()
    assert with_heaps > 30


@pytest.mark.parametrize("seed", range(3))
def test_no_events_are_predicted_before_a_heap_that_precedes_nearly_all_others(seed):
    rng = np.random.default_rng(seed)
    time = np.where(rng.random(1500) < 0.14, 0.5, rng.lognormal(0.3, 0.4, 1500))
    model = with_one_row(rng.integers(2, size=1500), time < 4, time.clip(max=4))
    found = model.predict_survival([0], None, [0.45, 0.55])[0]
    assert found.tolist() == pytest.approx([(time > 0.45).mean(), (time > 0.55).mean()], abs=0.04)
