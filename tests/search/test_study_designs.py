"""Delayed entry, intervals, case weights and clusters."""

import numpy as np
import pandas as pd
import pytest
import torch
from lifelines import LogLogisticAFTFitter, LogNormalAFTFitter, WeibullAFTFitter
from lifelines.datasets import load_diabetes

from experiments.trust.features import STUDIES, Study, measure_study
from risa_torch import InputError, RISAMixtureLoss, RISAModel

pytestmark = pytest.mark.filterwarnings("ignore")
PEERS = [("weibull", WeibullAFTFitter), ("normal", LogNormalAFTFitter)]
ALL = {"entry": True, "visits": 8, "intervals": True, "weights": True, "cluster": 3}


def draw(seed=0, **study):
    return Study(**study).sample(np.random.default_rng(seed))


def assert_equals_lifelines(model, theirs):
    expected = theirs.params_[theirs._primary_parameter_name]
    ours = model.summary["coef"].droplevel(0)
    np.testing.assert_allclose(ours, expected[ours.index], atol=5e-4)
    assert model.selection_.loc[1, "log_likelihood"] == pytest.approx(theirs.log_likelihood_, abs=2e-4)


@pytest.mark.parametrize(("errors", "peer"), PEERS)
@pytest.mark.parametrize(
    "study", [{"entry": True}, {"weights": True}, {"entry": True, "weights": True}], ids=str
)
def test_entry_and_weights_equal_lifelines(errors, peer, study):
    data = draw(rho=(0.5,), n=400, **study)
    frame = pd.DataFrame({name: value for name, value in data.items() if name != "x"})
    frame = frame.rename(columns={"z": "z0"}).assign(x0=data["x"][:, 0], x1=data["x"][:, 1])
    columns = {
        "entry_col": "entry" if "entry" in data else None,
        "weights_col": "case_weights" if "weights" in study else None,
    }
    assert_equals_lifelines(
        RISAModel(errors=errors, n_groups=1).fit(**data), peer().fit(frame, "time", "event", **columns)
    )


@pytest.mark.parametrize(("errors", "peer"), [PEERS[0], ("logistic", LogLogisticAFTFitter)])
def test_intervals_equal_lifelines(errors, peer):
    frame = load_diabetes().assign(z0=lambda f: (f["gender"] == "male") * 1.0).drop(columns="gender")
    model = RISAModel(errors=errors, n_groups=1).fit(
        frame["z0"], None, np.ones(731), frame["right"], lower=frame["left"]
    )
    assert_equals_lifelines(model, peer().fit_interval_censoring(frame, "left", "right"))


@pytest.mark.parametrize("key", [key for key in STUDIES if key[0].startswith("designs")], ids=" ".join)
def test_each_design_gives_the_right_number_of_groups(key):
    assert measure_study(key, 2, 0)["right_k"]


def test_ignoring_the_entry_biases_what_giving_it_gets_right():
    data = draw(rho=(0.5,), entry=True, n=3000)
    given, ignored = (RISAModel(n_groups=1).fit(**data | change) for change in ({}, {"entry": None}))
    assert abs(given.intercept_ - 3) < 3 * given.intercept_se_ and ignored.intercept_ > 3.1


