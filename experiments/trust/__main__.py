"""Run the study, print its tables, and write them into docs/accuracy.md if it ran in full."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any

import pandas as pd
import typer

from experiments.pages import DOCS, fill_blocks, markdown
from experiments.parallel import run_all
from experiments.trust.cells import CELLS
from experiments.trust.measure import measure
from experiments.trust.prediction import measure_prediction

REPORTED_SEED = 2027
PREDICTION = {"simulated": 20, "gbsg2": 4, "rossi": 4, "lung": 4}  # replications, or repeats of five folds

Column = Callable[[Any], str]
_ACCURACY: dict[str, Column] = {
    "P(K̂ = K)": lambda m: f"{m.right_k:.3f}",
    "RMSE of ρ": lambda m: f"{m.rmse:.3f}",
    "Coverage of ρ": lambda m: f"{m.rho_covered:.1%}",
    "Coverage of β": lambda m: f"{m.beta_covered:.1%}",
    "Labels, events (ideal)": lambda m: f"{m.events:.1%} ({m.events_ideal:.1%})",
    "Labels, censored (ideal)": lambda m: f"{m.censored:.1%} ({m.censored_ideal:.1%})",
}
_NULL: dict[str, Column] = {
    "False groups": lambda m: f"{m.too_many:.1%}",
    "Test rejects at 5%": lambda m: "" if pd.isna(m.rejected) else f"{m.rejected:.1%}",
    **{name: _ACCURACY[name] for name in ("Coverage of ρ", "Coverage of β")},
}


def _prediction_table(names: Sequence[str], results: Sequence[pd.DataFrame]) -> str:
    rows = []
    for name, scores in pd.concat(results, keys=names).groupby(level=0, sort=False):
        mean = scores.groupby("model").mean()
        ours, peers = mean.loc["ours"], mean.drop("ours")
        figures = {
            "Concordance": ours.concordance,
            "lifelines' highest": peers.concordance.max(),
            "Brier score": ours.brier,
            "lifelines' lowest": peers.brier.min(),
        }
        rows.append({"Data": name} | {title: f"{figure:.3f}" for title, figure in figures.items()})
    return markdown(rows)


def main(
    seed: int = REPORTED_SEED,
    replications: Annotated[int | None, typer.Option(min=1, help="At most this many for each cell.")] = None,
    only: Annotated[str, typer.Option(help="Run the cells whose table or name contains this.")] = "",
    workers: Annotated[int, typer.Option(min=1)] = 2,
) -> None:
    """Measure the default fit against known truths, and its predictions against lifelines'."""
    blocks = {}
    cells = [cell for cell in CELLS if only in f"{cell.part} {cell.name}"]
    if jobs := [(cell, seed, r) for cell in cells for r in range(cell.replications)[:replications]]:
        keys = pd.MultiIndex.from_tuples([(cell.part, cell.name) for cell, _, _ in jobs])
        means = (
            pd.DataFrame(run_all(measure, jobs, workers), index=keys).groupby(level=[0, 1], sort=False).mean()
        )
        for part, table in means.groupby(level=0, sort=False):
            columns = _NULL if part == "one group" else _ACCURACY
            blocks[part] = markdown(
                {"Design": name} | {title: show(mean) for title, show in columns.items()}
                for (_, name), mean in table.iterrows()
            )
    if only in "prediction":
        repeats = [(name, seed, r) for name, count in PREDICTION.items() for r in range(count)[:replications]]
        results = run_all(measure_prediction, repeats, workers)
        blocks["prediction"] = _prediction_table([name for name, _, _ in repeats], results)
    if not blocks:
        raise typer.BadParameter(
            "no cell matches; try 'paper', 'beyond', 'one group', 'large' or 'prediction'"
        )
    print(*blocks.values(), sep="\n\n")
    if (seed, replications, only) == (REPORTED_SEED, None, ""):
        fill_blocks(DOCS / "accuracy.md", blocks)


if __name__ == "__main__":
    typer.run(main)
