"""Run the study, print its tables, and write those that ran in full into the manual."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any

import pandas as pd
import typer

from experiments.pages import markdown, publish
from experiments.parallel import run_all
from experiments.seed import REPORTED_SEED
from experiments.trust.baselines import measure_baseline
from experiments.trust.cells import CELLS
from experiments.trust.features import STUDIES, measure_study
from experiments.trust.heaps import HEAPINGS, measure_heaps
from experiments.trust.measure import measure
from experiments.trust.prediction import measure_prediction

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


def _share(name: str) -> Column:
    return lambda m: "" if pd.isna(m[name]) else f"{m[name]:.1%}"


_COVERAGE = {name: _ACCURACY[name] for name in ("Coverage of ρ", "Coverage of β")}
_FALSE = {"False groups": _share("too_many"), "False change": _share("changes"), "False cure": _share("cure")}
_STUDIES: dict[str, dict[str, Column]] = {
    "shapes": {
        "Right K": _share("right_k"),
        "Coverage of the cured share": _share("cure_covered"),
        "Warned of visits": _share("visits_warned"),
    },
    "bound": {"One group reported": _share("one_group"), "Of those, bound holds": _share("bound_covers")},
    "designs": {"Right K": _share("right_k"), **_COVERAGE},
    "designs, one group": {"False groups": _share("too_many"), **_COVERAGE},
    "baselines": _FALSE | {"`test_modifiers` rejects": _share("modifier")},
    "heaps": _FALSE | {"Coverage of ρ": _share("rho_covered")},
}
STUDY_REPLICATIONS, HEAP_REPLICATIONS = 200, 100
BASELINES = {
    "early marker": "early marker",
    "two phases": "two phases, one hazard ratio",
    "time": "falling hazard, one time ratio",
    "hazard": "falling hazard, one hazard ratio",
}


def _tables(keys: Sequence[tuple[str, str]], results: Sequence[dict[str, float]]) -> dict[str, str]:
    """A table for each part, with a row of means for each design. ``keys`` has both for each result."""
    frame = pd.DataFrame(results, index=pd.MultiIndex.from_tuples(keys)).astype(float)
    means, tables = frame.groupby(level=[0, 1], sort=False).mean(), {}
    for part, table in means.groupby(level=0, sort=False):
        columns = _STUDIES.get(part, _NULL if part == "one group" else _ACCURACY)
        tables[part] = markdown(
            {"Design": name} | {title: show(mean) for title, show in columns.items()}
            for (_, name), mean in table.iterrows()
        )
    return tables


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
    only: Annotated[str, typer.Option(help="Run this table, or the cells whose name has this.")] = "",
    workers: Annotated[int, typer.Option(min=1)] = 2,
) -> None:
    """Measure the default fit against known truths, and its predictions against lifelines'."""
    blocks: dict[str, str] = {}
    is_table = only in {cell.part for cell in CELLS} | set(_STUDIES)

    def wanted(part: str, name: str) -> bool:
        return part == only if is_table else only in f"{part} {name}"

    cells = [cell for cell in CELLS if wanted(cell.part, cell.name)]
    if jobs := [(cell, seed, r) for cell in cells for r in range(cell.replications)[:replications]]:
        blocks |= _tables([(cell.part, cell.name) for cell, _, _ in jobs], run_all(measure, jobs, workers))
    studies = [key for key in STUDIES if wanted(*key)]
    if runs := [(key, seed, r) for key in studies for r in range(STUDY_REPLICATIONS)[:replications]]:
        blocks |= _tables([key for key, _, _ in runs], run_all(measure_study, runs, workers))
    odd = [name for name, title in BASELINES.items() if wanted("baselines", title)]
    if trials := [(name, seed, r) for name in odd for r in range(STUDY_REPLICATIONS)[:replications]]:
        keys = [("baselines", BASELINES[name]) for name, _, _ in trials]
        blocks |= _tables(keys, run_all(measure_baseline, trials, workers))
    heaped = [name for name in HEAPINGS if wanted("heaps", name)]
    if trials := [(name, seed, r) for name in heaped for r in range(HEAP_REPLICATIONS)[:replications]]:
        blocks |= _tables([("heaps", name) for name, _, _ in trials], run_all(measure_heaps, trials, workers))
    if only in "prediction":
        repeats = [(name, seed, r) for name, count in PREDICTION.items() for r in range(count)[:replications]]
        results = run_all(measure_prediction, repeats, workers)
        blocks["prediction"] = _prediction_table([name for name, _, _ in repeats], results)
    if not blocks:
        raise typer.BadParameter(
            "no cell matches; try 'paper', 'beyond', 'one group', 'large', 'shapes', 'heaps' or 'designs'"
        )
    print(*blocks.values(), sep="\n\n")
    if (seed, replications) == (REPORTED_SEED, None):
        publish("trust", {part: table for part, table in blocks.items() if only in part})


if __name__ == "__main__":
    typer.run(main)
