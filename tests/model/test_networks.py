"""``RISAModel(network=...)``: the common effect, learnt out of fold."""

import copy
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from torch import nn

from experiments.networks import designs
from risa_torch import InputError, RISAFitter, RISAModel, RISAWarning
from risa_torch.cli import main
from risa_torch.networks import training
from risa_torch.networks.learner import fold_numbers
from risa_torch.report.words.ratios import effects

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")


@pytest.fixture
def brief(monkeypatch):
    """Twenty steps of training, which is enough for what these tests judge."""
    monkeypatch.setattr(training, "MOST_VALIDATIONS", 1)


def convolution():
    return nn.Sequential(
        nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.Dropout(0.1), nn.Flatten(), nn.LazyLinear(1)
    )


def linear_study(seed, n=300, p=4, confounding=0.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    z, end = 1.0 * (rng.logistic(size=n) < confounding * x[:, 0]), np.exp(rng.normal(1.5, 1, n))
    time = np.exp(0.5 * z + x[:, 0] + 0.5 * rng.normal(size=n))
    return z, x, time < end, np.minimum(time, end)


@pytest.fixture(scope="module")
def images():
    z, x, event, time = linear_study(0, 100, 16)
    inputs = z, torch.tensor(x).view(-1, 1, 4, 4).float(), event, time
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(training, "MOST_VALIDATIONS", 1)
        return RISAModel(network=convolution).fit(*inputs), inputs


def test_a_perceptron_learns_a_curved_common_effect_beside_two_groups():
    study, new = (designs.curved(np.random.default_rng(seed), 1000) for seed in (0, 1))
    model, linear = (
        RISAModel(**own).fit(*study.inputs) for own in ({"network": "mlp"}, {"errors": "normal"})
    )
    assert model.rho_[:, 0].tolist() == pytest.approx([0, 1.5], abs=0.15)
    assert model.log_likelihood(*new.inputs).mean() > linear.log_likelihood(*new.inputs).mean() + 0.2
    x = torch.tensor(new.x[:3], requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: model(new.z[:3], x), x, fast_mode=True)


def test_ridge_regression_finds_groups_among_more_columns_than_rows():
    study = designs.wide(np.random.default_rng(0), 300)
    model = RISAModel(network="linear").fit(*study.inputs)
    assert model.rho_[:, 0].tolist() == pytest.approx([0, 2], abs=0.3)
    with pytest.raises(InputError, match='network="linear"'):
        RISAModel().fit(*study.inputs)


def test_few_events_for_many_columns_are_warned_of():
    with pytest.warns(RISAWarning, match='network="linear"'):
        RISAModel(n_groups=1).fit(*linear_study(0, 60, 20))
    assert "many_columns" not in RISAModel(n_groups=1).fit(*linear_study(0, 200, 20)).diagnostics_.warnings


@pytest.mark.parametrize(
    "network", ["linear", "mlp", lambda: nn.Linear(150, 1)], ids=["linear", "mlp", "own"]
)
def test_a_network_that_could_memorise_the_times_does_not_predict_them_out_of_fold(network, brief):
    """Each subject has two rows, so folds that split clusters would show each the other's time."""
    z, x, event, time = linear_study(1, 100, 151)
    twice = (np.repeat(part, 2, 0) for part in (z, x[:, 1:], event, time))
    model = RISAModel(network=network, n_groups=1).fit(*twice, cluster=np.repeat(np.arange(100), 2))
    assert np.corrcoef(model._data.x[::2, 0], np.log(time))[0, 1] < 0.25


def test_folds_hold_whole_clusters_and_equally_many():
    cluster = torch.tensor(np.random.default_rng(0).permutation(np.repeat(np.arange(10), np.arange(1, 11))))
    table = pd.crosstab(cluster.numpy(), fold_numbers(cluster, cluster).numpy()) > 0
    assert (table.sum(axis=1) == 1).all() and table.sum().tolist() == [2] * 5


def test_a_propensity_joins_the_model_where_x_predicts_z_and_removes_the_bias():
    randomised = RISAModel(network="linear").fit(*linear_study(2))
    assert list(randomised.summary.loc["common"].index) == ["Intercept", "network output"]
    inputs = linear_study(2, 1500, 100, confounding=1.5)
    model = RISAModel(network="linear", n_groups=1).fit(*inputs)
    assert ("common", "propensity of z0") in model.summary.index
    assert model.rho_.item() == pytest.approx(0.5, abs=0.1)


def test_units_and_the_order_of_rows_change_nothing():
    z, x, event, time = linear_study(3)
    order, model = (
        np.random.default_rng(0).permutation(300),
        RISAModel(network="linear").fit(z, x, event, time),
    )
    other = RISAModel(network="linear").fit(z[order], 50 + 1000 * x[order], event[order], 365 * time[order])
    torch.testing.assert_close(other.rho_, model.rho_)
    torch.testing.assert_close(other.predict_median(z, 50 + 1000 * x), 365 * model.predict_median(z, x))


def test_the_seed_decides_the_fit_and_the_global_state_is_left_alone(images, brief):
    (model, inputs), state = images, torch.get_rng_state()
    with torch.inference_mode():
        same = RISAModel(network=convolution).fit(*inputs)
    assert torch.equal(torch.get_rng_state(), state) and torch.equal(same(*inputs[:2]), model(*inputs[:2]))
    assert not torch.equal(RISAModel(network=convolution, seed=1).fit(*inputs).rho_, model.rho_)


def test_an_own_module_predicts_alike_in_any_mode_and_batch_and_is_differentiable(images):
    model, (z, x, *_) = images
    x, expected = x.clone().requires_grad_(), model(z, x)
    first = copy.deepcopy(model).train()(z[:1], x[:1])
    torch.testing.assert_close(first, expected[:1], atol=1e-5, rtol=0)
    assert torch.autograd.grad(first, x)[0][0].all() and not list(model.parameters())
    program = torch.export.export(copy.deepcopy(model).float(), (torch.tensor(z), x.detach()))
    torch.testing.assert_close(program.module()(torch.tensor(z), x), expected.float(), atol=1e-4, rtol=0)


def test_an_own_module_needs_its_function_again(images, tmp_path):
    (model, (z, x, *_)), path = images, tmp_path / "model"
    model.save(path)
    restored, bare = RISAModel(network=convolution), RISAModel.load(path)
    restored.load_state_dict(model.state_dict())
    for other in (RISAModel.load(path, network=convolution), restored):
        assert torch.equal(other(z, x), model(z, x))
    assert bare.summary.equals(model.summary)
    with pytest.raises(InputError, match=r"load\(path, network="):
        bare(z, x)
    with pytest.raises(InputError, match="differs from the one that was fitted"):
        RISAModel.load(path, network=lambda: nn.Sequential(nn.Flatten(), nn.Linear(16, 1)))


def test_a_recurrent_module_reads_sequences_and_follows_its_stored_weights(brief, tmp_path):
    class Reader(nn.Module):
        def __init__(self):
            super().__init__()
            self.memory, self.out = nn.GRU(2, 3, batch_first=True), nn.Linear(3, 1)

        def forward(self, x):
            return self.out(self.memory(x)[1][0])

    z, x, event, time = linear_study(8, 100)
    model = RISAModel(network=Reader, n_groups=1).fit(z, x.reshape(-1, 2, 2), event, time)
    for name, value in model.named_buffers():
        value.mul_("_network_0/memory" not in name)
    assert model(0 * z, x.reshape(-1, 2, 2)).std() < 1e-6


def test_a_module_that_is_handed_out_twice_is_not_changed_and_may_embed_integers(brief):
    z, _, event, time = linear_study(4, 100)
    module, x = nn.EmbeddingBag(7, 1), torch.arange(200).view(100, 2) % 7
    before, model = module.weight.clone(), RISAModel(network=lambda: module).fit(z, x, event, time)
    assert torch.equal(module.weight, before) and model(z, x).isfinite().all()


@pytest.mark.parametrize("network", ["linear", "mlp"])
def test_a_built_in_network_loads_by_itself_under_any_study_design(network, brief, tmp_path):
    z, x, event, time = linear_study(5, 200, confounding=2)
    design = {"entry": time / 5 * z, "lower": time * 0.9, "case_weights": 1 + z}
    model, restored = RISAModel(network=network, n_groups=1).fit(z, x, event, time, **design), RISAModel()
    model.save(tmp_path / "model")
    restored.load_state_dict(model.state_dict())
    for other in (RISAModel.load(tmp_path / "model"), restored):
        assert torch.equal(other.predict_survival(z, x, [1, 2]), model.predict_survival(z, x, [1, 2]))
    assert not any(200 in value.shape for value in safetensors.torch.load_file(tmp_path / "model").values())
    assert model.summary.loc[("common", "network output"), "coef lower 95%"] > 0


def test_the_tests_effects_and_validation_follow_such_a_fit():
    z, x, event, time = linear_study(6, 600)
    time = time * np.exp(z * (x[:, 1] > 0))
    model = RISAModel(network="linear").fit(z, x, event, time, w=x[:, 1:3])
    assert model.test_modifiers().p_value < 0.01 and model.validate().p_value < 0.01
    assert (
        model.test_homogeneity(9).p_value == 0.1 and model.membership_rule().conditions[0].covariate == "w0"
    )
    found = model.predict_effect_interval(1, 0, x, w=x[:, 1:3])
    assert found.lower[x[:, 1] > 0.5].min() > found.upper[x[:, 1] < -0.5].max()


@pytest.mark.parametrize(
    ("network", "change", "message"),
    [
        ("ridge", lambda x: x, "pass 'linear', 'mlp'"),
        (nn.Linear(4, 1), lambda x: x, "each fold needs a new one"),
        (lambda: 3, lambda x: x, "must return a torch nn.Module"),
        (lambda: nn.Linear(5, 1), lambda x: x, r"failed on a batch of x with shape \(2, 4\)"),
        (lambda: nn.Linear(4, 2), lambda x: x, "one number a row"),
        (lambda: nn.Sequential(nn.Linear(4, 1), nn.Threshold(1e9, 0)), lambda x: x, "output is constant"),
        (lambda: nn.Sequential(nn.Linear(4, 1), nn.Threshold(1e9, np.nan)), lambda x: x, "never finite"),
        ("linear", lambda x: None, "x is missing"),
        ("linear", lambda x: x[1:], "differ in length"),
        ("linear", lambda x: 0 * x, "the same for every subject"),
        ("linear", lambda x: np.where(x > 2, np.nan, x), "x is NaN or infinite in rows"),
        ("mlp", lambda x: x.reshape(-1, 2, 2), "Flatten it"),
    ],
)
def test_bad_input_is_named(network, change, message, brief):
    z, x, event, time = linear_study(0, 100)
    with pytest.raises(InputError, match=message):
        RISAModel(network=network).fit(z, change(x), event, time)


def test_a_baseline_time_is_not_said_to_belong_to_covariates_of_0():
    z, x, event, time = linear_study(7)
    frame = pd.DataFrame(x).add_prefix("g").assign(treated=z, died=event, months=time)
    fitter = RISAFitter(network="linear").fit(
        frame, "months", "died", varying="1 + treated", common="g0 + g1"
    )
    text = " ".join(effects(fitter._findings()))
    assert "the network's outputs are 0" in text and "other covariate is 0" not in text


@pytest.mark.usefixtures("blank_figures")
def test_the_command_fits_reports_and_predicts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    z, x, event, time = linear_study(7, 40, 50)
    frame = pd.DataFrame(x).add_prefix("g").assign(treated=z, died=event, months=time)
    frame.to_csv("d.csv", index=False)
    fit = [
        "fit",
        "d.csv",
        "--time",
        "months",
        "--event",
        "died",
        "--varying",
        "treated",
        "--network",
        "linear",
    ]
    assert main(fit) == 2 and "common formula" in capsys.readouterr().err
    assert main([*fit, "--common", "+".join(frame.columns[:50]), "--out", "out", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["network"] == "linear" and len(record["common"]) == len(record["beta"])
    assert "the 50 common columns by ridge regression" in Path("out/report.html").read_text(encoding="utf-8")
    assert main(["predict", "out", "d.csv", "--effect", "--out", "p.csv"]) == 0
    medians = RISAFitter.load("out/model.safetensors").predict_median(frame[frame.columns[::-1]])
    np.testing.assert_allclose(pd.read_csv("p.csv").filter(like="median").squeeze(), medians, rtol=1e-4)
