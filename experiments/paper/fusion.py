"""Measure the fusion estimator's variants, and write the tables into the manual."""

import itertools
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch

from experiments.benchmark.fresh import probe
from experiments.pages import markdown, publish
from experiments.seed import REPORTED_SEED
from risa_torch import RISAModel, RISAWarning
from risa_torch.datasets import Design, Sample, example
from risa_torch.fusion.censoring import censoring_weights
from risa_torch.fusion.grouped import known_group_covariance
from risa_torch.fusion.losses import Huber
from risa_torch.fusion.oracle import risa_oracle
from risa_torch.fusion.problem import FusionData
from risa_torch.sweep.cell_rows import match, matching_groups

RIDGE, SEARCH, MBIC = "published()", 'published(start="search")', 'RISAModel(selection="mbic")'
AUTO_TAU = 'published(start="search", tau="auto")'
FITS: dict[str, Callable[[], RISAModel]] = {
    RIDGE: RISAModel.published,
    SEARCH: partial(RISAModel.published, start="search"),
    AUTO_TAU: partial(RISAModel.published, start="search", tau="auto"),
    MBIC: partial(RISAModel, selection="mbic"),
}
CELLS: dict[str, tuple[Design, list[str]]] = {
    "1, n = 200": (example(1), [RIDGE, SEARCH, MBIC]),
    "1, n = 2,000": (example(1, n=2000), [SEARCH, MBIC]),
    "1, n = 200, 10% outliers": (example(1, outliers=0.1), [SEARCH, AUTO_TAU, MBIC]),
    "2, n = 200": (example(2), [RIDGE, SEARCH, MBIC]),
    "2, n = 2,000": (example(2, n=2000), [MBIC]),
    "5, n = 200": (example(5, n=200), [MBIC]),
    "5, n = 300": (example(5), [SEARCH, MBIC]),
    "5, n = 2,000": (example(5, n=2000), [MBIC]),
}


def _samples(design: Design, runs: int) -> list[Sample]:
    return [design.sample([REPORTED_SEED, run]) for run in range(runs)]


def _accuracy(sample: Sample, model: RISAModel) -> list[float]:
    """How often the summary's limits hold the true shares, ρ and β; then the RMSE of ρ̂."""
    order, table = matching_groups(model.rho_.numpy(), sample.rho.numpy()), model.summary
    truths = (
        (table.loc["proportion"], np.full(len(order), 1 / len(order))),
        (table.iloc[: sample.rho.numel()], sample.rho.numpy()[order.argsort()].ravel()),
        (table.loc["common"].tail(len(sample.beta)), sample.beta.numpy()),
    )
    covered = [
        ((rows["coef lower 95%"] <= true) & (true <= rows["coef upper 95%"])).mean() for rows, true in truths
    ]
    return [*covered, float((model.rho_[order] - sample.rho).square().mean().sqrt())]


def coverage(runs: int = 40) -> str:
    """In the runs that find the true number of groups."""
    rows = []
    for cell, (design, names) in CELLS.items():
        for name in names:
            fits = ((sample, FITS[name]().fit(*sample.inputs)) for sample in _samples(design, runs))
            found = [_accuracy(sample, model) for sample, model in fits if model.n_groups_ == len(sample.rho)]
            *covered, error = np.mean(found, axis=0) if found else np.full(4, np.nan)
            shares = zip(("Right K", "Proportions", "ρ", "β"), (len(found) / runs, *covered), strict=True)
            figures = {title: f"{share:.0%}" for title, share in shares}
            rows.append({"Example": cell, "Fit": f"`{name}`", **figures, "RMSE of ρ̂": f"{error:.3f}"})
    return markdown(rows)


def cost(sizes: Sequence[int] = (2000, 30_000, 1_000_000)) -> str:
    """Of ``"mbic"`` and of the default: the CPU time over some data sets, and a new process's peak memory."""
    rows, selections = [], ("mbic", "likelihood")
    for n in sizes:
        samples, seconds = _samples(example(1, n=n), max(1, min(10, 150_000 // n))), [0.0, 0.0]
        for sample, (j, selection) in itertools.product(samples, enumerate(selections)):
            seconds[j] += _timed(RISAModel(selection=selection), sample) / len(samples)
        memory = [probe(selection, n)["bytes"] / 1e9 for selection in selections]
        pairs = {"CPU seconds": seconds, "Peak GB": memory}
        rows.append(
            {"n": f"{n:,}"} | {title: f"{a:.2f} / {b:.2f} = {a / b:.2f}" for title, (a, b) in pairs.items()}
        )
    return markdown(rows)


def _timed(model: RISAModel, sample: Sample) -> float:
    start = time.process_time()
    model.fit(*sample.inputs)
    return time.process_time() - start


def _distances(sample: Sample, model: RISAModel) -> list[str]:
    """The largest distance of ρ̂ from the oracle's, in its standard errors; then of each from the truth."""
    z, x, event, times = sample.inputs
    rho, beta = risa_oracle(z, x, event, times, sample.labels)
    data = FusionData.from_columns(z, x, times.log(), censoring_weights(event, times))
    se = known_group_covariance(data, sample.labels, rho, beta, Huber()).diagonal().sqrt()[: rho.numel()]
    ours = torch.from_numpy(match(model.rho_.numpy(), rho.numpy()))
    errors = [f"{(effects - sample.rho).abs().max():.2f}" for effects in (ours, rho)]
    return [f"{((ours - rho).flatten().abs() / se).max():.1f}", *errors]


def large(runs: int = 2, n: int = 3000) -> str:
    """The penalised effects of Example 1 against the oracle, run by run."""
    rows = []
    for name in (RIDGE, SEARCH):
        found = []
        for sample in _samples(example(1, n=n), runs):
            seconds = _timed(model := FITS[name](), sample)
            converged = "yes" if model.converged_ else "no"
            found.append([str(model.n_groups_), converged, *_distances(sample, model), f"{seconds:.1f}"])
        titles = ("K̂", "Converged", "From the oracle", "Error", "The oracle's error", "CPU seconds")
        columns = map(", ".join, zip(*found, strict=True))
        rows.append({"Fit": f"`{name}`", **dict(zip(titles, columns, strict=True))})
    return markdown(rows)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=RISAWarning):
        for table in (coverage, cost, large):  # The first loads the kernels, before anything is timed.
            print(text := table(), flush=True)
            publish("fusion", {table.__name__: text})
