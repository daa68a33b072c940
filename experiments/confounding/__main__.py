"""Run the study, print its tables, and write them into the manual if it ran in full."""

from typing import Annotated

import pandas as pd
import typer

from experiments.confounding import measure
from experiments.confounding.designs import DESIGNS
from experiments.pages import markdown, publish
from experiments.parallel import run_all
from experiments.seed import REPORTED_SEED
from risa_torch.model.average import ABSOLUTE_SCALES

RUNS, VALIDATED_RUNS = 200, 120
VALIDATED = ("product, sicker", "stratified", "three arms", "delayed", "dependent censoring")
RATIO_RUNS = 150
BY_SUBGROUP = "product, sicker"


def _bias(figures: pd.DataFrame, scale: str) -> float:
    """In standard errors."""
    return figures[f"{scale} error"].mean() / figures[f"{scale} se"].mean()


def _average(name: str, runs: dict[str, pd.DataFrame]) -> dict[str, object]:
    robust, fit = runs["robust"], runs["fit"].mean()
    row = {
        "Design": name,
        "Runs": len(robust),
        "Bias / SE": ", ".join(f"{_bias(robust, scale):+.2f}" for scale in ABSOLUTE_SCALES),
        "Coverage": ", ".join(f"{robust[f'{scale} covers'].mean():.1%}" for scale in ABSOLUTE_SCALES),
        "SE / Kaplan–Meier's": "",
        "`test_modifiers` rejects": f"{fit.rejects:.1%}",
    }
    if "unadjusted" in runs:
        ratios = robust.mean() / runs["unadjusted"].mean()
        row["SE / Kaplan–Meier's"] = ", ".join(f"{ratios[f'{scale} se']:.3f}" for scale in ABSOLUTE_SCALES)
    return row


def _validation(name: str, runs: dict[str, pd.DataFrame]) -> dict[str, object]:
    groups = [runs["lower"], runs["higher"]]
    scales = [scale for scale in ("log_time", *ABSOLUTE_SCALES) if f"{scale} error" in groups[0]]
    return {
        "Design": name,
        "Runs": len(groups[0]),
        "Largest bias / SE": f"{max((_bias(group, s) for group in groups for s in scales), key=abs):+.2f}",
        "Coverage": ", ".join(f"{pd.concat(groups)[f'{scale} covers'].mean():.1%}" for scale in scales),
        "Groups differ at 5%": f"{runs['fit'].differ.mean():.1%}",
    }


def designs(seed: int, most: int | None, workers: int) -> dict[str, str]:
    jobs = [
        (name, seed, run, name in VALIDATED and run < VALIDATED_RUNS)
        for name in DESIGNS
        for run in range(RUNS)[:most]
    ]
    results, averages, validations = run_all(measure.measure, jobs, workers), [], []
    for name in DESIGNS:
        found = [one for job, one in zip(jobs, results, strict=True) if job[0] == name]
        runs = {part: pd.DataFrame(one[part] for one in found if part in one) for part in found[0]}
        averages.append(_average(name, runs))
        validations += [_validation(name, runs)] if name in VALIDATED else []
    return {"averages": markdown(averages), "validation": markdown(validations)}


def subgroups(seed: int, most: int | None, workers: int) -> dict[str, str]:
    runs = pd.DataFrame(
        run_all(measure.subgroups, [(BY_SUBGROUP, seed, run) for run in range(RUNS)[:most]], workers)
    )
    row = {"Design": BY_SUBGROUP, "Runs": len(runs), "Coverage": f"{runs.covers.mean():.1%}"}
    row["The test rejects"] = ", ".join(f"{runs[scale].mean():.1%}" for scale in ABSOLUTE_SCALES)
    return {"subgroups": markdown([row])}


def ratios(seed: int, most: int | None, workers: int) -> dict[str, str]:
    rows = []
    for name in ("curved, hump", "product, sicker", "corner, sicker"):
        jobs = [(name, seed, run) for run in range(RATIO_RUNS)[:most]]
        runs = pd.DataFrame(run_all(measure.time_ratio, jobs, workers))
        figures = {
            "Bias / SE": f"{runs.error.mean() / runs.se.mean():+.2f}",
            "Coverage": f"{runs.covers.mean():.1%}",
        }
        rows.append({"Design": name, "Runs": len(runs)} | figures)
    return {"ratios": markdown(rows)}


def seeds(seed: int, most: int | None, workers: int) -> dict[str, str]:
    p = run_all(measure.tutorial_p_value, [(own,) for own in range(10)[:most]], workers)
    row = {
        "Seeds": len(p),
        "Least p": f"{min(p):.3f}",
        "Largest p": f"{max(p):.3f}",
        "Ratio": f"{max(p) / min(p):.1f}",
    }
    return {"seeds": markdown([row])}


def main(
    seed: int = REPORTED_SEED,
    runs: Annotated[int | None, typer.Option(min=1, help="At most this many for each row.")] = None,
    only: Annotated[str, typer.Option(help="One part: designs, ratios, subgroups or seeds.")] = "",
    workers: Annotated[int, typer.Option(min=1)] = 2,
) -> None:
    """Measure the doubly robust effects, and the fit's own checks, where the model is wrong."""
    parts = [part for part in (designs, ratios, subgroups, seeds) if only in ("", part.__name__)]
    if not parts:
        raise typer.BadParameter("--only must be designs, ratios, subgroups or seeds")
    for part in parts:
        blocks = part(seed, runs, workers)
        print(*blocks.values(), sep="\n\n", end="\n\n", flush=True)
        if (seed, runs) == (REPORTED_SEED, None):
            publish("confounding", blocks)


if __name__ == "__main__":
    typer.run(main)
