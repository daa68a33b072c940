"""Measure the fusion estimator's variants: ``python -m experiments.paper.fusion [TABLE ...]``."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from experiments.pages import markdown, page_of, publish
from experiments.seed import REPORTED_SEED
from risa_torch import RISAModel, RISAWarning
from risa_torch.baselines.oracle import risa_oracle
from risa_torch.datasets import Design, Sample, example
from risa_torch.fusion.censoring import censoring_weights
from risa_torch.fusion.losses import Huber
from risa_torch.fusion.problem import FusionData
from risa_torch.inference.sandwich import known_group_covariance
from risa_torch.inputs.data import with_constant
from risa_torch.sweep.summary import match

FITS: dict[str, Callable[[], RISAModel]] = {
    "published()": RISAModel.published,
    'published(start="search")': partial(RISAModel.published, start="search"),
    'RISAModel(selection="mbic")': partial(RISAModel, selection="mbic"),
}
DESIGNS = {
    "Example 1, n = 100": example(1, n=100),
    "Example 2, n = 100": example(2, n=100),
    "Example 5, n = 300": example(5),
    "Effects ±1, n = 200": example(1, rho=[[1], [-1]]),
    "Example 1, shares 0.8, 0.1, 0.1, n = 200": example(1, proportions=[0.8, 0.1, 0.1]),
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


def path_starts(runs: int = 100) -> str:
    """The default with and without the path's starts. At one huge λ the path has no groups to offer."""
    rows = []
    for name, design in DESIGNS.items():
        pairs = [
            [RISAModel(lambdas=lambdas).fit(*sample.inputs) for lambdas in (None, [1e6])]
            for sample in _samples(design, runs)
        ]
        counts = torch.tensor([[model.n_groups_ for model in pair] for pair in pairs])
        least = torch.tensor(
            [[m.selection_.query("chosen")["criterion"].item() for m in pair] for pair in pairs]
        )
        right, gain = (counts == len(design.rho)).sum(0).tolist(), least[:, 1] - least[:, 0]
        rows.append(
            {
                "Design": name,
                "Right K with": right[0],
                "Right K without": right[1],
                "Better with": int((gain > 1).sum()),
                "Better without": int((gain < -1).sum()),
                "Runs": runs,
            }
        )
    return markdown(rows)


TABLES: dict[str, Callable[..., str]] = {"large": large, "path_starts": path_starts}


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.paper.fusion", description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"{' or '.join(TABLES)}; both by default")
    parser.add_argument("--page", type=Path, default=page_of("fusion"), help="a copy to rewrite")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"There is no table {min(unknown)!r}: choose among {', '.join(TABLES)}.")
    with warnings.catch_warnings(action="ignore", category=RISAWarning):
        for name in arguments.tables or TABLES:
            publish("fusion", {name: TABLES[name]()}, arguments.page)
    print(f"Wrote {arguments.page}.")


if __name__ == "__main__":
    main()
