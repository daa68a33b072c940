"""Kernels that call each other by address: across processes, and within their arrays' bounds."""

import os
import subprocess
import sys
from pathlib import Path

CALLEE = """
from risa_torch.ops.linking import inner

SHIFT = {shift}

@inner
def scaled(x: {kind}) -> {kind}:
    return {factor} * x
"""

CALLER = """
import numpy as np
from callee import SHIFT, scaled
from risa_torch.ops import linking
from risa_torch.ops.primitives import Floats

@linking.entry
def run(out: Floats) -> None:
    out[0] = scaled(10) + SHIFT

run(out := np.zeros(1))
print(int(out[0]), sum(len(kernel.stats.cache_misses) for kernel in linking._loaded))
"""

INTERPRETED = """
import torch
from risa_torch.mixture import compiled, em, reference
from risa_torch.mixture.blocks import Form
from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.families import get_family
from risa_torch.mixture.observed import Observed
from risa_torch.mixture.params import Params
from risa_torch.mixture.shaped import Flexible

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
n, spline = 9, Flexible([-3.0, -1.2, -0.1, 0.6, 2.0], -0.4)
v, time = torch.cat([torch.ones(1, n), torch.randn(1, n)]), torch.randn(1, 1, n).exp()
seen = Observed.of(torch.arange(n)[None, None] > 1, time, time * torch.tensor([0, 0.6, 1]).repeat(3))
for p in (0, 1, 7):
    data = MixtureData(torch.randn(2, n), torch.randn(p, n), v, v, v, seen, None, None)
    names = "normal", "extreme_value", "logistic", "gumbel", "skewed", "t7", "t4"
    for law in (spline, *map(get_family, names)):
        params = Params.zeros(data, [Form(law, 1), Form(law, 2, (0, 1), own_spread=True)])
        params = params.at(torch.randn(params.theta.shape) / 5 * torch.from_numpy(params.free))
        bound = compiled.LikelihoodPass(data, params)
        bound.derivatives(params.theta, None)
        torch.testing.assert_close(bound.rowwise()[0], reference.rowwise(data, params)[0])
    compiled.em_steps(data, Params.zeros(data, [Form(em.WORKING, 3)]), 1)
"""


def python(*arguments, **variables):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])} | variables
    done = subprocess.run([sys.executable, "-B", *arguments], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_cached_caller_finds_its_callee_and_is_compiled_again_when_that_file_changes(tmp_path):
    def run(**callee):
        (tmp_path / "callee.py").write_text(CALLEE.format(**callee))
        return python(tmp_path / "caller.py", NUMBA_CACHE_DIR=str(tmp_path / "cache"))

    (tmp_path / "caller.py").write_text(CALLER)
    assert run(shift=1, kind="int", factor=2) == ["21", "2"]
    assert python(tmp_path / "caller.py", NUMBA_CACHE_DIR=str(tmp_path / "cache")) == ["21", "0"]
    assert run(shift=5, kind="float", factor=3) == ["35", "2"]


def test_run_as_python_the_kernels_stay_within_their_arrays():
    python("-c", INTERPRETED, NUMBA_DISABLE_JIT="1")
