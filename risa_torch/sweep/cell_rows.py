"""A cell's stored rows, and their statistics, each with its Monte Carlo error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from risa_torch.sweep import provenance, store
from risa_torch.sweep.cells import Cell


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
    measure: Any = np.median if name == "median" else partial(np.std, ddof=1)
    rng = np.random.default_rng(0)
    resampled = [measure(rng.choice(values, (50, len(values))), axis=1) for _ in range(20)]
    return Statistic(measure(values), np.std(resampled, ddof=1))


def matching_groups(estimate: NDArray, truth: NDArray) -> NDArray:
    """For each true group, its row of the estimate ``(K̂, q)``: one to one if K̂ ≥ K, else the nearest."""
    cost = np.square(truth[:, None] - estimate).sum(2)
    return linear_sum_assignment(cost)[1] if len(estimate) >= len(truth) else cost.argmin(1)


def match(estimate: NDArray, truth: NDArray) -> NDArray:
    """The estimated effects ``(K, q)`` of the true groups."""
    return estimate[matching_groups(estimate, truth)]


def _origin(row: store.Row | None) -> object:
    return row and (row["estimator"], row["data"])


@dataclass(frozen=True)
class CellRows:
    """A cell and its stored rows. A failed replication counts as a wrong K̂ and has no estimates."""

    cell: Cell
    rows: list[store.Row]
    set_aside: int = 0  # stored rows that another estimator or other data made

    @classmethod
    def read(cls, cell: Cell, results: str | Path, replications: int) -> "CellRows":
        """The rows of one estimator: today's, or if it has none, the one that has most."""
        stored = provenance.stored_rows(cell, results, replications)
        made = provenance.by_estimator(cell, stored)
        rows = made.get(provenance.estimator(cell)) or max(made.values(), key=len, default={})
        others = len(stored) - sum(_origin(row) == _origin(rows.get(row["replication"])) for row in stored)
        return cls(cell, [rows[number] for number in sorted(rows)], others)

    @property
    def fitted(self) -> list[store.Row]:
        return [row for row in self.rows if not row["error"]]

    @cached_property
    def known(self) -> dict[str, Any]:
        """The part of the truth that is the same in every replication, as in ``Dataset.truth``."""
        if truths := [row["truth"] for row in self.rows if row.get("truth")]:
            return {key: one for key, one in truths[0].items() if all(t.get(key) == one for t in truths)}
        # There are no rows, or they are of version 1.
        rho, beta = (getattr(self.cell.design, name, ()) for name in ("rho", "beta"))
        return {"n_groups": len(rho), "rho": rho, "beta": beta} if len(rho) else {}

    @property
    def truth(self) -> NDArray:
        """The true ρ ``(K, q)``; empty if it is not known."""
        return np.array(self.known.get("rho", ()))

    @property
    def counts(self) -> dict[str, int]:
        """Of the replications, and of those that failed or stopped at the iteration limit."""
        runs, unconverged = len(self.rows), sum(not row["converged"] for row in self.fitted)
        return {"runs": runs, "failed": runs - len(self.fitted), "unconverged": unconverged}

    @property
    def runs(self) -> str:
        (_, runs), *others = self.counts.items()
        return ", ".join([str(runs), *(f"{count} {name}" for name, count in others if count)])

    def n_groups(self) -> list[int]:
        """K̂ of each fitted row."""
        return [row["n_groups"] for row in self.fitted]

    def correct(self) -> Statistic:
        """P(K̂ = K)."""
        count = self.known.get("n_groups", len(self.truth))
        return statistic("mean", [row.get("n_groups") == count for row in self.rows] if count else [])

    def rho(self, *, any_size: bool = False) -> NDArray:
        """ρ̂ ``(runs, K, q)`` in the truth's order, from the runs with K̂ = K unless ``any_size``."""
        truth = self.truth
        rows = [row for row in self.fitted if any_size or row["n_groups"] == len(truth)]
        return np.array([match(np.array(row["rho"]), truth) for row in rows]).reshape(-1, *truth.shape)

    def rho_rmse(self, *, any_size: bool = False) -> NDArray:
        """‖ρ̂ − ρ‖/√(Kq) of each run."""
        if not len(self.truth):
            return np.empty(0)
        return np.sqrt(np.square(self.rho(any_size=any_size) - self.truth).mean((1, 2)))

    @property
    def true_beta(self) -> NDArray:
        """Empty if it is not known, or if the coefficients are those of a network's outputs."""
        return np.array(() if getattr(self.cell.method, "network", None) else self.known.get("beta", ()))

    def beta_rmse(self) -> NDArray:
        """‖β̂ − β‖/√p of each run."""
        if not len(beta := self.true_beta):
            return np.empty(0)
        rows = [row for row in self.fitted if len(row["beta"]) == len(beta)]
        return np.array([np.sqrt(np.square(row["beta"] - beta).mean()) for row in rows])
