"""Timings within this process. Each is the least of several runs, after one to warm up."""

import statistics
import timeit
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import torch
from lifelines import LogNormalAFTFitter

from experiments.networks.designs import confounded, curved
from experiments.real.sources import SOURCES, load
from experiments.seed import REPORTED_SEED
from experiments.trust.baselines import two_phases
from risa_torch import RISAMixtureLoss, RISAModel
from risa_torch.data.survival import Array
from risa_torch.datasets import example
from risa_torch.fusion.admm import CHECK_EVERY, MAX_ITER, TOL, admm_init, solve_admm
from risa_torch.fusion.censoring import censoring_weights
from risa_torch.fusion.losses import Huber
from risa_torch.fusion.path import published_grid, solve_paths
from risa_torch.fusion.penalties import SCAD
from risa_torch.fusion.problem import FusionData
from risa_torch.fusion.start import published_start
from risa_torch.ops import pair_step_torch, threads
from tests.reference.dense import Dense

Pair = tuple[float, float]  # what is measured, and what it is compared with


def seconds(task: Callable[[], object], repeats: int = 5) -> float:
    task()
    return min(timeit.repeat(task, number=1, repeat=repeats))


def in_turn(first: Callable[[], object], second: Callable[[], object], repeats: int) -> Pair:
    """Alternate two long tasks, so that a change in the machine's speed falls on both."""
    runs = [[timeit.timeit(task, number=1) for task in (first, second)] for _ in range(repeats + 1)][1:]
    return min(run[0] for run in runs), min(run[1] for run in runs)


def _problem(n: int, q: int = 1) -> tuple[FusionData, torch.Tensor, torch.Tensor]:
    sample = example(1, n=n, rho=[(value,) * q for value in (4, -4, 0)]).sample(REPORTED_SEED)
    data = FusionData.from_columns(
        sample.z, sample.x, sample.time.log(), censoring_weights(sample.event, sample.time)
    )
    return data, *published_start(data, Huber())


def _pair_arguments(alpha: torch.Tensor, beta: torch.Tensor, lam: torch.Tensor) -> tuple:
    state, nu = admm_init(alpha, beta, 1.0)
    return alpha, nu, state.slot, lam, "scad", 3.0, 1.0


def _pair_seconds(arguments: tuple) -> float:
    with threads.lent_to_kernels():
        return seconds(lambda: torch.ops.risa.pair_step(*arguments), 40)


def eager_against_pass(n: int) -> Pair:
    _, alpha, beta = _problem(n)
    arguments = _pair_arguments(alpha, beta, alpha.new_ones(1))
    return seconds(lambda: pair_step_torch(*arguments)), _pair_seconds(arguments)


def pass_against_add(n: int, q: int) -> Pair:
    _, alpha, beta = _problem(n, q)
    arguments = _pair_arguments(alpha, beta, alpha.new_ones(1))
    rounds = [(_pair_seconds(arguments), seconds(lambda: arguments[1].add_(1.0), 40)) for _ in range(5)]
    return min(kernel for kernel, _ in rounds), min(add for _, add in rounds)


def iteration_against_pass(n: int) -> Pair:
    """For each problem of the published grid's batch, with none allowed to stop. Set-up counts too."""
    data, alpha, beta = _problem(n)
    lam, count = published_grid(), 8 * CHECK_EVERY
    copies = torch.zeros(len(lam), dtype=torch.long)
    data, alpha, beta = data.take(copies), alpha[copies], beta[copies]
    arguments = _pair_arguments(alpha, beta, lam)

    def whole() -> None:
        solve_admm(data, alpha, beta, lam, Huber(), SCAD(), tol=-1, max_iter=count)

    @threads.lent_to_kernels()
    def passes() -> None:
        for _ in range(count):
            torch.ops.risa.pair_step(*arguments)

    first, second = in_turn(whole, passes, 5)
    return first / count / len(lam), second / count / len(lam)


def dense_against_path(n: int) -> Pair:
    data, alpha, beta = _problem(n)

    def dense() -> None:
        reference = Dense(data.z[0].T, data.x[0].T, data.y[0], data.weights[0])
        for lam in published_grid().tolist():
            for _ in reference.iterates(alpha[0].T, beta[0], lam, tol=TOL, max_iter=MAX_ITER):
                pass

    def fast() -> None:
        solve_paths(data, (alpha, beta), published_grid(), Huber(), SCAD(), tol=TOL, max_iter=MAX_ITER)

    return seconds(dense, 1), seconds(fast)