def assert_same(first, second):
    assert first.n_groups_ == second.n_groups_ == 2
    for name in ("rho_", "rho_se_", "beta_se_", "proportions_se_"):
        torch.testing.assert_close(getattr(first, name), getattr(second, name), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("study", [{"weights": True}, ALL], ids=["weights", "all"])
def test_the_scale_of_the_weights_changes_nothing(study):
    data = draw(n=500, **study)
    model, scaled = (RISAModel().fit(**data | {"case_weights": data["case_weights"] * by}) for by in (1, 1e4))
    assert_same(model, scaled)
    assert 0 < model.test_homogeneity(4).statistic == pytest.approx(scaled.test_homogeneity(4).statistic)


@pytest.mark.parametrize("study", [{}, {"cluster": 3}, ALL], ids=["independent", "clusters", "all"])
def test_repeating_rows_within_their_clusters_changes_nothing(study):
    data = draw(n=500, **study)
    labelled = {"cluster": np.array([f"id {i}" for i in range(500)])} | data
    model, repeated = (
        RISAModel().fit(**data),
        RISAModel().fit(**{k: v.repeat(5, 0) for k, v in labelled.items()}),
    )
    assert_same(model, repeated)
    torch.testing.assert_close(repeated.membership_[::5], model.membership_, rtol=0, atol=1e-5)
    assert repeated.n_subjects_ == 2500


def test_clusters_widen_the_errors_of_what_they_share():
    data = draw(rho=(0.5,), cluster=10, n=3000)
    given, ignored = (
        RISAModel(n_groups=1, errors="normal").fit(**data | change) for change in ({}, {"cluster": None})
    )
    assert (
        1.8 < given.rho_se_ / ignored.rho_se_ < 5.5**0.5 * 1.1
    )  # the design effect is 1 + 9/2 without censoring
    assert (given.beta_se_ / ignored.beta_se_).max() < 1.25


def test_the_homogeneity_test_holds_under_all_designs_at_once():
    one, two = (RISAModel(n_groups=1).fit(**draw(n=500, **ALL, **rho)) for rho in ({"rho": (0.5,)}, {}))
    assert one.test_homogeneity(19).p_value > two.test_homogeneity(19).p_value == 0.05


def test_the_subjects_log_likelihoods_add_up_to_the_fits():
    data = draw(n=500, cured=0.2, **ALL)
    model, weights = RISAModel().fit(**data), torch.tensor(data["case_weights"])
    each = model.log_likelihood(**{k: v for k, v in data.items() if k not in ("case_weights", "cluster")})
    assert each @ weights == pytest.approx(model.selection_.loc[model.n_groups_, "log_likelihood"])


@pytest.mark.parametrize("name", ["entry", "lower", "case_weights", "cluster"])
def test_the_modified_bic_refuses_each_by_name(name):
    data = draw(n=60, **ALL)
    with pytest.raises(InputError, match=rf"modified BIC cannot use .*\({name}\)"):
        RISAModel.published().fit(data["z"], data["x"], data["event"], data["time"], **{name: data[name]})


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("entry", -1, "entry is negative or NaN in row"),
        ("entry", 1e9, "entry is not before time in row"),
        ("lower", np.nan, "lower is NaN, negative or after time in row"),
        ("lower", 1e9, "lower is NaN, negative or after time in row"),
        ("case_weights", 0, "case_weights is not a positive number in row"),
        ("cluster", np.nan, "cluster is missing in row"),
    ],
)
def test_a_bad_value_is_named_with_its_row(name, value, message):
    data = draw(n=60, **ALL)
    row, changed = data["event"].argmax(), data[name].astype(float)
    changed[row] = value
    with pytest.raises(InputError, match=rf"{message} {row}\."):
        RISAModel().fit(**data | {name: changed})
    with pytest.raises(InputError, match=name):
        RISAModel().fit(**data | {name: data[name][1:]})


def test_the_training_loss_equals_the_models_likelihood():
    data = {name: torch.tensor(values) for name, values in draw(n=400, **ALL).items() if name != "cluster"}
    model = RISAModel(errors="normal", n_groups=2).fit(**data)
    loss = RISAMixtureLoss(model.rho_, sigma=model.sigma_.item(), errors="normal").double()
    loss.logits.data = model.gamma_[:, 0]
    value = loss(common=data.pop("x") @ model.beta_ + model.intercept_, **data)
    assert value.item() * data["case_weights"].sum() == pytest.approx(
        -model.selection_.loc[2, "log_likelihood"]
    )
    value.backward()
    assert loss.rho.grad.abs().max() < 1e-3 and loss.log_sigma.grad.abs() < 1e-3


def test_the_training_loss_never_waits_for_a_device_under_any_design():
    values = torch.empty(5, device="meta")
    designs = dict.fromkeys(("entry", "lower", "case_weights"), values)
    assert RISAMixtureLoss([-1.0, 1.0]).to("meta")(values, values, values, values, **designs).is_meta
