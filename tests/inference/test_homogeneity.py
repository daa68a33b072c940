import numpy as np
import pytest
import torch
from lifelines import KaplanMeierFitter
from scipy import stats

from risa_torch import RISAModel
from risa_torch.datasets import example
from risa_torch.inference import homogeneity
from risa_torch.inference.redraw import censoring_times, redraw
from risa_torch.mixture.families import get_family
from risa_torch.search.prepare import Prepared


def test_groups_are_rejected_at_the_least_p_value_and_reproducibly(fitted):
    first, second = fitted.test_homogeneity(39), fitted.test_homogeneity(39)
    assert first.p_value == 1 / 40 and first.statistic > 2 * first.null_statistics.max()
    assert torch.equal(first.null_statistics, second.null_statistics)


@pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")
@pytest.mark.parametrize("changes", [{"z": "binary"}, {"intercept": 1.5, "rounding": 1, "scheme": "random"}])
def test_one_group_is_not_rejected_against_draws_that_are_rounded_alike(changes, monkeypatch):
    drawn, observed = [], Prepared.observed

    def watched(self, event, time, *rest):
        drawn.append(time[event])
        return observed(self, event, time, *rest)

    model = RISAModel(n_groups=1, errors="normal").fit(*example(3, n=120, **changes).sample(0).inputs)
    monkeypatch.setattr(Prepared, "observed", watched)
    found = model.test_homogeneity(19)
    assert found.p_value > 0.05 and 0.5 < found.null_statistics.std() < 5
    assert found.p_value == (1 + int((found.null_statistics >= found.statistic).sum())) / 20
    assert torch.equal(drawn[-1], drawn[-1].round()) == ("rounding" in changes)


def test_errors_are_drawn_from_the_family():
    uniform = torch.linspace(0.001, 0.999, 99, dtype=torch.float64)
    np.testing.assert_allclose(
        get_family("t3").start.inverse_survival(uniform), stats.t(3).isf(uniform), atol=1e-4
    )


def test_redrawn_censoring_keeps_the_observed_pattern(sample):
    event, time = sample.event, sample.time
    uniform = torch.rand(2000, 200, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    limits = censoring_times(event, time, uniform)
    assert (limits[:, ~event] == time[~event]).all() and (limits >= time).all()
    curve = KaplanMeierFitter().fit(time, ~event)
    for t in time[~event].quantile(torch.tensor([0.1, 0.3], dtype=torch.float64)).tolist():
        assert (limits > t).double().mean().item() == pytest.approx(curve.predict(t), abs=0.003)


def test_the_test_uses_the_settings_of_the_fit():
    model = RISAModel(errors="normal").fit(*example(1, n=80).sample(0).inputs)
    before = model.test_homogeneity(3)
    model.errors = "t2"
    after = model.test_homogeneity(3)
    assert after.errors == "normal" and after.statistic == before.statistic > 0


def test_the_null_keeps_a_spread_that_depends_on_x(rng):
    """Without it, the wide errors at large x would pass for groups among those with a large z."""
    z, x = rng(500).abs(), rng(500) / 3
    time = (z + (0.8 * (x + z)).exp() * rng(500)).exp()
    model = RISAModel(n_groups=1).fit(z, x + z, torch.ones(500), time)
    assert model.spread_.item() > 0.5 and model.test_homogeneity(1).statistic < 8


@pytest.mark.parametrize("seed", [0, 1])
def test_one_outlier_among_the_treated_is_no_group(seed):
    z, time = 1.0 * (np.arange(400) % 2), np.random.default_rng(seed).weibull(2, 400)
    time[1] = 8
    model = RISAModel(errors="extreme_value").fit(z, None, time > 0, time)
    assert model.test_homogeneity(19).p_value > 0.5


def delayed(seed, late, responds=1.0, gain=1.0, n=400):
    """After time 0.5 the treated subjects' time passes ``late`` times more slowly; some of them gain too."""
    rng = np.random.default_rng(seed)
    z, time = rng.random(n) < 0.5, np.exp(0.6 * rng.normal(size=n)) * 0.7
    time = time * np.where(z & (rng.random(n) < responds), gain, 1)
    return z * 1.0, None, time > 0, time + z * (late - 1) * (time - 0.5).clip(min=0)


def test_a_delayed_effect_that_the_criterion_misses_is_not_taken_for_groups():
    models = [RISAModel(n_groups=1).fit(*delayed(seed, late=1.8)) for seed in range(10)]
    p = [model.test_homogeneity(9).p_value for model in models if not model.changes_with_time_]
    assert p and np.mean(p) > 0.35


def test_a_law_that_stands_in_for_a_delayed_effect_does_not_favour_the_groups():
    z, _, event, time = delayed([3112, 82], late=1.8)
    model = RISAModel(n_groups=1).fit(z, None, event, time)
    found = model.test_homogeneity(9)
    assert model.proportional_ == "hazards" and not model.changes_with_time_
    assert (found.statistic, found.p_value) == (0, 1)


@pytest.mark.parametrize("late", [1, 4])
def test_the_draws_change_with_time_only_if_the_fit_does(late, monkeypatch):
    nulls = []
    monkeypatch.setattr(homogeneity, "redraw", lambda *given: nulls.append(given[3]) or redraw(*given))
    RISAModel(n_groups=1).fit(*delayed(1, late)).test_homogeneity(1)
    assert [null.spec.changes_with_time for null in nulls] == [late > 1]


@pytest.mark.parametrize("late", [1, 4])
def test_hidden_responders_are_found_with_or_without_a_delayed_effect(late):
    model = RISAModel(n_groups=1).fit(*delayed(0, late, responds=0.4, gain=20, n=800))
    assert model.test_homogeneity(19).p_value == 0.05
