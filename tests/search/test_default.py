import random

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import LogNormalAFTFitter, WeibullAFTFitter
from lifelines.datasets import load_gbsg2, load_rossi

from experiments.trust.cells import CELLS, Cell
from experiments.trust.measure import measure
from risa_torch import InputError, RISAModel
from risa_torch.datasets import example

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")
QUICK = [c for c in CELLS if c.part == "beyond" or "100, 40%" in c.name or "binary z, n = 3" in c.name]


@pytest.mark.parametrize("cell", QUICK, ids=lambda cell: cell.name)
def test_the_number_of_groups_is_right(cell):
    """The hardest designs are missed now and then, so each has a second draw."""
    assert any(measure(cell, 2, draw)["right_k"] for draw in range(2))


def test_example_5_is_solved():
    found = measure(next(cell for cell in CELLS if "Example 5" in cell.name), 2, 0)
    assert found["right_k"] and found["rmse"] < 0.561


def test_labels_are_near_the_ideal():
    found = measure(Cell("paper", "Example 1", example(1, n=1000, censoring=0.4)), 2, 0)
    assert found["events"] > found["events_ideal"] - 0.03
    assert found["censored"] > found["censored_ideal"] - 0.03


def test_groups_far_apart_have_the_standard_errors_of_known_groups(rng):
    """Those of least squares for the effects and their contrasts, and the binomial ones for the shares."""
    group, x = torch.arange(600) % 6 // 2, rng(600)
    z, members = 2 + rng(600).abs(), torch.nn.functional.one_hot(group)
    model = RISAModel(n_groups=3).fit(z, x, torch.ones(600), (z * (group - 1) + x + 0.2 * rng(600)).exp())
    design = torch.column_stack([z[:, None] * members, x, torch.ones(600)])
    covariance = 0.2**2 * torch.linalg.inv(design.T @ design)
    np.testing.assert_allclose(
        [*model.rho_se_[:, 0], *model.beta_se_], covariance.diag()[:4].sqrt(), rtol=0.15
    )
    gap = covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1]
    np.testing.assert_allclose(model.contrasts()["se(coef)"], gap.sqrt(), rtol=0.15)
    np.testing.assert_allclose(model.proportions_se_, (2 / 9 / 600) ** 0.5, rtol=0.05)


def test_a_group_of_two_percent_is_found_among_100_000_in_any_row_order():
    inputs = example(1, n=100_000, rho=((0,), (4,)), proportions=(0.98, 0.02)).sample(0).inputs
    model, flipped = RISAModel().fit(*inputs), RISAModel().fit(*(value.flip(0) for value in inputs))
    assert model.proportions_.tolist() == pytest.approx([0.98, 0.02], abs=0.003) and model.path_.n_rows < 600
    torch.testing.assert_close(flipped.membership_.flip(0), model.membership_)


def test_groups_are_found_when_events_are_rare():
    design = example(1, n=30_000, rho=((-2,), (2,)), errors="extreme_value", scheme="random", censoring=0.97)
    assert RISAModel().fit(*design.sample(0).inputs).rho_[:, 0].tolist() == pytest.approx([-2, 2], abs=0.15)


@pytest.mark.parametrize(
    ("errors", "peer"), [("extreme_value", WeibullAFTFitter), ("normal", LogNormalAFTFitter)]
)
@pytest.mark.parametrize(
    ("load", "time", "event"), [(load_rossi, "week", "arrest"), (load_gbsg2, "time", "cens")]
)
def test_one_group_equals_lifelines(errors, peer, load, time, event):
    frame = pd.get_dummies(load(), drop_first=True, dtype=float)
    columns = frame.drop(columns=[time, event])
    names = {"z": columns.columns[:1], "x": columns.columns[1:]}
    model = RISAModel(n_groups=1, errors=errors)
    model.fit(columns.iloc[:, 0], columns.iloc[:, 1:], frame[event], frame[time], names=names)
    theirs = peer().fit(frame, time, event)
    ours, expected = model.summary["coef"].droplevel(0), theirs.params_[theirs._primary_parameter_name]
    np.testing.assert_allclose(ours, expected[ours.index], atol=5e-4)
    assert model.selection_.loc[1, "log_likelihood"] == pytest.approx(theirs.log_likelihood_, abs=1e-4)


