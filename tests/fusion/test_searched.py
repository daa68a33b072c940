"""The modified BIC with the mixture's partitions among its starts."""

import pytest
import torch

from risa_torch import InputError, RISAModel
from risa_torch.datasets import Design, example
from risa_torch.fusion.oracle import risa_oracle

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")


def standardised(**settings):
    return RISAModel(selection="mbic", **settings)


def searched(**settings):
    return RISAModel.published(start="search", **settings)


def test_it_finds_the_five_groups_of_example_5():
    sample = example(5).sample(0)
    model = searched().fit(*sample.inputs)
    assert model.converged_ and not model.diagnostics_.warnings
    torch.testing.assert_close(model.rho_, sample.rho.flip(0), atol=0.7, rtol=0)


@pytest.mark.parametrize("design", [example(3, n=200), example(2, rho=((2, -2), (-2, 2)))])
def test_the_standardised_fit_neither_splits_noise_nor_misses_crossed_groups(design):
    found = [standardised().fit(*design.sample(seed).inputs).n_groups_ for seed in range(5)]
    assert found.count(len(design.rho)) >= 4


@pytest.mark.parametrize("number", [2, 3])
def test_units_and_row_order_change_only_the_coefficients_units(number):
    z, x, event, time = example(number).sample(0).inputs
    units = torch.tensor([1000.0, 0.01], dtype=torch.float64)[: z.shape[1]]
    plain = standardised().fit(z, x, event, time)
    other = standardised().fit(*(value.flip(0) for value in (z * units, x + 5, event, 365 * time**0.1)))
    assert torch.equal(other.labels_.flip(0), plain.labels_)
    torch.testing.assert_close(other.rho_ * units * 10, plain.rho_, atol=1e-4, rtol=0)


def test_the_effects_are_the_weighted_fit_within_the_groups_found(sample):
    model = searched().fit(*sample.inputs)
    expected = risa_oracle(*sample.inputs, model.path_.labels[model.path_.best])
    expected = expected[0].sort(dim=0).values, expected[1]
    assert model.converged_ and model.n_groups_ == 3
    torch.testing.assert_close((model.rho_, model.beta_), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("settings", "count"),
    [
        ({"n_groups": 2}, 2),
        ({"n_groups": 4}, 4),
        ({"max_groups": 2}, 2),
        ({"dtype": torch.float32}, 3),
        ({"loss": "tukey", "tau": 4.685, "penalty": "mcp"}, 3),
        ({"loss": lambda r: (1 + r.square()).sqrt() - 1}, 3),
        ({"lambdas": [50]}, 1),
    ],
)
def test_other_settings_converge_to_the_count_that_they_allow(settings, count, sample):
    model = standardised(**settings).fit(*sample.inputs)
    assert model.n_groups_ == count and model.converged_


def test_a_fixed_count_may_split_one_group():
    assert standardised(n_groups=3).fit(*example(3).sample(0).inputs).n_groups_ == 3


def test_the_grid_stays_clear_of_zero_without_noise():
    model = standardised().fit(*example(1, scale=1e-9).sample(0).inputs)
    assert model.n_groups_ == 3 and model.path_.lambdas.min() > 0.1


def test_one_group_is_warned_of_when_the_mixture_could_try_no_more():
    model = standardised().fit(*example(1, intercept=1, rounding=2).sample(0).inputs)
    assert model.n_groups_ == 1 and "coarse" in model.diagnostics_.warnings


def test_the_ridge_start_is_finished_exactly_on_standardised_scales(sample):
    model = standardised(start="ridge").fit(*sample.inputs)
    assert model.path_.converged.all() and model.path_.iterations.min() > 0
    torch.testing.assert_close(model.rho_, standardised().fit(*sample.inputs).rho_, atol=1e-3, rtol=0)


def test_a_grid_that_fuses_the_mixtures_groups_is_warned_of():
    inputs = example(1, rho=[[1], [-1]], case=1).sample(0).inputs
    coarse, scaled = searched().fit(*inputs), standardised().fit(*inputs)
    assert coarse.n_groups_ == 1 and "grid" in coarse.diagnostics_.warnings
    assert scaled.n_groups_ == 2 and "grid" not in scaled.diagnostics_.warnings


def test_a_path_without_admm_iterations_is_saved_and_loaded(tmp_path):
    sample = example(1, case=1).sample(0)
    model = searched(lambdas=[0.8]).fit(*sample.inputs)
    model.save(tmp_path / "model.safetensors")
    loaded = RISAModel.load(tmp_path / "model.safetensors")
    assert loaded.path_.iterations.tolist() == [0] and loaded.start == "search"
    assert torch.equal(loaded(sample.z, sample.x), model(sample.z, sample.x))


