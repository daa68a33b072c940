"""Whole fits on a GPU, and on a stand-in device that refuses what CUDA refuses. Each must match the CPU's."""

import sys
import warnings

import cloudpickle
import numpy as np
import pytest
import torch
from joblib.externals.loky import ProcessPoolExecutor

from experiments.benchmark import devices, standin
from experiments.modifiers.simulated import simulate
from experiments.rows import late_start, recurrent
from risa_torch import InputError, RISAMixtureLoss, RISAModel, RISAObjective, RISAWarning
from risa_torch.datasets import example
from risa_torch.networks import training
from risa_torch.sweep import Batch, methods

ESTIMATES = ("rho_", "rho_se_", "beta_", "beta_se_", "proportions_", "membership_", "labels_")
MODELS = {  # small searches, since each op on the stand-in goes through Python
    "default": lambda: RISAModel(max_groups=2, max_iter=20),
    "published": lambda: RISAModel.published(lambdas=[1.0, 2.0], max_iter=100, max_groups=3),
    "mbic": lambda: RISAModel(selection="mbic", max_iter=20, max_groups=3),
}


@pytest.fixture(scope="module")
def on_standin():
    """Call ``check(device, ...)`` in one worker, because a process cannot forget a backend."""
    if not standin.is_supported():
        pytest.skip("needs torch's Python backends")

    def call(check, *arguments):
        with standin.standin() as device, warnings.catch_warnings(action="ignore", category=RISAWarning):
            check(device, *arguments)

    cloudpickle.register_pickle_by_value(sys.modules[__name__])  # a worker cannot import this file
    with ProcessPoolExecutor(1) as pool:
        yield lambda *arguments: pool.submit(call, *arguments).result()


def on_cuda(check):
    with warnings.catch_warnings(action="ignore", category=RISAWarning):
        check(torch.device("cuda", 0))


@pytest.fixture(params=["standin", pytest.param("cuda", marks=pytest.mark.gpu)])
def on_device(request):
    return on_cuda if request.param == "cuda" else request.getfixturevalue("on_standin")


def assert_matches(found, expected, device):
    assert found.device == device
    torch.testing.assert_close(found.cpu(), expected, atol=1e-4, rtol=1e-4)


def predictions(model, z, x, event, time, **w):
    return [
        model(z, x, **w),
        model.predict_quantile(z, x, 0.25, **w),
        model.predict_survival(z, x, [0.5, 1.0], **w),
        model.predict_membership(z, x, event, time, **w),
        model.log_likelihood(z, x, event, time, **w),
    ]


def test_the_standin_refuses_what_cuda_refuses(on_standin):
    def check(device):
        here, there = torch.ones(3), torch.ones(3, device=device)
        for mixed in (lambda: here + there, lambda: here[there.long()], lambda: here.sum().add_(there[0])):
            with pytest.raises(RuntimeError, match="same device"):
                mixed()
        with pytest.raises(RuntimeError, match="generator"):
            torch.randn(3, device=device, generator=torch.Generator())
        with pytest.raises(TypeError, match="numpy"):
            there.numpy()
        there[1:].mul_(here.sum())
        assert there[here.cumsum(0).long() - 1].unsqueeze_(0).tolist() == [[1, 3, 3]]

    on_standin(check)


def test_the_counter_agrees_with_a_count_by_hand(on_standin):
    def check(device):
        def task():
            values = torch.ones(4).exp().to(device)  # a call and a sync; the CPU's work is free
            kept = values[values > 0]  # two calls and a sync
            return kept[None].mT.sum().item()  # two calls and a sync; views are free

        counts = devices.count(task)
        assert (counts.calls.total(), counts.syncs.total()) == (5, 3)

    on_standin(check)


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_predicts_tests_and_saves_as_on_the_cpu(on_device, name, tmp_path):
    def check(device):
        inputs = example(2, case=2, n=120).sample(0).inputs
        moved = [value.to(device) for value in inputs]
        expected, model = MODELS[name]().fit(*inputs), MODELS[name]().fit(*moved)
        assert model.n_groups_ > 1
        for estimate in ESTIMATES:
            assert_matches(getattr(model, estimate), getattr(expected, estimate), device)
        for found, wanted in zip(predictions(model, *moved), predictions(expected, *inputs), strict=True):
            assert_matches(found, wanted, device)
        assert model.summary.index.equals(expected.summary.index)
        assert model.contrasts().shape == expected.contrasts().shape

        if name == "default":  # the test does not depend on the selection
            found, wanted = model.test_homogeneity(1), expected.test_homogeneity(1)
            assert found.statistic == pytest.approx(wanted.statistic, abs=1e-3)
            assert found.p_value == wanted.p_value

        model.save(tmp_path / "model.safetensors")
        loaded = RISAModel.load(tmp_path / "model.safetensors")
        assert_matches(model(*moved[:2]), loaded(*inputs[:2]), device)
        assert_matches(loaded.to(device)(*moved[:2]), expected(*inputs[:2]), device)

    on_device(check)


