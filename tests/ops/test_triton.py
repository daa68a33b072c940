"""The Triton kernel without a GPU: run by Triton's interpreter, and compiled for one."""

import sys
import warnings
from types import SimpleNamespace

import cloudpickle
import pytest
import torch
from joblib.externals.loky import ProcessPoolExecutor

import risa_torch.ops
from risa_torch import RISAWarning
from risa_torch.ops import n_pairs, pair_step_torch, pairs

pytest.importorskip("triton")
DTYPES = [torch.float32, torch.float64]


def problem(n, q, dtype=torch.float64, device="cpu"):
    generator = torch.Generator().manual_seed(n)
    alpha = torch.randn(3, n, q, generator=generator, dtype=dtype).mT  # not contiguous
    nu = torch.randn(4, q, n_pairs(n), generator=generator, dtype=dtype) / q
    values = alpha, nu, torch.tensor([3, ~1, 0]), torch.tensor([0.4, 1.0, 1.5], dtype=torch.float64)
    return [value.to(device) for value in values]


@pytest.fixture(scope="module")
def interpreted():
    """Call a function in a process where Triton interprets, which it decides as it is imported."""
    cloudpickle.register_pickle_by_value(sys.modules[__name__])  # a worker cannot import this file
    with ProcessPoolExecutor(1, env={"TRITON_INTERPRET": "1"}) as pool:
        yield lambda *call: pool.submit(*call).result()


def fused_step(n, q, dtype, penalty, slots=4, device="cpu"):
    """What CUDA tensors are dispatched to. A fallback is an error."""
    alpha, nu, slot, lam = problem(n, q, dtype, device)
    with warnings.catch_warnings(action="error", category=RISAWarning):
        found = pairs._pair_step_cuda(alpha, nu[:slots], slot, lam, penalty, 3.0, 0.7)
    return [value.cpu().numpy() for value in (*found, nu)]


def assert_equals_numba(found, n, q, dtype, penalty):
    alpha, nu, slot, lam = problem(n, q, dtype)
    expected = *torch.ops.risa.pair_step(alpha, nu, slot, lam, penalty, 3.0, 0.7), nu
    tolerance = 1e-12 if dtype == torch.float64 else 1e-4
    torch.testing.assert_close(tuple(map(torch.tensor, found)), expected, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize("penalty", ["scad", "mcp", "l1"])
def test_the_interpreted_kernel_equals_the_numba_one(interpreted, penalty, q, dtype):
    assert_equals_numba(interpreted(fused_step, 40, q, dtype, penalty), 40, q, dtype, penalty)


@pytest.mark.parametrize("n", [1, 2, 5, 32, 33, 75])
def test_they_agree_at_the_edges_of_a_tile_and_over_several(interpreted, n):
    assert_equals_numba(interpreted(fused_step, n, 2, torch.float64, "scad"), n, 2, torch.float64, "scad")


def test_a_slot_past_the_end_writes_nothing_and_gives_nan(interpreted):
    _, primal, nu = map(torch.tensor, interpreted(fused_step, 9, 1, torch.float64, "scad", 3))
    assert primal.isnan().tolist() == [True, False, False] and torch.equal(nu[3], problem(9, 1)[1][3])


@pytest.mark.gpu
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("q", [1, 3])
def test_the_kernel_on_a_gpu_equals_the_numba_one(q, dtype):
    assert_equals_numba(fused_step(150, q, dtype, "scad", device="cuda"), 150, q, dtype, "scad")


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("q", [1, 3])
def test_the_launch_compiles_for_sm_80_without_atomics(q, dtype, monkeypatch, tmp_path):
    from triton.backends.compiler import GPUTarget

    from risa_torch.ops import triton_kernels

    driver = SimpleNamespace(
        get_current_device=lambda: "a100",
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", 80, 32),
    )
    kernel, built = triton_kernels.pair_tiles, []
    run = kernel.run
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("triton.runtime.jit.driver", SimpleNamespace(active=driver))
    monkeypatch.setattr(kernel, "run", lambda *args, **kw: built.append(run(*args, **kw | {"warmup": True})))
    for n in (32, 45):
        triton_kernels.pair_step(*problem(n, q, dtype), 2.0, 0.5, 1.0)
    assert built[0] is built[1], "the self-check's size must stand for every size"
    ptx = built[0].asm["ptx"]
    assert built[0].asm["cubin"].startswith(b"\x7fELF") and ".target sm_80" in ptx and "atom." not in ptx
    assert (".f64" in ptx, ".f32" in ptx) == (dtype == torch.float64, dtype == torch.float32)


@pytest.mark.parametrize("fault", ["absent", "differs", "nan"])
def test_a_missing_or_wrong_kernel_gives_one_warning_and_the_torch_version(fault, monkeypatch, request):
    def wrong(alpha, nu, slot, lam, *constants):
        pull, primal = pair_step_torch(alpha, nu, slot, lam, "scad", 3.7, 1.1)
        nu[0, 0, -1] += 1e-6 if fault == "differs" else torch.nan
        return pull, primal

    from risa_torch.ops import triton_kernels

    monkeypatch.setattr(triton_kernels, "pair_step", wrong)
    if fault == "absent":
        monkeypatch.setitem(sys.modules, "triton", None)
        monkeypatch.delitem(sys.modules, triton_kernels.__name__)
        monkeypatch.delattr(risa_torch.ops, "triton_kernels")
    pairs.triton_works.cache_clear()
    request.addfinalizer(pairs.triton_works.cache_clear)
    with pytest.warns(RISAWarning, match="import of triton" if fault == "absent" else "differs") as caught:
        found = [pairs._pair_step_cuda(*problem(9, 2), "mcp", 3.0, 1.0) for _ in range(2)]
    torch.testing.assert_close(found, 2 * [pair_step_torch(*problem(9, 2), "mcp", 3.0, 1.0)], atol=0, rtol=0)
    assert len(caught) == 1
