"""Measure what proportional hazards and odds add to the fit of real data, and write the docs' table."""

import warnings
from typing import Annotated

import numpy as np
import pandas as pd
import typer

from experiments.pages import markdown, publish
from experiments.parallel import run_all
from experiments.real.measure import FOLDS, generator
from experiments.real.sources import SOURCES, load
from experiments.seed import REPORTED_SEED
from risa_torch import RISAModel

REPEATS = 3


def cross_validation(name: str, seed: int, run: int) -> dict[str, float]:
    """The held-out log-likelihood that one group gains for each 100 events, and how often each scale won."""
    table = load(name)
    columns = table.x.to_numpy()
    inputs, gain, scales = (columns[:, 0], columns[:, 1:], table.event, table.time), 0.0, []
    fold = generator(name, "folds", seed, run).permutation(len(columns)) % FOLDS
    for k in range(FOLDS):
        train, test = ([part[rows] for part in inputs] for rows in (fold != k, fold == k))
        with warnings.catch_warnings(action="ignore"):
            chosen, times = (RISAModel(n_groups=1, proportional=s).fit(*train) for s in ("auto", "times"))
        gain += float((chosen.log_likelihood(*test) - times.log_likelihood(*test)).sum())
        scales.append(chosen.proportional_)
    shares = {scale: float(np.mean(np.equal(scales, scale))) for scale in ("hazards", "odds")}
    return {"gain": 100 * gain / table.event.sum(), **shares}


def main(
    seed: int = REPORTED_SEED,
    repeats: Annotated[int, typer.Option(min=1, help="Of the cross-validation.")] = REPEATS,
    workers: Annotated[int, typer.Option(min=1)] = 2,
) -> None:
    """Compare the default's held-out likelihood with that of proportional times alone."""
    jobs = [(name, seed, run) for name in SOURCES for run in range(repeats)]
    results = pd.DataFrame(run_all(cross_validation, jobs, workers), index=[job[0] for job in jobs])
    means = results.groupby(level=0).mean().sort_values("gain", ascending=False)
    used, others = (means[(means["hazards"] + means["odds"] > 0) == flag] for flag in (True, False))
    rows = [*used.iterrows(), (f"The other {len(others)}", others.mean()), ("**Mean**", means.mean())]
    table = markdown(
        {"Data": name, "Hazards": f"{row['hazards']:.0%}", "Odds": f"{row['odds']:.0%}"}
        | {"Held-out gain": f"{row['gain']:+.1f}"}
        for name, row in rows
    )
    print(table)
    if (seed, repeats) == (REPORTED_SEED, REPEATS):
        publish("scales", {"scales": table})


if __name__ == "__main__":
    typer.run(main)
