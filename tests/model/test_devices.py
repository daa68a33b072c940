"""Device neutrality. Meta tensors hold no values, so a step that runs on them never waits for the host."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

from risa_torch import RISAFitter, RISAModel, RISAObjective
from risa_torch.datasets import example
from risa_torch.fusion import admm, start
from risa_torch.fusion.censoring import censoring_weights
from risa_torch.fusion.losses import Huber
from risa_torch.fusion.penalties import SCAD
from risa_torch.fusion.problem import FusionData
from risa_torch.ops import pair_step_torch

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")


def meta(*shape):
    return torch.empty(shape, dtype=torch.float64, device="meta")


def test_the_fusion_steps_run_on_meta_tensors():
    weights = censoring_weights(meta(3, 30) > 0, meta(3, 30))
    data = FusionData.from_columns(meta(3, 30, 2), meta(3, 30, 4), meta(3, 30), weights)
    state, nu = admm.admm_init(*start.clustered_start(data, Huber()), 1.0)
    state, primal, dual = admm.admm_step(data, state, nu, meta(3), Huber(), SCAD(), 1e-3)
    pull, _ = pair_step_torch(state.alpha, nu, state.slot, meta(3), "scad", 3.0, 1.0)
    assert all(value.is_meta for value in (*vars(state).values(), primal, dual, pull))
    assert pull.shape == state.alpha.shape == (3, 2, 30)


def test_the_objective_runs_on_meta_tensors(sample):
    objective = RISAObjective(*sample.inputs).to("meta")
    assert objective().is_meta and objective.gradients()[0].is_meta


@pytest.mark.parametrize("make", [RISAModel, RISAModel.published, lambda: RISAModel(selection="mbic")])
def test_a_whole_fit_follows_its_inputs_device_and_not_the_default_one(make, tmp_path):
    sample = example(2, case=2, n=150).sample(0)
    expected = make().fit(*sample.inputs)
    with torch.device("meta"):
        model = make().fit(*sample.inputs)
        median, test = model(sample.z, sample.x), model.test_homogeneity(3)
        summary = model.summary
        model.save(tmp_path / "model")
        loaded = RISAModel.load(tmp_path / "model")
    assert summary.equals(expected.summary) and torch.equal(loaded(sample.z, sample.x), median)
    assert torch.equal(median, expected(sample.z, sample.x))
    assert 0 < test.statistic == expected.test_homogeneity(3).statistic


@pytest.mark.gpu
@pytest.mark.parametrize("make", [RISAModel, RISAModel.published, partial(RISAModel, selection="mbic")])
@pytest.mark.parametrize("number", [1, 2])
def test_cuda_agrees_with_the_cpu(make, number):
    sample = example(number).sample(0)
    cpu, cuda = make().fit(*sample.inputs), make(device="cuda").fit(*sample.inputs)
    assert all(value.is_cuda for value in cuda.buffers())
    for name in ("rho_", "rho_se_", "beta_", "membership_"):
        torch.testing.assert_close(getattr(cuda, name).cpu(), getattr(cpu, name), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(cuda(sample.z, sample.x).cpu(), cpu(sample.z, sample.x), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_the_summary_of_an_effect_that_changes_with_time_is_the_cpus(device):
    """Its limits take forward-mode derivatives, which the stand-in device lacks."""
    rng = np.random.default_rng(0)
    a, time = rng.integers(2, size=200), rng.weibull(3, 200)
    frame = pd.DataFrame({"a": a, "event": 1, "time": time + 9 * a * np.maximum(time - 0.9, 0)})
    here, there = (
        RISAFitter(over_time=True, errors="weibull", n_groups=1, device=place).fit(
            frame, "time", "event", varying="a"
        )
        for place in ("cpu", device)
    )
    expected, found = (fitter.model_.effect_over_time([0.5, 2.0]) for fitter in (here, there))
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    assert (found["lower"] < found["upper"]).all()
    there.print_summary()