def covers(model, sample):
    """At 3.5 standard errors, for designs whose groups lie in the order of their first effect."""
    rho, k = sample.rho[sample.rho[:, 0].argsort()], len(sample.rho)
    truth = {"rho": rho, "beta": sample.beta, "proportions": rho.new_full((k,), 1 / k)}
    return model.n_groups_ == k and all(
        ((getattr(model, f"{name}_") - true).abs() <= 3.5 * getattr(model, f"{name}_se_") + 1e-12).all()
        for name, true in truth.items()
    )


@pytest.mark.parametrize("make", [standardised, searched])
def test_more_rows_than_admm_could_take_are_solved_with_no_pairs(make, monkeypatch):
    for module in ("admm", "finish"):
        monkeypatch.delattr(f"risa_torch.fusion.{module}.zero_duals")
    sample = example(1, n=40_000).sample(0)
    model = make().fit(*sample.inputs)
    assert model.n_groups_ == 3 and model.path_.converged.all() and not model.diagnostics_.warnings
    if model.standardize:  # the penalised effects miss by ten standard errors
        assert covers(model, sample) and model.rho_se_.max() < 0.015
        assert (model.path_.beta[model.path_.best, 1:] - sample.beta).abs().max() > 0.03


def test_a_solution_that_needs_admm_beyond_its_limit_is_refused(monkeypatch):
    monkeypatch.setattr("risa_torch.fusion.path.LIMIT_BYTES", 100)
    inputs = example(3).sample(0).inputs
    assert searched(lambdas=[1.0]).fit(*inputs).converged_
    with pytest.raises(InputError, match="ADMM on all pairs of 100 rows"):
        searched(lambdas=[0.001]).fit(*inputs)


@pytest.mark.parametrize("seed", [3, 6, 18])
def test_a_tenth_of_far_too_early_times_make_no_group(seed):
    z, x, event, time = example(1, n=300).sample(seed).inputs
    model = standardised().fit(z, x, event, torch.cat([time[:30] * 1e-4, time[30:]]))
    assert model.rho_[:, 0].tolist() == pytest.approx([-4, 0, 4], abs=0.35)


@pytest.mark.parametrize(
    "design",
    [
        Design(
            [[1]], z="binary", n=3000, intercept=1, scale=1, errors="normal", censoring=0.8, scheme="time"
        ),
        example(1, n=1000, censoring=0.8, scheme="random"),
    ],
    ids=["short follow-up", "a few large weights"],
)
def test_weights_that_the_published_estimator_warns_of_do_not_mislead_the_refit(design):
    sample = design.sample(4)
    model, weighted = standardised().fit(*sample.inputs), searched(fit_intercept=True).fit(*sample.inputs)
    assert {"little_mass", "few_effective"} & set(weighted.diagnostics_.warnings)
    assert covers(model, sample) and not model.diagnostics_.warnings


def test_groups_coincide_in_the_control_arm_however_it_is_coded():
    z, *others = Design([[0], [2]], z="binary", n=400, intercept=1).sample(0).inputs
    usual, shifted = (standardised().fit(arm, *others) for arm in (z, z + 1))
    assert usual.n_groups_ == 2 and shifted.origin_ == 1
    torch.testing.assert_close(
        [shifted.rho_, shifted.path_.alpha], [usual.rho_, usual.path_.alpha], atol=1e-4, rtol=0
    )


@pytest.mark.parametrize(("loss", "constant"), [("huber", 1.345), ("tukey", 4.685)])
def test_the_automatic_threshold_counts_standard_deviations_within_groups(loss, constant):
    inputs = example(1, case=1, n=2000).sample(0).inputs  # σ is 0.2, and 3.3 for one group
    automatic, given = (searched(loss=loss, tau=tau).fit(*inputs) for tau in ("auto", constant * 0.2))
    torch.testing.assert_close(automatic.path_.loss, given.path_.loss, atol=0, rtol=0.06)
    assert standardised().tau == "auto" and searched().tau == 1.345


def test_a_choice_by_likelihood_makes_its_path_only_for_a_reader_or_a_file(sample, monkeypatch):
    with monkeypatch.context() as without:
        without.delattr("risa_torch.fusion.path.solve_admm")
        read, stored = (RISAModel().fit(*sample.inputs) for _ in range(2))
        assert read.selection_["chosen"].any() and read.lambda_ is None
    loaded = RISAModel()
    loaded.load_state_dict(stored.state_dict())
    assert torch.equal(read.path_.alpha, loaded.path_.alpha) and read.path_.n_rows == sample.event.sum()
    deciles = read.path_.alpha[read.path_.best].quantile(torch.tensor([0.1, 0.9]).double())
    assert deciles.tolist() == pytest.approx([-4, 4], abs=1.5)  # the weights draw them towards 0
