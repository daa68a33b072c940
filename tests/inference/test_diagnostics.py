import warnings

import numpy as np
import pytest
import torch
from lifelines.datasets import load_lung, load_rossi

from risa_torch import ConvergenceWarning, RISAModel, RISAWarning
from risa_torch.datasets import example
from risa_torch.inference.diagnostics import weight_warnings


def codes(model, *inputs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(*inputs)
    assert [str(note.message) for note in caught] == list(model.diagnostics_.warnings.values())
    assert all(issubclass(note.category, RISAWarning) for note in caught)
    return set(model.diagnostics_.warnings)


def test_clear_groups_raise_no_warning(sample):
    assert codes(RISAModel(), *sample.inputs) == set()


def test_overlapping_groups():
    design = example(1, case=1, n=400, rho=((0.1,), (-0.1,)))
    assert "overlap" in codes(RISAModel(n_groups=2), *design.sample(0).inputs)


def test_a_spread_that_depends_on_z(rng):
    z = (rng(1500) > 0).double()
    time = ((0.4 + z) * rng(1500)).exp()
    assert "spread" in codes(RISAModel(over_time=False), z, None, torch.ones(1500), time)
    assert not codes(model := RISAModel(), z, None, torch.ones(1500), time) and model.changes_with_time_


def test_reaching_max_groups(sample):
    assert "max_groups" in codes(RISAModel(max_groups=3), *sample.inputs)


@pytest.mark.parametrize("make", [RISAModel, RISAModel.published])
@pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")
def test_no_convergence(make, sample):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        assert not make(max_iter=1, tol=1e-6).fit(*sample.inputs).converged_


@pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")
def test_a_mixture_at_its_own_limit_is_not_told_to_raise_max_iter(sample, monkeypatch):
    monkeypatch.setattr("risa_torch.search.planning.MIXTURE_ITERATIONS", 1)
    with pytest.warns(ConvergenceWarning, match="Use fewer groups or columns, or raise tol"):
        RISAModel(tol=1e-6).fit(*sample.inputs)


def test_the_grid_decides_unless_a_finer_partition_was_rejected():
    inputs = example(1, case=1).sample(0).inputs
    assert "grid" in codes(RISAModel.published(lambdas=[5, 6]), *inputs)
    wide = RISAModel.published(lambdas=[0.01, 0.8, 4])
    assert "grid" not in codes(wide, *inputs) and wide.lambda_ == 0.8


def test_little_mass_matters_only_where_the_result_rests_on_the_weights():
    rossi = load_rossi()
    inputs = rossi["fin"], rossi[["age", "prio"]], rossi["arrest"], rossi["week"]
    model = RISAModel.published()
    assert "little_mass" in codes(model, *inputs) - codes(RISAModel(selection="mbic"), *inputs)
    assert model.diagnostics_.weight_mass == pytest.approx(114 / 432)


def test_one_dominant_weight():
    assert set(weight_warnings(torch.tensor([1.0] * 50 + [0.0] * 49 + [50.0]))) == {"few_effective"}


def test_a_group_that_outlasts_the_follow_up_is_found_and_flagged():
    model = RISAModel(cure=False)
    design = example(
        1, case=1, n=400, z="intercept", rho=((0,), (30,)), proportions=(0.7, 0.3), censoring=0.35
    )
    assert "few_events" in codes(model, *design.sample(0).inputs)
    assert model.proportions_.tolist() == pytest.approx([0.7, 0.3], abs=0.06)
    assert model.rho_se_[:, 0].isinf().tolist() == [False, True]


def test_a_warning_about_one_effect_names_its_column():
    rng = np.random.default_rng(0)
    treated, long_lived = rng.integers(2, size=(2, 600))
    time = np.exp(2 * long_lived + 9 * long_lived * treated + 0.3 * rng.normal(size=600))
    model, names = RISAModel(n_groups=2, errors="normal"), {"z": ["one", "treated"]}
    with pytest.warns(RISAWarning):
        model.fit(np.c_[np.ones(600), treated], None, time < 30, time.clip(max=30), names=names)
    said = [model.diagnostics_.warnings[code] for code in ("few_events", "beyond_follow_up")]
    assert all("among the subjects whose treated is not at its reference value" in text for text in said)


def test_groups_forced_onto_one_effect_have_no_standard_error():
    lung = load_lung().dropna(subset=["ph.ecog", "meal.cal"])
    x = np.column_stack([lung["age"], lung["ph.ecog"], np.log(lung["meal.cal"])])
    model = RISAModel(n_groups=3)
    assert "coincident" in codes(model, lung["sex"], x, lung["status"], lung["time"])
    assert model.proportions_se_.isinf().any() and model.beta_se_.isfinite().all()
    assert model.contrasts()["p"].max() == 1


def test_subjects_with_zero_z_keep_the_prior_and_are_marked():
    sample = example(1, n=400, z="binary", scheme="random").sample(0)
    model, untreated = RISAModel().fit(*sample.inputs), sample.z[:, 0] == 0
    assert (
        torch.equal(model.informative_, ~untreated) and model.diagnostics_.n_uninformative == untreated.sum()
    )
    torch.testing.assert_close(
        model.membership_[untreated], model.proportions_.expand(int(untreated.sum()), 3)
    )


def test_too_few_informative_events_to_try_a_second_group(rng):
    z = (torch.arange(200) < 5).double()
    assert codes(RISAModel(), z, None, torch.ones(200), rng(200).exp()) == {"scarce"}


def test_two_distinct_event_times_give_one_group_and_a_warning(rng):
    model, z = RISAModel(), rng(300) > 0
    assert "coarse" in codes(model, z, rng(300) > 0, torch.ones(300), 1 + (z + rng(300) > 2))
    assert model.n_groups_ == 1


def test_times_rounded_up_are_flagged_on_the_time_scale_and_the_remedy_removes_the_bias(rng):
    z, model = rng(4000), RISAModel(proportional="times")
    time = (1 + z / 2 + rng(4000) / 2).exp().ceil()
    assert codes(model, z, None, torch.ones(4000), time) == {"rounded"} and model.rho_ < 0.46
    assert codes(model, z, None, torch.ones(4000), time - 0.5) == set()
    assert model.rho_.item() == pytest.approx(0.5, abs=0.025)