def _against_lifelines(
    ours: Callable[[], object], inputs: Sequence[Array], repeats: int, peer: bool = True
) -> Pair:
    """Against one log-normal AFT fit to ``z``, ``x``, ``event`` and ``time``."""
    *columns, event, time = map(np.asarray, inputs)
    frame = pd.DataFrame(np.column_stack(columns)).add_prefix("x").assign(event=event, time=time)
    with warnings.catch_warnings(action="ignore"):
        return in_turn(ours, lambda: peer and LogNormalAFTFitter().fit(frame, "time", "event"), repeats)


def _fit(inputs: Sequence[Array], repeats: int, peer: bool = True) -> Pair:
    return _against_lifelines(lambda: RISAModel().fit(*inputs), inputs, repeats, peer)


def fit_against_lifelines(n: int, *, peer: bool = True) -> Pair:
    """The search's cost varies with the data, so both are averaged over data sets."""
    count, repeats = (10, 3) if n <= 5000 else (3, 1)
    ours, theirs = zip(
        *(_fit(example(1, n=n).sample([REPORTED_SEED, k]).inputs, repeats, peer) for k in range(count)),
        strict=True,
    )
    return statistics.mean(ours), statistics.mean(theirs)


def real_against_lifelines() -> dict[str, Pair]:
    """On each real data set, with its own exposure as z."""
    tables = {name: load(name) for name in SOURCES}
    return {
        name: _fit((t.x.to_numpy()[:, 0], t.x.to_numpy()[:, 1:], t.event, t.time), 2)
        for name, t in tables.items()
    }


def two_phases_against_lifelines(n: int) -> dict[str, Pair]:
    designs = {"one hazard ratio": (0.5, 1.0), "an early marker": (1.0, 0.0)}
    rng = np.random.default_rng(REPORTED_SEED)
    return {name: _fit(two_phases(rng, *design, n), 2) for name, design in designs.items()}


def cured_against_lifelines(n: int) -> Pair:
    """The slowest kind of fit: 30% are cured, and 15% of the others die early, which takes a flexible law."""
    pairs = []
    for rng in (np.random.default_rng([REPORTED_SEED, k]) for k in range(3)):
        treated, x, end = rng.integers(2, size=n), rng.normal(size=(n, 5)), rng.uniform(2, 15, n)
        error = np.where(rng.random(n) < 0.15, rng.normal(-2.5, 0.8, n), rng.normal(0, 0.5, n))
        time = np.where(rng.random(n) < 0.3, np.inf, np.exp(0.3 * treated + 0.3 * x[:, 0] + error))
        pairs.append(_fit((treated, x, time < end, np.minimum(time, end)), 2))
    return max(pairs, key=lambda pair: pair[0] / pair[1])


def wide_against_lifelines() -> Pair:
    return _fit(example(1, n=20_000, beta=[0.1, -0.1] * 50).sample(REPORTED_SEED).inputs, 2)


def perceptron_against_lifelines(n: int) -> Pair:
    inputs = curved(np.random.default_rng(REPORTED_SEED), n).inputs
    return _against_lifelines(lambda: RISAModel(network="mlp").fit(*inputs), inputs, 2)


def average_against_lifelines(n: int) -> Pair:
    """``average_effect`` alone, with 12 covariates and a confounded treatment."""
    rng = np.random.default_rng(REPORTED_SEED)
    study = confounded(rng, n)
    inputs = study.z, np.column_stack([study.x, rng.normal(size=(n, 7))]), study.event, study.time
    with warnings.catch_warnings(action="ignore"):
        model = RISAModel().fit(*inputs)
    return _against_lifelines(model.average_effect, inputs, 2 if n <= 20_000 else 1, peer=n <= 20_000)


def compiled_against_eager_step(n: int) -> Pair:
    """The loss's forward and backward pass on one batch, with each subject's own logits."""
    z, x, event, time = (
        torch.tensor(part).float() for part in curved(np.random.default_rng(REPORTED_SEED), n).inputs
    )
    loss, outputs, repeats = RISAMixtureLoss([0.0, 1.5]), x[:, :3].clone().requires_grad_(), 200

    def steps(function: Callable[..., torch.Tensor]) -> None:
        for _ in range(repeats):
            function(z, outputs[:, 0], event, time, logits=outputs[:, 1:]).backward()

    compiled = torch.compile(loss, fullgraph=True)
    first, second = in_turn(lambda: steps(compiled), lambda: steps(loss), 5)
    return first / repeats, second / repeats


def test_against_lifelines(n: int) -> Pair:
    inputs = example(1, n=n).sample(REPORTED_SEED).inputs
    return _against_lifelines(RISAModel().fit(*inputs).test_homogeneity, inputs, 1)
