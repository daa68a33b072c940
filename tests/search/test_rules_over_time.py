"""Each rule of the search for changing effects on its own, and those that name a second explanation."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from risa_torch.data.survival import check_data
from risa_torch.mixture.shaped import Flexible
from risa_torch.search.changes import Changes
from risa_torch.search.contender import contender
from risa_torch.search.objections import Objection
from risa_torch.search.opposite_effects import has_opposite_effects
from risa_torch.search.pool import Pool
from risa_torch.search.ranking import Ranking
from risa_torch.search.reference import reference_values
from tests.search.by_hand import fit_of, params_of, sample_of

PERIODS, SPREAD = {"late": (0,), "change_point": 0.5}, {"z_spread": (0,)}


@pytest.fixture(scope="module")
def sample():
    return sample_of()


@pytest.mark.parametrize(("parts", "cost"), [(SPREAD, 4), (PERIODS, 8), (PERIODS | SPREAD, 12)])
def test_a_change_adds_its_declared_cost(sample, parts, cost):
    plain, richer = params_of(sample).spec, params_of(sample, **parts).spec
    assert sample.price(richer, 9) - sample.price(plain, 9) == pytest.approx(cost)


def test_the_reference_is_as_near_to_0_as_the_data_come():
    columns = [[0, 1, 1], [1, 2, 2], [-1, 1, 1], [-1, 0, 0], [-1, 2, 5], [40, 50, 60], [-3, -2, -1]]
    assert reference_values(torch.tensor(columns).double().T).tolist() == [0, 1, -1, -1, 0, 40, -1]


def test_a_column_needs_events_at_both_of_its_values_in_each_period():
    time = np.arange(1.0, 401)
    z = np.c_[time % 2, (time % 2) * (time < 200), time % 50 == 0]
    data = check_data(z, None, np.ones(400), time, None, names=None, fit_intercept=True, device=None)
    changes = Changes.of(data, [0, 1, 2])
    assert changes.spread == (0, 1) and len(changes.points) == 17
    assert all((1 in columns) == (np.exp(point) < 181) for point, columns in changes.points.items())
    assert np.exp(changes.first_points(0)).round(-1).tolist() == [80, 160, 240, 320]


def test_groups_change_with_time_only_if_that_is_required(sample):
    spec = params_of(sample, k=2, **PERIODS).spec
    assert not sample.plan.tries(spec) and sample_of(over_time=True).plan.reports(spec)


def groups_with(sample, effects, criterion=-20, information=1e4):
    """Two groups with about these effects."""
    params, scaling = params_of(sample, k=2), sample.plan.views.scaling
    rho = (torch.tensor(effects) - scaling.centre[0]) / scaling.scale
    params = params.set(rho=rho.view_as(params.rho))
    fit = fit_of(sample, criterion, params=params)
    return replace(fit, information=information * np.eye(params.free.sum()))


@pytest.mark.parametrize(
    ("effects", "information", "are_opposite"),
    [([-1, 1], 1e4, True), ([-1, 1], 1, False), ([-0.005, 1], 1e4, False), ([0.5, 1], 1e4, False)],
)
def test_effects_are_opposite_if_both_are_significant(sample, effects, information, are_opposite):
    groups = groups_with(sample, effects, information=information)
    assert has_opposite_effects(groups, sample.plan) == are_opposite


@pytest.mark.parametrize(
    ("effects", "change", "k"), [([0, 1], -25, 2), ([0, 1], -27, 1), ([-1, 1], -15, 1), ([-1, 1], -13, 2)]
)
def test_a_close_call_goes_to_groups_unless_their_effects_are_opposite(sample, effects, change, k):
    fits = [fit_of(sample), groups_with(sample, effects), fit_of(sample, change, **SPREAD)]
    assert Ranking(sample.plan, fits).winner.k == k


@pytest.mark.parametrize("parts", [PERIODS, SPREAD])
@pytest.mark.parametrize(("lead", "objection"), [(5, Objection.IMITATES_CURE), (7, None)])
def test_a_changing_effect_must_clearly_beat_a_cured_share(sample, parts, lead, objection):
    fits = [fit_of(sample, -lead, **parts), fit_of(sample, cure=(0, 1))]
    assert Ranking(sample.plan, fits).objection(fits[0]) == objection


@pytest.mark.parametrize(
    ("parts", "groups", "reach"), [(SPREAD, 9, 0), (PERIODS, 9, 4), (SPREAD, -20, -5), (PERIODS, -100, -50)]
)
def test_a_changing_effect_leads_if_it_may_still_win(sample, parts, groups, reach):
    for criterion in (reach - 0.1, reach + 0.1):
        pool, fit = Pool(sample.plan), fit_of(sample, criterion, **parts)
        pool.add([fit_of(sample), fit_of(sample, groups, k=2), fit])
        assert (fit in pool.leaders()) == (criterion < reach)


@pytest.mark.parametrize(
    ("groups", "spread", "is_given"), [(-20, -15, True), (-20, -13, False), (-3, 1, False)]
)
def test_a_changing_effect_is_given_beside_groups_if_it_is_close_and_of_use(sample, groups, spread, is_given):
    fits = [fit_of(sample), fit_of(sample, groups, k=2), fit_of(sample, spread, **SPREAD)]
    assert (contender(sample, Ranking(sample.plan, fits)) is not None) == is_given


@pytest.mark.parametrize(("named", "k"), [(40, 2), (35, 3), (25, None)])
def test_the_fewest_groups_that_clearly_beat_the_named_laws_are_given_beside_a_flexible_one(named, k):
    sample = sample_of(constant=True)
    fits = [fit_of(sample, family=Flexible.with_slopes(3)), fit_of(sample, named)]
    other = contender(sample, Ranking(sample.plan, [*fits, fit_of(sample, 30, k=2), fit_of(sample, 20, k=3)]))
    assert (other and other.fit.k) == k
