"""A cell's statistics, each with its Monte Carlo error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from experiments.pages import markdown
from experiments.studies import store
from experiments.studies.cells import Cell


@dataclass(frozen=True)
class Statistic:
    """A value and its standard error over replications; NaN where there are too few."""

    value: float
    error: float

    def text(self, digits: int) -> str:
        if math.isnan(self.value):
            return "–"
        return f"{self.value:z.{digits}f}" + ("" if math.isnan(self.error) else f" ±{self.error:.{digits}f}")


def statistic(name: str, values: Sequence[float] | NDArray) -> Statistic:
    """The ``"mean"``, ``"median"`` or ``"sd"``. The error of the last two is from 1,000 resamples."""
    values = np.asarray(values, dtype=float)
    if len(values) < 2:
        return Statistic(values[0] if len(values) and name != "sd" else math.nan, math.nan)
    if name == "mean":
        return Statistic(values.mean(), values.std(ddof=1) / math.sqrt(len(values)))
    draws = np.vstack([values, np.random.default_rng(0).choice(values, (1000, len(values)))])
    found = np.median(draws, axis=1) if name == "median" else draws.std(axis=1, ddof=1)
    return Statistic(found[0], found[1:].std(ddof=1))


def match(estimate: NDArray, truth: NDArray) -> NDArray:
    """The estimated group ``(K, q)`` of each true one: one to one if K̂ ≥ K, else the nearest."""
    cost = np.square(truth[:, None] - estimate).sum(2)
    return estimate[linear_sum_assignment(cost)[1] if len(estimate) >= len(truth) else cost.argmin(1)]


@dataclass(frozen=True)
class Outcome:
    """A cell and its stored rows. A failed replication counts as a wrong K̂ and has no estimates."""

    cell: Cell
    rows: list[store.Row]

    @classmethod
    def read(cls, cell: Cell, results: str | Path, replications: int) -> "Outcome":
        rows = store.read_rows(store.folder_of(results, cell.labels["method"], cell.settings), cell.settings)
        return cls(cell, [row for number, row in rows.items() if number < replications])

    @property
    def fitted(self) -> list[store.Row]:
        return [row for row in self.rows if not row["error"]]

    @property
    def truth(self) -> NDArray:
        """The true ρ ``(K, q)``; empty for real data."""
        return np.array(getattr(self.cell.design, "rho", ()))

    @property
    def runs(self) -> str:
        """The count of replications, with those that failed or stopped at the iteration limit."""
        counts = {
            "failed": len(self.rows) - len(self.fitted),
            "unconverged": sum(not row["converged"] for row in self.fitted),
        }
        return ", ".join([str(len(self.rows)), *(f"{n} {name}" for name, n in counts.items() if n)])

    def n_groups(self, floor: float = 0.0, constant: float = 1.0) -> list[int]:
        """K̂ of each fitted row, or what it would be with the grid from ``floor`` and C_n scaled."""
        if (floor, constant) == (0, 1):
            return [row["n_groups"] for row in self.fitted]
        chosen = []
        for row in self.fitted:
            path = {name: np.array(values, dtype=float) for name, values in row["path"].items()}
            score = constant * path["mbic"] + (1 - constant) * np.log(path["loss"])
            score[(path["lambda"] < floor) | np.isnan(score)] = np.inf
            chosen.append(int(path["n_groups"][score.argmin()]))
        return chosen

    def correct(self, floor: float = 0.0, constant: float = 1.0) -> Statistic:
        """P(K̂ = K)."""
        hits = [found == len(self.truth) for found in self.n_groups(floor, constant)]
        return statistic("mean", hits + [False] * (len(self.rows) - len(hits)) if len(self.truth) else [])

    def rho(self, *, any_size: bool = False) -> NDArray:
        """ρ̂ ``(runs, K, q)`` in the truth's order, from the runs with K̂ = K unless ``any_size``."""
        rows = [row for row in self.fitted if any_size or row["n_groups"] == len(self.truth)]
        return np.array([match(np.array(row["rho"]), self.truth) for row in rows]).reshape(
            -1, *self.truth.shape
        )

    def rho_rmse(self, *, any_size: bool = False) -> NDArray:
        """‖ρ̂ − ρ‖/√(Kq) of each run."""
        if not len(self.truth):
            return np.empty(0)
        return np.sqrt(np.square(self.rho(any_size=any_size) - self.truth).mean((1, 2)))

    def beta_rmse(self) -> NDArray:
        """‖β̂ − β‖/√p of each run."""
        beta = np.array(getattr(self.cell.design, "beta", ()))
        return np.array([np.sqrt(np.square(row["beta"] - beta).mean()) for row in self.fitted if len(beta)])


def overview(outcomes: Sequence[Outcome]) -> str:
    """The table that ends a run."""
    rows = (
        {
            **outcome.cell.labels,
            "runs": outcome.runs,
            "mean K": statistic("mean", outcome.n_groups()).text(2),
            "P(right K)": outcome.correct().text(2),
            "RMSE rho, right K": statistic("mean", outcome.rho_rmse()).text(3),
            "RMSE beta": statistic("mean", outcome.beta_rmse()).text(3),
        }
        for outcome in outcomes
    )
    return markdown(rows, aligned=True)
