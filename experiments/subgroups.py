"""Raw and shrunk estimates in the 16 subgroups of eight factors, and the tests of those factors."""

import warnings
from typing import Annotated

import numpy as np
import pandas as pd
import typer
from scipy.stats import norm

from experiments.pages import markdown, publish
from experiments.parallel import run_all
from experiments.seed import REPORTED_SEED
from risa_torch import RISAModel
from risa_torch.model.average import ABSOLUTE_SCALES

N, FACTORS, HORIZON, LOG_RATIO = 800, 8, 3.0, 0.3
DESIGNS = {
    "The same for all": (0.0, 500),
    "One modifier": (0.8, 150),
    "A weaker one": (0.4, 100),
}  # gap, runs


def _level(location: np.ndarray, scale: str) -> np.ndarray:
    """A log-normal time's survival at the horizon, or its mean up to then."""
    z = np.log(HORIZON) - location
    return (
        norm.sf(z) if scale == "survival" else np.exp(location + 0.5) * norm.cdf(z - 1) + HORIZON * norm.sf(z)
    )


def run(gap: float, seed: list[int]) -> dict[tuple[str, str], float]:
    """The first factor adds ``gap`` to the treatment's effect on log time."""
    rng = np.random.default_rng(seed)
    factors, treated = rng.integers(2, size=(FACTORS, N)), rng.integers(2, size=N)
    effect = LOG_RATIO + gap * factors[0]
    failure, end = np.exp(effect * treated + rng.normal(size=N)), rng.uniform(0, 8, N)
    by = {f"f{j}": factor for j, factor in enumerate(factors)}
    with warnings.catch_warnings(action="ignore"):
        model = RISAModel(n_groups=1, errors="normal").fit(
            treated, None, failure <= end, failure.clip(max=end)
        )
        found = model.average_effect(HORIZON, by=by, randomised=True)
        tests = {scale: found.interactions.loc[scale] for scale in ABSOLUTE_SCALES}
        tests["hazard"] = model.hazard_ratio(by).interactions
    figures = {
        (scale, "rejects"): (own["p_adjusted"].iloc[int(gap > 0) :] <= 0.05).any()
        for scale, own in tests.items()
    }
    for scale in ABSOLUTE_SCALES:
        gains, rows = _level(effect, scale) - _level(0 * effect, scale), found.table.loc[scale].iloc[1:]
        truth = np.array([gains[factor == level].mean() for factor in factors for level in (0, 1)])
        covers = rows["shrunk_lower"].le(truth) & rows["shrunk_upper"].ge(truth)
        figures |= {(scale, name): ((rows[name] - truth) ** 2).mean() for name in ("estimate", "shrunk")}
        figures |= {(scale, "covers"): covers.mean(), (scale, "first"): covers.iloc[:2].mean()}
    return {key: float(value) for key, value in figures.items()}


def main(
    seed: int = REPORTED_SEED,
    runs: Annotated[int | None, typer.Option(min=1, help="At most this many for each row.")] = None,
    workers: Annotated[int, typer.Option(min=1)] = 2,
) -> None:
    """Print the table, and write it into the manual if the study ran in full."""
    rows = []
    for k, (name, (gap, count)) in enumerate(DESIGNS.items()):
        found = pd.DataFrame(run_all(run, [(gap, [seed, k, r]) for r in range(count)[:runs]], workers))
        means = pd.Series(found.mean().to_dict()).unstack().loc[[*ABSOLUTE_SCALES, "hazard"]]
        columns = {
            "RMSE, shrunk / raw": (means["shrunk"] / means["estimate"]) ** 0.5,
            "Coverage": means["covers"],
            "In the first factor's levels": means["first"],
            "A null factor is significant": means["rejects"],
        }
        cells = {
            title: ", ".join(f"{value:{'.2f' if 'RMSE' in title else '.1%'}}" for value in own.dropna())
            for title, own in columns.items()
        }
        rows.append({"Effect": name, "Runs": len(found)} | cells)
    print(table := markdown(rows))
    if (seed, runs) == (REPORTED_SEED, None):
        publish("subgroups", {"shrunk": table})


if __name__ == "__main__":
    typer.run(main)
