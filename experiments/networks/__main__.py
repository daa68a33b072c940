"""Run the study, print its tables, and write them into the manual if it ran in full."""

from typing import Annotated

import pandas as pd
import typer

from experiments.networks import fits, heads
from experiments.pages import markdown, publish
from experiments.parallel import run_all
from experiments.seed import REPORTED_SEED


def simulated(seed: int, most: int | None, workers: int) -> str:
    jobs = [
        (name, network, seed, run)
        for name, cell in fits.CELLS.items()
        for network, count in cell.runs.items()
        for run in range(count)[:most]
    ]
    index = pd.MultiIndex.from_tuples([job[:2] for job in jobs])
    results = pd.DataFrame(run_all(fits.measure, jobs, workers), index=index).astype(float)
    return markdown(
        {
            "Design": name,
            "Network": network,
            "Runs": len(runs),
            "Right K": f"{runs.right_k.mean():.1%}",
            "Bias of ρ": f"{runs.bias.mean():+.3f}",
            "RMSE": f"{runs.squared_error.mean() ** 0.5:.3f}",
            "Coverage": f"{runs.covered.mean():.1%}",
            "CPU seconds": f"{runs.seconds.median():.1f}",
        }
        for (name, network), runs in results.groupby(level=[0, 1], sort=False)
    )


def genes(seed: int, most: int | None, workers: int) -> str:
    return markdown(map(fits.genes, ("linear", "mlp")))


def head(seed: int, most: int | None, workers: int) -> str:
    jobs = [(name, seed, run) for name, count in heads.DATA.items() for run in range(count)[:most]]
    found = [pd.DataFrame(scores).T for scores in run_all(heads.measure, jobs, workers)]
    return markdown(
        {
            "Data": name,
            "Head": title,
            "Runs": len(runs),
            "Concordance": f"{runs.concordance.mean():.3f}",
            "Median log-likelihood": f"{runs.log_likelihood.median():.3f}",
            "RMSE of the effect": "" if runs.rmse.isna().all() else f"{runs.rmse.mean():.2f}",
        }
        for (name, title), runs in pd.concat(found, keys=[job[0] for job in jobs]).groupby(
            level=[0, 1], sort=False
        )
    )


def main(
    seed: int = REPORTED_SEED,
    runs: Annotated[int | None, typer.Option(min=1, help="At most this many for each row.")] = None,
    only: Annotated[str, typer.Option(help="One part: simulated, genes or head.")] = "",
    workers: Annotated[int, typer.Option(min=1)] = 2,
) -> None:
    """Measure the fits with a network, and the training loss against torchsurv's."""
    parts = [part for part in (simulated, genes, head) if only in ("", part.__name__)]
    if not parts:
        raise typer.BadParameter("--only must be simulated, genes or head")
    for part in parts:
        print(table := part(seed, runs, workers), end="\n\n", flush=True)
        if (seed, runs) == (REPORTED_SEED, None):
            publish("networks", {part.__name__: table})


if __name__ == "__main__":
    typer.run(main)