@settings(max_examples=5)
@given(
    units=st.lists(st.floats(-6, 6), min_size=5, max_size=5),
    shift=st.floats(-1000, 1000),
    design=st.sampled_from([example(2), example(1, case=2, n=900), example(1, intercept=3, rounding=1)]),
    selection=st.sampled_from(["likelihood", "likelihood", "mbic"]),
)
def test_units_shifts_and_row_order_change_only_what_they_must(units, shift, design, selection):
    z, x, event, time = design.sample(3).inputs
    units = 10 ** torch.tensor(units, dtype=torch.float64)
    by_z, by_x, by_time = units[: z.shape[1]], units[2:4], units[4]
    order = torch.randperm(len(z), generator=torch.Generator().manual_seed(1))
    model = RISAModel(selection=selection).fit(z, x, event, time)
    changed = z * by_z, (x + shift) * by_x, event, time * by_time
    other = RISAModel(selection=selection).fit(*(value[order] for value in changed))
    assert torch.equal(other.labels_, model.labels_[order])
    found = other.rho_ * by_z, other.rho_se_ * by_z, other.beta_ * by_x, other.intercept_
    intercept = model.intercept_ + by_time.log() - shift * model.beta_.sum()
    torch.testing.assert_close(
        found, (model.rho_, model.rho_se_, model.beta_, intercept), rtol=1e-5, atol=1e-5
    )


def test_a_seed_fixes_the_result_and_global_state_is_untouched(sample, fitted):
    before = torch.get_rng_state(), np.random.get_state()[1], random.getstate(), torch.get_num_threads()
    model = RISAModel().fit(*sample.inputs)
    model.test_homogeneity(3)
    assert torch.equal(model.membership_, fitted.membership_)
    assert torch.equal(before[0], torch.get_rng_state()) and (before[1] == np.random.get_state()[1]).all()
    assert before[2:] == (random.getstate(), torch.get_num_threads())


def test_the_table_shows_the_choice_beside_the_modified_bics(fitted, sample):
    table = fitted.selection_
    assert (
        table.index.tolist() == [1, 2, 3, 4] and table["criterion"].idxmin() == 3 == table["chosen"].idxmax()
    )
    assert table.loc[3, "log_likelihood"] == pytest.approx(fitted.log_likelihood(*sample.inputs).sum().item())


@pytest.mark.parametrize("k", [1, 2, 5, 10])
def test_n_groups_fixes_k(k, sample):
    model = RISAModel(n_groups=k).fit(*sample.inputs)
    assert model.membership_.shape == (200, k) and model.selection_.index.tolist() == [*range(1, k + 1)]


def test_more_groups_than_the_events_allow_is_an_error(sample):
    with pytest.raises(InputError, match="Ask for fewer groups"):
        RISAModel(n_groups=100).fit(*sample.inputs)


@pytest.mark.parametrize(("level", "sigma"), [(0.8, 0.7), (2.5, 0.1)])
def test_heaps_of_rounded_times_neither_collapse_sigma_nor_become_groups(level, sigma, rng):
    time = (level + sigma * rng(1000)).exp().round().clamp(min=1)
    model = RISAModel().fit(torch.ones(1000), None, torch.ones(1000), time)
    assert model.n_groups_ == 1 and model.diagnostics_.time_resolution == 1
    assert model.sigma_.item() == pytest.approx(sigma, rel=0.15)


def test_a_few_outliers_are_not_a_group():
    z, x, event, time = example(3, case=1, z="intercept", n=200, censoring=0.0).sample(0).inputs
    time[:3] *= 1e4
    model = RISAModel().fit(z, x, event, time)
    assert model.n_groups_ == 1 and model.rho_.item() == pytest.approx(2, abs=0.05)


def test_data_without_noise_give_the_exact_effects(rng):
    for z, x, sign in rng(4, 3, 120)[:2]:
        model = RISAModel().fit(z, x, torch.ones(120), (z * sign.sign() + x).exp())
        assert model.rho_[:, 0].tolist() == pytest.approx([-1, 1], abs=1e-4)


