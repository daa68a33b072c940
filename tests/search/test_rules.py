"""Each rule of docs/method/selection.md on its own, on fits whose figures are given by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from risa_torch import RISAModel
from risa_torch.data.survival import check_data
from risa_torch.mixture.families import get_family
from risa_torch.mixture.newton import Race
from risa_torch.mixture.shaped import Flexible
from risa_torch.model.settings import check_settings
from risa_torch.search.climb import Climb
from risa_torch.search.conversions import in_view
from risa_torch.search.covariates import promising_columns
from risa_torch.search.criterion import Counts
from risa_torch.search.neighbours import flexible_laws, with_same_groups
from risa_torch.search.objections import Objection
from risa_torch.search.planning import planned
from risa_torch.search.pool import Pool
from risa_torch.search.ranking import Ranking
from risa_torch.search.sample import SearchSample, Start
from risa_torch.search.starter import Starter
from tests.search.by_hand import fit_of, params_of, sample_of


@pytest.fixture(scope="module")
def sample():
    return sample_of()


def test_a_parameter_costs_log_n_and_more_where_events_are_few(sample):
    spec = params_of(sample).spec
    assert sample.price(spec, 7) == pytest.approx(7 * math.log(1000) * 1000 / 993)
    assert sample_of(20).price(spec, 7) == pytest.approx(7 * math.log(20) * 20 / 13)


@pytest.mark.parametrize(
    ("parts", "cost"),
    [
        ({"k": 3}, 2 * 0.002 * 1000),
        ({"family": get_family("t2")}, 6),
        ({"family": get_family("t4")}, 3),
        ({"spread": (0, 3)}, 2 * 2 * math.log(4)),
        ({"cure": (0, 1)}, 0),
        ({"cure": (0, 1, 2)}, 2 * math.log(4)),
    ],
)
def test_a_feature_adds_its_declared_cost(sample, parts, cost):
    plain, richer = params_of(sample).spec, params_of(sample, **parts).spec
    assert sample.price(richer, 9) - sample.price(plain, 9) == pytest.approx(cost)


def test_a_family_that_the_user_names_costs_nothing():
    sample = sample_of(errors="t2")
    assert sample.price(params_of(sample, get_family("t2")).spec, 9) == sample.price(
        params_of(sample).spec, 9
    )


@pytest.mark.parametrize(("n", "needed"), [(100, 4), (400, 12), (1000, 20)])
def test_a_group_needs_enough_events(n, needed):
    sample = sample_of(n)
    few, enough = (fit_of(sample, k=2, events=[n - e, e]) for e in (needed - 0.1, needed + 0.1))
    assert (few.objection, enough.objection) == (Objection.SMALL_GROUP, None)


def test_a_group_with_few_events_may_hold_a_tenth_of_the_subjects_instead(sample):
    few, enough = (fit_of(sample, k=2, events=[500, 1], members=[900, m]) for m in (99, 101))
    assert (few.objection, enough.objection) == (Objection.SMALL_GROUP, None)


def test_a_group_with_its_own_spread_needs_ten_events_for_each_of_its_parameters():
    sample = sample_of(200)
    few, enough = (
        fit_of(sample, k=2, own_spread=True, events=[150, e], members=[100, 100]) for e in (19, 21)
    )
    assert (few.objection, enough.objection) == (Objection.SMALL_GROUP, None)


@pytest.mark.parametrize(("ratio", "objection"), [(19, None), (21, Objection.COLLAPSED_SPREAD)])
def test_spreads_may_differ_by_a_factor_of_twenty(sample, ratio, objection):
    params = params_of(sample, k=2, own_spread=True)
    params.block("group_spread")[0, 1] = -math.log(ratio)
    assert fit_of(sample, params=params).objection is objection


def test_a_cured_share_needs_a_plateau_unless_the_user_asks_for_it(sample):
    unseen, seen = (fit_of(sample, cure=(0,), plateau=count) for count in (19, 21))
    assert (unseen.objection, seen.objection) == (Objection.NO_PLATEAU, None)
    assert fit_of(sample_of(cure=True), cure=(0,), plateau=0).objection is None


def test_a_share_that_is_cured_in_every_arm_needs_a_curve_that_has_levelled_off(sample):
    falling, level = (fit_of(sample, cure=(0,), plateau=(300, 200, count)) for count in (29, 31))
    assert (falling.objection, level.objection) == (Objection.NO_PLATEAU, None)


@pytest.mark.parametrize(("gain", "shown"), [(1, True), (-1, False)])
def test_else_the_share_must_depend_on_z_and_beat_a_constant_one(sample, gain, shown):
    parts = {"events": [700], "plateau": (300, 200, 0)}
    none, for_all, by_z = (
        replace(fit_of(sample, criterion, cure=cure, **parts), counts=Counts(2000, 1400, 700, 1000, 1, 4, 1))
        for criterion, cure in ((20, ()), (gain, (0,)), (0, (0, 1)))
    )
    assert Ranking(sample.plan, [none, for_all, by_z]).winner is (by_z if shown else none)


def test_beside_a_cured_share_each_group_must_fail_half_as_often_as_the_others(sample):
    rare, usual = (fit_of(sample, k=2, cure=(0,), events=[400, e], members=[500, 500]) for e in (199, 201))
    assert (rare.objection, usual.objection) == (Objection.GROUP_LIKE_CURE, None)


def test_beside_subgroup_intercepts_a_flexible_law_must_have_one_peak_and_one_group(sample):
    def objection(sample, slopes):
        params = params_of(sample, Flexible([-4.0, -2.5, -1.0, 0.5, 1.5], -1.0))
        return fit_of(sample, params=params.set(shape=torch.tensor(slopes).log())).objection

    intercepts, two_peaks = sample_of(constant=True), [3.0, 0.05, 0.05, 3.0]
    assert objection(intercepts, two_peaks) is Objection.SECOND_PEAK
    assert objection(intercepts, [1.0] * 4) is objection(sample, two_peaks) is None
    groups = [params_of(one, Flexible.with_slopes(3), k=2).spec for one in (sample, intercepts)]
    assert sample.plan.reports(groups[0]) and not intercepts.plan.tries(groups[1])


def test_groups_must_beat_baseline_groups_even_if_those_are_too_small_to_report(sample):
    one, groups = fit_of(sample, 30), fit_of(sample, 10, k=2)
    ahead, behind = (fit_of(sample, criterion, k=2, baseline=True, events=[997, 3]) for criterion in (9, 11))
    assert Ranking(sample.plan, [one, groups, behind]).winner is groups
    ranking = Ranking(sample.plan, [one, groups, ahead])
    assert ranking.winner is one and ranking.objection(groups) is Objection.RIVAL


@pytest.mark.parametrize(
    "parts",
    [{"k": 2, "baseline": True, "own_spread": True, "events": [997, 3]}, {"cure": (0, 1), "plateau": 0}],
)
def test_a_tiny_spread_of_its_own_or_an_unseen_cure_by_z_is_no_rival(sample, parts):
    groups = fit_of(sample, 10, k=2)
    assert Ranking(sample.plan, [fit_of(sample, 30), groups, fit_of(sample, 0, **parts)]).winner is groups


@pytest.mark.parametrize(
    "parts", [{"family": get_family("skewed")}, {"k": 2, "events": [500, 30], "members": [500, 500]}]
)
def test_a_long_tail_or_a_lasting_group_must_beat_a_cured_share_clearly(sample, parts):
    imitation, close, behind = fit_of(sample, 0, **parts), *(fit_of(sample, s, cure=(0,)) for s in (5.9, 6.1))
    assert Ranking(sample.plan, [imitation, close]).objection(imitation) is Objection.IMITATES_CURE
    assert Ranking(sample.plan, [imitation, behind]).winner is imitation


def test_a_difference_in_spread_alone_is_no_finding(sample):
    one, own = fit_of(sample, 20), fit_of(sample, 0, k=2, own_spread=True)
    ranking = Ranking(sample.plan, [one, own, fit_of(sample, 21, k=2)])
    assert ranking.winner is one and ranking.objection(own) is Objection.SPREAD_ALONE
    assert Ranking(sample.plan, [one, own, fit_of(sample, 19, k=3)]).winner is own


def test_groups_in_the_baseline_do_not_let_a_difference_in_spread_pass_for_one_in_the_effect():
    sample = sample_of(constant=True, slope=True)
    baseline, own = fit_of(sample, 5, k=2, baseline=True), fit_of(sample, 0, k=2, own_spread=True)
    ranking = Ranking(sample.plan, [fit_of(sample, 20), baseline, own])
    assert ranking.winner is baseline and ranking.objection(own) is Objection.SPREAD_ALONE
    assert Ranking(sample.plan, [*ranking.fits, fit_of(sample, 4, k=2)]).winner is own


@pytest.mark.parametrize(
    ("gap", "settings", "is_close"), [(1.9, {}, True), (2.1, {}, False), (1, {"n_groups": 2}, False)]
)
def test_subgroup_intercepts_must_be_two_standard_deviations_apart(gap, settings, is_close):
    params = params_of(sample := sample_of(constant=True, **settings), k=2)
    params.rho[0, 1] = gap
    assert fit_of(sample, params=params).objection is (Objection.CLOSE_INTERCEPTS if is_close else None)


def test_a_fixed_number_of_groups_is_reported_despite_rivals_and_objections():
    sample = sample_of(n_groups=2)
    one, small, sound = fit_of(sample, 0), fit_of(sample, 5, k=2, events=[999, 1]), fit_of(sample, 9, k=2)
    assert Ranking(sample.plan, [one, small]).winner is small
    assert Ranking(sample.plan, [one, small, sound]).winner is sound


def test_each_explanation_within_the_margin_has_one_leader(sample):
    winner, cured, groups = fit_of(sample, 0), fit_of(sample, 14, cure=(0,)), fit_of(sample, 3, k=2)
    pool = Pool(sample.plan)
    pool.add([winner, cured, groups, fit_of(sample, 4, k=3), fit_of(sample, 16, k=2, cure=(0,))])
    assert set(pool.leaders()) == {winner, cured, groups}


def test_a_start_is_given_up_once_it_cannot_catch_its_competitor_or_its_target():
    race = Race(np.array([0, 0, 0, 3, 4]), target=np.array([-99, -99, -99, -99, 0]), patience=1)
    log_likelihood, headroom = np.array([0.0, -5, -5, -50, -50]), np.array([1.0, 6, 4, 1, 1])
    assert not race.is_lost(log_likelihood, headroom, 0).any()
    assert race.is_lost(log_likelihood, headroom, 1).tolist() == [False, False, True, False, True]


@pytest.mark.parametrize(("n", "afforded"), [(79, False), (81, True)])
def test_the_heaviest_tail_and_free_shapes_need_ten_events_for_each_coefficient(n, afforded):
    sample = sample_of(n)  # six coefficients, and two more are counted
    laws = [get_family("t2"), get_family("skewed"), Flexible.with_slopes(3)]
    assert [sample.plan.reports(params_of(sample, law).spec) for law in laws] == [afforded] * 3
    assert sample.plan.tries(params_of(sample, laws[2]).spec)  # as a rival


def test_a_flexible_law_gains_slopes_with_the_events():
    slopes = [[law.n_shape for law in flexible_laws(events)] for events in (50, 256, 10**6)]
    assert slopes == [[3], [3, 5], [3, 8]]


@pytest.mark.parametrize(("n", "limit"), [(9, 1), (12, 3), (1000, 8)])
def test_no_more_groups_are_tried_than_the_events_can_show(n, limit):
    assert sample_of(n, p=3 if n > 9 else 4).plan.limit == limit


def test_coarse_times_leave_one_group_and_no_flexible_law():
    sample = sample_of(outcome=lambda x, noise: (np.ones(1000), np.ceil(np.exp(noise)).clip(max=3)))
    assert sample.plan.limit == 1 and not sample.plan.tries(params_of(sample, Flexible.with_slopes(3)).spec)


@pytest.mark.parametrize("treated", [0.2, 0.5])
def test_groups_in_baseline_start_as_far_apart_as_the_treated_were(treated):
    rng = np.random.default_rng(0)
    z = rng.random(500) < treated
    data = check_data(z, None, np.ones(500), rng.exponential(size=500), fit_intercept=True)
    prepared, plan = planned(data, check_settings(RISAModel()))
    sample, views = SearchSample(prepared.data, plan), plan.views
    params = params_of(sample, k=2)
    params.rho[0, 1] = 1
    effects = views.effects(params.locations, views.whole)[0]
    baselines = views.effects(in_view(sample, params, views.baseline).locations, views.baseline)[0]
    assert float(baselines[:, 1].diff()) == pytest.approx(float(effects[:, 0].diff()))


def test_only_columns_that_pass_the_score_test_are_tried_in_the_spread_and_the_cure():
    def outcome(x, noise):
        cured = np.random.default_rng(1).random(1000) < 1 / (1 + np.exp(1 - x[:, 3]))
        return ~cured, np.where(cured, 1e4, np.exp(np.exp(0.3 * x[:, 1]) * noise))

    sample = sample_of(outcome=outcome)
    [fit] = sample.fit([Start(params_of(sample, cure=(0,)))], tol=1e-3)
    assert promising_columns(sample, fit) == ([1], [3])


def test_no_shape_or_own_spread_is_tried_on_data_without_noise(sample):
    def shapes(log_sigma):
        fit = fit_of(sample, params=params_of(sample, k=2).set(log_sigma=torch.tensor(log_sigma)))
        return any(spec.family.n_shape or spec.own_spread for spec in with_same_groups(sample, fit))

    assert shapes(-3.0) and not shapes(-9.0)


def test_a_model_that_fits_far_worse_on_a_subsample_is_not_fitted_to_more_rows(sample):
    small = sample.at_most(400)
    climb = Climb(Starter(small, small), Pool(sample.plan))
    climb.run([Start(params_of(small))])
    weibull, near = (params_of(sample, get_family(name)).spec for name in ("extreme_value", "t10"))
    on_small, on_all = ({fit.spec for fit in one.pool} for one in (climb, climb.on(sample)))
    assert {weibull, near} <= on_small and near in on_all and weibull not in on_all


def test_fits_are_close_enough_to_compare_among_a_million_subjects(sample):
    large = SearchSample(replace(sample.data, weight=1000 * sample.data.row_weight), sample.plan)
    [best] = large.fit([Start(params_of(large))], tol=1e-6)
    [fit] = large.fit([Start(best.params.set(log_sigma=best.params.log_sigma + 0.002))])
    assert fit.criterion < best.criterion + 1


def test_no_cure_is_tried_where_the_survival_curve_ends_near_zero(sample):
    def tries_cure(sample):
        climb = Climb(Starter(sample, sample), Pool(sample.plan))
        climb.run([Start(params_of(sample))])
        return any(fit.spec.cure for fit in climb.pool)

    assert tries_cure(sample_of(outcome=lambda x, noise: (noise < 1, np.exp(noise.clip(max=1)))))
    assert not tries_cure(sample)
