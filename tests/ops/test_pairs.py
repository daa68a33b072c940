import multiprocessing
import os
import signal
import sys
import threading

import cloudpickle
import joblib
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from risa_torch import InputError, RISAModel
from risa_torch.datasets import example
from risa_torch.ops import n_pairs, pair_kernels, pair_step_torch, pairs, threads


def problem(n, q, seed=0, dtype=torch.float64):
    generator = torch.Generator().manual_seed(seed)
    alpha = 2 * torch.randn(3, q, n, generator=generator, dtype=dtype)
    nu = torch.randn(4, q, n_pairs(n), generator=generator, dtype=dtype)
    return alpha, nu, torch.tensor([3, ~1, 0]), torch.tensor([0.4, 1.0, 1.5], dtype=dtype)


def assert_versions_agree(alpha, nu, slot, lam, *constants, **tolerance):
    by_kernel, by_torch = nu.clone(), nu.clone()
    found = torch.ops.risa.pair_step(alpha, by_kernel, slot, lam, *constants)
    torch.testing.assert_close(found, pair_step_torch(alpha, by_torch, slot, lam, *constants), **tolerance)
    torch.testing.assert_close(by_kernel, by_torch, **tolerance)
    assert torch.equal(by_kernel[1:3], nu[1:3]) and not torch.equal(by_kernel[0], nu[0])


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@given(
    n=st.integers(2, 70),
    q=st.integers(1, 5),
    penalty=st.sampled_from(["scad", "mcp", "l1"]),
    vartheta=st.floats(0.6, 3),
    seed=st.integers(0, 99),
)
def test_the_kernel_equals_the_torch_version(n, q, penalty, vartheta, seed):
    assert_versions_agree(*problem(n, q, seed), penalty, 3.0, vartheta, rtol=1e-10, atol=1e-10)


def test_they_agree_in_float32():
    assert_versions_agree(*problem(40, 1, dtype=torch.float32), "scad", 3.0, 1.0, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_kernel_follows_torchs_thread_count(q, count, set_threads, monkeypatch):
    name = "scalar_pairs" if q == 1 else "vector_pairs"
    kernel, seen, together = getattr(pair_kernels, name), set(), threading.Barrier(count)

    def watched(*arguments):
        seen.add(threading.get_ident())
        together.wait(20)
        kernel(*arguments)

    monkeypatch.setattr(pair_kernels, name, watched)
    monkeypatch.setattr(pairs, "_PAIRS_PER_THREAD", 1000)
    monkeypatch.setattr(pairs, "_BLOCK", 5000)  # several blocks in the torch version too
    set_threads(count)
    with threads.lent_to_kernels():
        assert_versions_agree(*problem(150, q), "scad", 3.0, 1.0)
    assert len(seen) == count == torch.get_num_threads()


def test_the_op_passes_opcheck():
    outcome = torch.library.opcheck(torch.ops.risa.pair_step.default, (*problem(6, 2), "scad", 3.0, 1.0))
    assert set(outcome.values()) == {"SUCCESS"}


def test_a_buffer_that_the_kernel_would_overrun_is_refused():
    alpha, nu, slot, lam = problem(6, 1)
    with pytest.raises(InputError, match="pass nu as"):
        torch.ops.risa.pair_step(alpha, nu[:, :, 1:].clone(), slot, lam, "scad", 3.0, 1.0)
    with pytest.raises(InputError, match="slot points past"):
        torch.ops.risa.pair_step(alpha, nu[:2], slot, lam, "scad", 3.0, 1.0)


def fit_on_two_threads(seed=0):
    torch.set_num_threads(2)
    inputs = example(1, n=1000).sample(seed).inputs
    return RISAModel.published(lambdas=[1, 2, 3, 4], max_iter=30).fit(*inputs).rho_.tolist(), RISAModel().fit(
        *inputs
    ).n_groups_


@pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_fits_work_in_forked_and_joblib_workers_after_the_parent_used_threads(set_threads):
    expected = fit_on_two_threads()
    torch.ones(10**6).exp().sum()  # starts OpenMP in the parent
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(fit_on_two_threads).get(60) == expected
    cloudpickle.register_pickle_by_value(sys.modules[__name__])  # a worker cannot import this file
    assert joblib.Parallel(2, timeout=120)([joblib.delayed(fit_on_two_threads)()]) == [expected]


def test_ctrl_c_stops_a_fit_at_the_iteration_under_way(monkeypatch, set_threads):
    set_threads(2)
    calls, run_parts = [], threads.run_parts

    def interrupted(task, parts):
        calls.append(parts)
        run_parts(
            lambda k: (task(k), len(calls) == 3 and k == 0 and signal.raise_signal(signal.SIGINT)), parts
        )

    monkeypatch.setattr(threads, "run_parts", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        RISAModel.published().fit(*example(1, n=1000).sample(0).inputs)
    signal.signal(signal.SIGINT, previous)
    assert calls == [2, 2, 2] and torch.get_num_threads() == 2


def test_the_step_tells_autograd_that_it_has_changed_the_duals(rng):
    alpha, nu, weight = rng(1, 1, 9), rng(1, 1, n_pairs(9)), rng(1).requires_grad_()
    total = (weight * nu).sum()
    torch.ops.risa.pair_step(alpha, nu, torch.zeros(1, dtype=torch.long), rng(1).abs(), "scad", 3.0, 1.0)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        total.backward()