def test_a_spread_that_depends_on_x_is_modelled(rng):
    z, x = rng(2000), rng(2000, 3)
    model = RISAModel().fit(z, x, torch.ones(2000), (z + (0.4 * x[:, 1]).exp() * rng(2000)).exp())
    assert model.n_groups_ == 1 and model.spread_.tolist() == pytest.approx([0, 0.4, 0], abs=0.05)
    assert model.summary.loc["spread"].index.tolist() == ["x1"]


@pytest.mark.parametrize("n", [8, 12, 30])
def test_tiny_data_give_a_finite_fit(n):
    for seed in range(3):
        model = RISAModel().fit(*example(3, n=n, censoring=0.1).sample(seed).inputs)
        assert model.n_groups_ == 1 and model.rho_.isfinite().all() and (model.rho_se_ > 0).all()


def test_float32_arithmetic_agrees(sample, fitted):
    model = RISAModel(dtype=torch.float32).fit(*sample.inputs)
    assert model.converged_
    torch.testing.assert_close(model.rho_, fitted.rho_.float(), atol=0.01, rtol=0)


def test_progress_is_shown_only_when_asked(sample, capsys):
    RISAModel().fit(*sample.inputs)
    assert capsys.readouterr() == ("", "")
    RISAModel(progress=True).fit(*sample.inputs)
    assert "Fitting" in capsys.readouterr().err


@pytest.mark.parametrize("members", [1, 2, 4])
def test_a_rare_level_has_about_the_standard_error_of_its_few_subjects(members, rng):
    z, rare = rng(200), torch.arange(200) < members
    model = RISAModel(errors="normal", n_groups=1)
    errors = torch.cat([model.fit(z, rare, torch.ones(200), (z + rng(200)).exp()).beta_se_ for _ in range(9)])
    assert 0.8 < errors.median() * members**0.5 < 1.4


@pytest.mark.parametrize(("heap", "count"), [(1, 12), (200, 90)])
def test_a_lone_heap_does_not_blur_fine_times(heap, count, rng):
    time = (4 + rng(400).sign() / 4 + 0.08 * rng(400)).exp()
    time[:count] = heap
    model = RISAModel().fit(torch.ones(400), None, torch.ones(400), time)
    assert model.diagnostics_.time_resolution == (heap == 1)  # which reads that heap as left-censored
    assert ((model.rho_ - torch.tensor([3.75, 4.25])).abs().amin(0) < 0.05).all()


def test_autocast_does_not_reach_the_solvers(sample):
    expected = RISAModel(dtype=torch.float32).fit(*sample.inputs).rho_
    with torch.autocast("cpu"):
        assert torch.equal(RISAModel(dtype=torch.float32).fit(*sample.inputs).rho_, expected)


@pytest.mark.parametrize("gap", [0.5, 0.9])
def test_groups_that_first_show_among_many_rows_keep_only_what_they_need(gap):
    rng, n = np.random.default_rng(0), 18_000
    treated, dose = rng.integers(2, size=n), rng.normal(size=n)
    time = np.exp(0.3 * dose + gap * treated * rng.choice([-1, 1], n) + rng.normal(size=n))
    # Groups so close give the same curves as a spread that depends on z.
    model = RISAModel(over_time=False).fit(np.c_[np.ones(n), treated, dose], None, np.ones(n), time)
    assert (model.n_groups_, model.errors_, model.varies_.tolist()) == (2, "normal", [False, True, False])


@pytest.mark.parametrize("gap", [0.0, 0.7])
def test_a_useless_w_leaves_a_fixed_number_of_groups_as_it_was(gap):
    rng, n = np.random.default_rng(2), 400
    treated, w = rng.integers(2, size=n), rng.normal(size=(n, 3))
    time = np.exp(treated * gap * rng.choice([-1, 1], n) + 0.5 * rng.normal(size=n))
    without, given = (RISAModel(n_groups=2).fit(treated, None, np.ones(n), time, w=v) for v in (None, w))
    assert (
        not given.in_gate_.any()
        and given.diagnostics_.warnings.keys() == without.diagnostics_.warnings.keys()
    )
    torch.testing.assert_close(
        (given.rho_, given.proportions_), (without.rho_, without.proportions_), atol=0.01, rtol=0
    )