def test_a_default_fit_seldom_waits_for_the_device(on_standin):
    def check(device):
        inputs = [value.to(device) for value in example(1).sample(0).inputs]
        assert devices.count(lambda: RISAModel().fit(*inputs)).syncs.total() <= 300

    on_standin(check)


def test_the_device_argument_moves_arrays_with_membership_covariates(on_device):
    def check(device):
        z, x, event, time = (value.numpy() for value in example(1, n=120).sample(0).inputs)
        inputs, w, settings = (z, x, event, time), x[:, :1], {"n_groups": 3, "errors": "t4"}
        expected = RISAModel(**settings).fit(*inputs, w=w)
        model = RISAModel(**settings, device=device).fit(*inputs, w=w)
        assert_matches(model.gamma_, expected.gamma_, device)
        for pair in zip(predictions(model, *inputs, w=w), predictions(expected, *inputs, w=w), strict=True):
            assert_matches(*pair, device)

    on_device(check)


def test_modifiers_effects_and_validation_are_as_on_the_cpu(on_device):
    def check(device):
        trial = simulate("sampled", np.random.default_rng(2), n=400, m=2)
        settings = {"errors": "weibull", "gate": "sparse", "max_groups": 2}
        model, expected = trial.fit(**settings, device=device), trial.fit(**settings)
        found, wanted = model.test_modifiers(), expected.test_modifiers()
        assert found.rejects and found.statistic == pytest.approx(wanted.statistic, abs=1e-3)
        assert_matches(model.gamma_se_, expected.gamma_se_, device)
        for scale in ("log_time", "survival", "rmst"):
            given = {"x": trial.x[:5], "w": trial.x[:5], "scale": scale, "horizon": 2.0}
            assert_matches(
                model.predict_effect(1, 0, **given), expected.predict_effect(1, 0, **given), device
            )
        assert_matches(*(m.predict_effect_interval(1, 0, **given).se for m in (model, expected)), device)
        assert_matches(*(m.effect_curve().effect.se for m in (model, expected)), device)
        assert model.membership_rule().conditions == expected.membership_rule().conditions
        found, wanted = (m.validate(folds=2, randomised=True) for m in (model, expected))
        assert_matches(found.assigned, wanted.assigned, device)
        np.testing.assert_allclose(found.table, wanted.table, atol=1e-3)

    on_device(check)


def test_a_graded_effect_is_as_on_the_cpu(on_device):
    def check(device):
        rng = np.random.default_rng(0)
        z, w = rng.integers(2, size=200), rng.normal(size=(200, 1))
        inputs = z, None, np.ones(200), np.exp(z * w[:, 0] + 0.5 * rng.normal(size=200))
        settings = {"errors": "normal", "gate": "sparse", "max_groups": 2}
        model, expected = (RISAModel(**settings, device=place).fit(*inputs, w=w) for place in (device, None))
        assert model.graded_by_.all()
        assert_matches(*(m.predict_effect_interval(1, 0, w=w[:5]).upper for m in (model, expected)), device)
        assert model.membership_rule().conditions == expected.membership_rule().conditions
        found, wanted = (m.average_effect(1.0, by="w0") for m in (model, expected))
        np.testing.assert_allclose(found.table, wanted.table, atol=1e-6)
        assert found.fitted[0].se == pytest.approx(wanted.fitted[0].se, rel=1e-3)

    on_device(check)


