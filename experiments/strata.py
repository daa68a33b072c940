"""Sites that confound, as strata: the limits of the model, the average effect and the hazard ratio."""

import warnings
from typing import Annotated

import numpy as np
import pandas as pd
import typer
from scipy.special import expit

from experiments.pages import markdown, publish
from experiments.parallel import run_all
from experiments.seed import REPORTED_SEED
from risa_torch import RISAModel

RUNS = {(150, 10): 200, (60, 12): 100, (300, 5): 100, (500, 3): 100, (6, 200): 100}  # by sites and their size
LOG_RATIO, SIGMA, HORIZON = 0.4, 0.7, 1.0
ESTIMATES = ("Time ratio", "Survival", "Hazard ratio")


def measure(sites: int, size: int, seed: int, run: int) -> dict[str, float]:
    """Better sites treat more often, and have younger subjects. The times are Weibull."""
    rng, n = np.random.default_rng([seed, sites, run]), sites * size
    site = np.arange(n) % sites
    level, trait = rng.normal(size=(2, sites))[:, site]
    age, treated = rng.normal(size=n) - level / 2, rng.random(n) < expit(level)
    location, end = 0.7 * level - 0.3 * age, rng.uniform(0.3, 5, n)
    failure = np.exp(location + LOG_RATIO * treated) * rng.exponential(size=n) ** SIGMA
    with warnings.catch_warnings(action="ignore"):
        inputs = treated, age, failure <= end, np.minimum(failure, end)
        model = RISAModel().fit(*inputs, w=np.column_stack([trait, age]), strata=site)
        average, cox = model.average_effect(HORIZON).effects[0], model.hazard_ratio().ratios[0]
    low, high = (np.exp(-((HORIZON / np.exp(location + shift)) ** (1 / SIGMA))) for shift in (0, LOG_RATIO))
    row = model.summary.iloc[0]
    found = {
        "Time ratio": (row[["coef", "coef lower 95%", "coef upper 95%"]].to_numpy(float), LOG_RATIO),
        "Survival": (np.array([average.estimate, average.lower, average.upper]), np.mean(high - low)),
        "Hazard ratio": (np.log([cox.estimate, cox.lower, cox.upper]), -LOG_RATIO / SIGMA),
    }
    figures = {"groups": float(model.n_groups_ > 1), "rejects": float(model.test_modifiers().rejects)}
    for name, ((estimate, lower, upper), truth) in found.items():
        figures |= {f"{name} covers": lower <= truth <= upper, f"{name} se": (upper - lower) / 3.92}
        figures[f"{name} error"] = estimate - truth
    return figures


def main(
    seed: int = REPORTED_SEED,
    runs: Annotated[int | None, typer.Option(min=1, help="At most this many for each row.")] = None,
    workers: Annotated[int, typer.Option(min=1)] = 2,
) -> None:
    """Measure coverage and false findings where sites confound."""
    rows = []
    for (sites, size), count in RUNS.items():
        jobs = [(sites, size, seed, run) for run in range(count)[:runs]]
        mean = pd.DataFrame(run_all(measure, jobs, workers)).mean()
        row = {"Sites": f"{sites} of {size}", "Runs": str(len(jobs))}
        for name in ESTIMATES:
            row[name] = f"{mean[f'{name} covers']:.1%} ({mean[f'{name} error'] / mean[f'{name} se']:+.2f})"
        rows.append(row | {"Groups": f"{mean.groups:.1%}", "`test_modifiers` rejects": f"{mean.rejects:.1%}"})
    print(table := markdown(rows))
    if (seed, runs) == (REPORTED_SEED, None):
        publish("strata", {"strata": table})


if __name__ == "__main__":
    typer.run(main)
