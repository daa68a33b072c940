import warnings

import numpy as np
import pytest
import torch
from scipy import stats

from risa_torch import InputError, RISAModel, RISAWarning
from risa_torch.datasets import example

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")


@pytest.mark.parametrize(("number", "case"), [(1, 1), (1, 3), (2, 3), (3, 2)])
def test_it_finds_the_papers_groups(number, case):
    samples = [example(number, case=case, n=100).sample(seed) for seed in range(3)]
    assert sum(RISAModel.published().fit(*s.inputs).n_groups_ == len(s.rho) for s in samples) >= 2


def test_the_attributes_fit_together():
    model = RISAModel.published().fit(*example(2).sample(0).inputs)
    path = model.path_
    assert model.n_groups_ == 3 and (model.rho_[:, 0].diff() > 0).all() and model.intercept_ == 0
    assert model.lambda_ == path.lambdas[path.mbic.argmin()] and path.n_rows == 200
    assert (path.lambdas[0], path.lambdas[-1]) == (0.8, 4) and len(path.to_frame()) == 17
    assert torch.cdist(path.alpha[path.best], model.rho_).amin(1).max() < 1e-2
    assert torch.equal(model.labels_, model.membership_.argmax(1))
    assert torch.equal(model.alpha_, model.rho_[model.labels_])
    assert model.selection_.query("chosen").index.tolist() == [path.mbic_n_groups]


def test_shares_and_memberships_come_from_the_censored_too(tmp_path):
    sample = example(1, n=400).sample(1)
    model = RISAModel.published(lambdas=[0.8]).fit(*sample.inputs)
    assert ((model.proportions_ - 1 / 3).abs() < 2 * model.proportions_se_).all()
    if_known = (2 / 9 / 400) ** 0.5
    assert ((model.proportions_se_ > if_known) & (model.proportions_se_ < 2 * if_known)).all()
    truth = sample.rho[sample.labels, 0].sign() + 1  # the groups lie at −4, 0 and 4
    right, stated = (model.labels_ == truth).double(), model.membership_.amax(1)
    assert (stated - right)[~sample.event].mean().abs() < 0.08
    model.save(tmp_path / "model.safetensors")
    loaded = RISAModel.load(tmp_path / "model.safetensors")
    torch.testing.assert_close(loaded.predict_membership(*sample.inputs), model.membership_)
    torch.testing.assert_close(loaded.predict_membership(sample.z, sample.x)[0], model.proportions_)


def test_predictions_do_not_miss_an_intercept_that_the_model_lacks():
    z, x, event, time = example(3, n=400, intercept=3, censoring=0.0).sample(0).inputs
    model = RISAModel.published(lambdas=[50]).fit(z, x, event, time)
    assert model.intercept_ == 0 and model(0 * z[:1], 0 * x[:1]).item() == pytest.approx(3, abs=0.15)


def test_a_partition_into_many_small_groups_still_predicts():
    sample = example(1, n=60).sample(0)
    model = RISAModel.published(lambdas=[0.002]).fit(*sample.inputs)
    assert model.n_groups_ > 30 and model(sample.z, sample.x).isfinite().all()
    assert model.proportions_.sum().item() == pytest.approx(1)


@pytest.mark.parametrize("settings", [{}, {"fit_intercept": True}])
def test_one_uncensored_group_under_squared_loss_is_least_squares_with_hc0_errors(settings):
    z, x, event, time = example(3, censoring=0.0).sample(0).inputs
    model = RISAModel.published(loss="squared", lambdas=[50], tol=1e-11, **settings).fit(
        z, x + 3, event, time
    )
    design = np.column_stack([z, *[np.ones(100)] * bool(settings), x + 3])
    coef, inverse = np.linalg.lstsq(design, time.log().numpy())[0], np.linalg.pinv(design)
    errors = np.sqrt(inverse**2 @ (time.log().numpy() - design @ coef) ** 2)
    np.testing.assert_allclose(model.summary["coef"], coef, atol=1e-8)
    np.testing.assert_allclose(model.summary["se(coef)"], errors, atol=1e-8)
    np.testing.assert_allclose(model.summary["p"], 2 * stats.norm.sf(np.abs(coef / errors)), rtol=1e-4)


def test_standard_errors_are_the_papers_sandwich(sample):
    model = RISAModel.published().fit(*sample.inputs)
    fused = torch.cdist(model.path_.alpha[model.path_.best], model.rho_).argmin(1)
    u = torch.cat([sample.z * torch.eye(3)[fused], sample.x], dim=1).numpy()
    r, w = sample.time.log().numpy() - u @ np.append(model.rho_, model.beta_), model.weights_.numpy()
    bread = np.linalg.inv(u.T * (w * (np.abs(r) <= 1.345)) @ u)
    covariance = bread @ (u.T * (w * r.clip(-1.345, 1.345)) ** 2 @ u) @ bread
    np.testing.assert_allclose(np.append(model.rho_se_, model.beta_se_), np.sqrt(covariance.diagonal()))


@pytest.mark.parametrize(
    "settings",
    [
        {"loss": "tukey", "tau": 4.685},
        {"loss": lambda r: (1 + r.square()).sqrt()},
        {"penalty": "mcp"},
        {"dtype": torch.float32},
        {"n_groups": 3},
    ],
)
def test_other_settings_find_the_groups_too(settings):
    model = RISAModel.published(**settings).fit(*example(1, case=1).sample(0).inputs)
    assert model.rho_[:, 0].tolist() == pytest.approx([-4, 0, 4], abs=0.35)


def test_l1_fuses_everything_at_a_lambda_where_scad_does_not(sample):
    assert RISAModel.published(penalty="l1", lambdas=[0.8]).fit(*sample.inputs).n_groups_ == 1


def test_a_count_of_groups_that_no_lambda_gives_is_an_error(sample):
    with pytest.raises(InputError, match=r"n_groups = 7: the grid gave \[1, "):
        RISAModel.published(n_groups=7).fit(*sample.inputs)


def test_a_size_past_the_limit_is_refused_with_the_memory_and_the_remedy():
    with pytest.raises(InputError, match=r"100,000 rows .* 37.3 GiB .* Use RISAModel\(\)"):
        RISAModel.published().fit(*example(1, n=100_000).sample(0).inputs)


@pytest.mark.parametrize("make", [RISAModel, RISAModel.published])
def test_inputs_are_never_changed_or_shared(make, sample):
    inputs = [value.clone() for value in sample.inputs]
    model = make().fit(*inputs)
    assert all(map(torch.equal, inputs, sample.inputs))
    before = model.test_homogeneity(3).statistic
    for value in inputs:
        value.fill_(1)
    assert model.test_homogeneity(3).statistic == before > 0


def test_a_failed_fit_leaves_the_earlier_one_whole(sample):
    model = RISAModel.published().fit(*sample.inputs)
    before, other = {k: v.clone() for k, v in model.state_dict().items()}, example(3).sample(0)
    with pytest.raises(InputError):
        model.fit(other.z, other.x, other.event, -other.time)
    with warnings.catch_warnings(action="error"), pytest.raises(RISAWarning):
        model.fit(*other.inputs)
    torch.testing.assert_close(dict(model.state_dict()), before, equal_nan=True, rtol=0, atol=0)