@pytest.mark.parametrize(
    "network", ["linear", "mlp", lambda: torch.nn.Linear(2, 1)], ids=["linear", "mlp", "own"]
)
def test_a_network_is_learnt_as_on_the_cpu(on_device, network):
    def check(device):
        inputs = example(3, n=60).sample(0).inputs
        with pytest.MonkeyPatch.context() as patch:
            for name in ("MOST_VALIDATIONS", "LEAST_STEPS"):
                patch.setattr(training, name, 2)
            expected, found = (
                RISAModel(network=network, errors="normal", n_groups=1, max_iter=8, device=place).fit(*inputs)
                for place in (None, device)
            )
        assert_matches(found(*inputs[:2]), expected(*inputs[:2]), device)

    on_device(check)


def test_the_loss_trains_on_a_device_without_a_sync(on_standin):
    def check(device):
        z, x, event, time = example(1).sample(0).inputs
        inputs = z, x[:, 0], event, time
        moved = [value.to(device) for value in inputs]
        expected, loss = RISAMixtureLoss([-1.0, 1.0]), RISAMixtureLoss([-1.0, 1.0]).to(device)
        assert not devices.count(lambda: loss(*moved).backward()).syncs
        expected(*inputs).backward()
        assert_matches(loss.rho.grad, expected.rho.grad, device)

        for position, bad in ((0, torch.inf), (1, torch.nan), (2, 2), (3, 0)):
            spoilt = [value.double().clone() for value in moved]
            spoilt[position][5] = bad
            assert loss(*spoilt).isnan()
        with pytest.raises(InputError, match="differ in length"):
            loss(moved[0][1:], *moved[1:])
        with pytest.raises(InputError, match="time has shape"):
            loss(*moved[:3], x.to(device))

    on_standin(check)


@pytest.mark.parametrize("name", ["PublishedRISA", "BJADMM", "RISAOracle", "BJOracle"])
def test_a_studys_method_solves_a_batch_as_on_the_cpu(on_device, name):
    def check(device):
        settings = {} if "Oracle" in name else {"lambdas": [1.0, 2.0], "max_iter": 20}
        method, samples = getattr(methods, name)(**settings), [example(1, n=60).sample(k) for k in (0, 1)]
        both = (method(Batch.stack(samples, place)) for place in (device, "cpu"))
        for found, expected in zip(*both, strict=True):
            assert_matches(found.rho, expected.rho, device)

    on_device(check)


def test_a_batch_of_replications_takes_far_fewer_calls_than_one_at_a_time(on_standin):
    def check(device):
        def calls(numbers):
            samples = [example(1, n=40).sample(number) for number in numbers]
            return devices.count(lambda: methods.RISAOracle()(Batch.stack(samples, device))).calls.total()

        assert calls(range(8)) < sum(calls([number]) for number in range(8)) / 4

    on_standin(check)


def test_a_loss_that_holds_a_device_tensor_fits_as_on_the_cpu(on_device):
    def check(device):
        def fitted(place):
            scale = torch.ones(1, dtype=torch.float64).to(place)
            settings = {"loss": lambda r: (scale + r.square()).sqrt(), "lambdas": [1.0], "max_iter": 8}
            return RISAModel.published(**settings, device=place).fit(*example(1, n=60).sample(0).inputs)

        torch.testing.assert_close(fitted(device).rho_.cpu(), fitted("cpu").rho_)

    on_device(check)


def test_an_iteration_of_admm_takes_few_calls_and_no_sync(on_standin):
    def check(device):
        def counts(steps):
            model = RISAModel.published(lambdas=[1.0], tol=1e-300, max_iter=steps, device=device)
            return devices.count(lambda: model.fit(*example(1, n=60).sample(0).inputs))

        shorter, longer = counts(16), counts(48)
        assert longer.calls.total() - shorter.calls.total() <= 24 * 32
        assert longer.syncs.total() - shorter.syncs.total() <= 2

    on_standin(check)


