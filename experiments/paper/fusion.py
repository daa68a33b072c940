"""Measure the fusion estimator's variants, and write the table into the manual."""

import time
import warnings
from collections.abc import Callable
from functools import partial

import torch

from experiments.pages import markdown, publish
from experiments.seed import REPORTED_SEED
from risa_torch import RISAModel, RISAWarning
from risa_torch.data.survival import with_constant
from risa_torch.datasets import Design, Sample, example
from risa_torch.fusion.censoring import censoring_weights
from risa_torch.fusion.grouped import known_group_covariance
from risa_torch.fusion.losses import Huber
from risa_torch.fusion.oracle import risa_oracle
from risa_torch.fusion.problem import FusionData
from risa_torch.sweep.cell_rows import match

FITS: dict[str, Callable[[], RISAModel]] = {
    "published()": RISAModel.published,
    'published(start="search")': partial(RISAModel.published, start="search"),
    'RISAModel(selection="mbic")': partial(RISAModel, selection="mbic"),
}


def _samples(design: Design, runs: int) -> list[Sample]:
    return [design.sample([REPORTED_SEED, run]) for run in range(runs)]


def _distances(sample: Sample, model: RISAModel) -> list[str]:
    """The largest distance of ρ̂ from the oracle's, in its standard errors; then of each from the truth.

    The oracle has an intercept if the model does.
    """
    z, x, event, times = sample.inputs
    x = with_constant(x) if model.fit_intercept else x
    rho, beta = risa_oracle(z, x, event, times, sample.labels)
    data = FusionData.from_columns(z, x, times.log(), censoring_weights(event, times))
    se = known_group_covariance(data, sample.labels, rho, beta, Huber()).diagonal().sqrt()[: rho.numel()]
    ours = torch.from_numpy(match(model.rho_.numpy(), rho.numpy()))
    errors = [f"{(effects - sample.rho).abs().max():.2f}" for effects in (ours, rho)]
    return [f"{((ours - rho).flatten().abs() / se).max():.1f}", *errors]


def large(runs: int = 5, n: int = 3000) -> str:
    """Each fit of Example 1 against the oracle, run by run."""
    rows = []
    for name, make in FITS.items():
        make().fit(*example(1, n=100).sample(0).inputs)  # loads the kernels
        found = []
        for sample in _samples(example(1, n=n), runs):
            start = time.process_time()
            model = make().fit(*sample.inputs)
            seconds = time.process_time() - start
            converged = "yes" if model.converged_ else "no"
            found.append([str(model.n_groups_), converged, *_distances(sample, model), f"{seconds:.1f}"])
        titles = ("K̂", "Converged", "From the oracle", "Error", "The oracle's error", "CPU seconds")
        columns = map(", ".join, zip(*found, strict=True))
        rows.append({"Fit": f"`{name}`", **dict(zip(titles, columns, strict=True))})
    return markdown(rows)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=RISAWarning):
        print(table := large())
    publish("fusion", {"large": table})