def test_the_table_times_only_a_real_device(on_standin):
    def check(device):
        tasks = devices._tasks
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(devices, "_tasks", lambda *given: dict([tasks(*given).popitem()]))  # the loss
            patch.setattr(torch.accelerator, "synchronize", lambda device: None)
            counted, timed = (devices.table(name).split(" | ") for name in ("standin", str(device)))
        assert counted[-3:] == [timed[-3], "0", "not timed |"] and float(timed[-1].strip("|")) > 0
        with pytest.raises(InputError, match="Pass a GPU"):
            devices.table("cpu")

    on_standin(check)


def test_an_effect_that_changes_with_time_matches_the_cpus(on_device):
    def check(device):
        rng = np.random.default_rng(0)
        a, time = rng.integers(2, size=200), rng.weibull(3, 200)
        inputs = a, rng.normal(size=200), np.ones(200), time + 9 * a * np.maximum(time - 0.9, 0)
        here, there = (
            RISAModel(over_time=True, errors="weibull", n_groups=1, device=place).fit(*inputs)
            for place in ("cpu", device)
        )
        assert there.change_point_ == pytest.approx(0.9, rel=0.1)
        for found, expected in zip(predictions(there, *inputs), predictions(here, *inputs), strict=True):
            assert_matches(found, expected, device)

    on_device(check)


def test_the_objectives_steps_match_the_cpus(on_device):
    def check(device):
        def results(place):
            z, x, event, time = (value.to(place) for value in example(1, n=40).sample(0).inputs)
            objective = RISAObjective(z, x, event, time, lam=0.8)
            return *objective.solve(), *objective.iprls_step(common=x.T), objective(common=x.T).detach()

        for found, expected in zip(results(device), results("cpu"), strict=True):
            assert_matches(found, expected, device)

    on_device(check)


def test_competing_events_counts_and_a_time_of_0_match_the_cpus(on_device):
    def check(device):
        z, x, event, time = example(1, n=60).sample(0).inputs
        rare = ~event & ((~event).cumsum(0) <= 2)  # a column without events
        time = time.index_fill(0, event.nonzero()[0], 0)
        given = (z[:, 0] > 0).double(), torch.stack([x[:, 0], rare], 1), event, time
        options = {"counts": torch.arange(60) % 2 + 1, "competing": ~event & (torch.arange(60) % 3 > 0)}
        here = RISAModel(n_groups=1, errors="normal").fit(*given, **options)
        there = RISAModel(n_groups=1, errors="normal", device=device).fit(*given, **options)
        asked = given[0][~rare], given[1][~rare], [0.5, 2.0]
        assert_matches(there.predict_incidence(*asked), here.predict_incidence(*asked), device)
        assert_matches(there.membership_, here.membership_, device)
        found, expected = (model.average_effect().table["estimate"].tolist() for model in (there, here))
        assert found == pytest.approx(expected, abs=1e-4)

    on_device(check)


def test_filled_in_dates_are_read_as_on_the_cpu(on_device):
    def check(device):
        generator = torch.Generator().manual_seed(0)
        z, x, error = torch.randn(3, 400, generator=generator, dtype=torch.float64)
        time = (z + x + error / 2).exp().masked_fill(torch.arange(400) % 5 == 0, 0.3)
        here, there = (
            RISAModel(n_groups=1, device=place).fit(z, x[:, None], time > 0, time)
            for place in ("cpu", device)
        )
        assert_matches(there.rho_, here.rho_, device)
        assert float(here.rho_) == pytest.approx(1, abs=0.08)

    on_device(check)


@pytest.mark.parametrize("recurs", [False, True])
def test_several_rows_for_a_subject_are_fitted_on_the_device(on_device, recurs):
    rng = np.random.default_rng(0)
    rows = recurrent(rng, "gamma", (0.6, 0.6), 60) if recurs else late_start(rng, (0.6, 0.6), 100)

    def check(device):
        here, there = (RISAModel(n_groups=1, over_time=False, device=d).fit(**rows) for d in ("cpu", device))
        assert_matches(there.rho_se_, here.rho_se_, device)
        path = {name: values for name, values in rows.items() if name != "event"}
        assert_matches(there.predict_along(**path, times=[1]), here.predict_along(**path, times=[1]), device)

    on_device(check)
