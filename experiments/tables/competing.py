"""Predicted cumulative incidence, against a simulated truth and against Aalen–Johansen on real loans."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from risa_torch import RISAFitter, RISAModel
from risa_torch.report.curves import aalen_johansen

N, HORIZON = 2000, 3.0
TIMES = (1.0, HORIZON)
PROFILES = np.array([[0.0, -1], [0, 1], [1, -1], [1, 1]]).T  # values of the treatment a and the covariate b
MONTHS = (12, 24, 36, 48, 60)

Law = Callable[[NDArray, NDArray], Any]  # a frozen distribution of time, from a and b


@dataclass(frozen=True)
class Design:
    """The event's time has a law for each of its equal groups. The treatment is likelier at high b."""

    groups: tuple[Law, ...]
    competing: Law
    latest_entry: float = 0.0

    def incidence(self, a: NDArray, b: NDArray, time: float) -> NDArray:
        grid = time * np.linspace(0, 1, 401)[:, None] ** 2
        failed = np.mean([law(a, b).cdf(grid) for law in self.groups], axis=0)
        return (np.diff(failed, axis=0) * self.competing(a, b).sf((grid[1:] + grid[:-1]) / 2)).sum(0)


DESIGNS = {
    "Exponential times": Design(
        (lambda a, b: stats.expon(scale=5 * np.exp(0.7 * a - 0.5 * b)),),
        lambda a, b: stats.expon(scale=3 * np.exp(0.3 * b - 0.6 * a)),
    ),
    "Log-normal and Weibull times, delayed entry": Design(
        (lambda a, b: stats.lognorm(0.9, scale=3 * np.exp(0.4 * a - 0.4 * b)),),
        lambda a, b: stats.weibull_min(2, scale=4 * np.exp(0.2 * b)),
        latest_entry=1.0,
    ),
    "Two hidden groups": Design(
        (
            lambda a, b: stats.lognorm(0.4, scale=2 * np.exp(-0.5 * a - 0.3 * b)),
            lambda a, b: stats.lognorm(0.4, scale=2 * np.exp(a - 0.3 * b)),
        ),
        lambda a, b: stats.weibull_min(1.3, scale=5 * np.exp(0.2 * b - 0.4 * a)),
    ),
}


def run(name: str, seed: list[int]) -> dict[str, Any]:
    """The errors of one default fit."""
    design, rng = DESIGNS[name], np.random.default_rng(seed)
    b = rng.normal(size=N)
    a = (rng.random(N) < 1 / (1 + np.exp(-b))).astype(float)
    own = np.choose(
        rng.integers(len(design.groups), size=N), [law(a, b).rvs(random_state=rng) for law in design.groups]
    )
    ends = np.stack([own, design.competing(a, b).rvs(random_state=rng), rng.uniform(1, 8, N)])
    entry = design.latest_entry * rng.uniform(-1, 1, N).clip(min=0)
    seen = ends.min(0) > entry
    a, b, entry, time, kind = (part[seen] for part in (a, b, entry, ends.min(0), ends.argmin(0)))
    truth = (
        design.incidence(np.ones_like(b), b, HORIZON) - design.incidence(np.zeros_like(b), b, HORIZON)
    ).mean()
    with warnings.catch_warnings(action="ignore"):
        model = RISAModel().fit(a, b, kind == 0, time, entry=entry, competing=kind == 1)
        effect = model.average_effect(HORIZON).table.loc["incidence", "all"]
    expected = np.stack([design.incidence(PROFILES[0], PROFILES[1], time) for time in TIMES], 1)
    return {
        "errors": (model.predict_incidence(PROFILES[0], PROFILES[1], TIMES).numpy() - expected).ravel(),
        "ignoring": (1 - model.predict_survival(PROFILES[0], PROFILES[1], TIMES).numpy() - expected).max(),
        "covers": effect["lower"] <= truth <= effect["upper"],
    }


def loans_by_band(file: Path) -> list[dict[str, str]]:
    """Each cell has the mean prediction, then the Aalen–Johansen estimate."""
    loans = pd.read_csv(file)
    outcome: dict[str, Any] = {"event_value": "default", "competing_value": "repaid", "entry_col": "entry"}
    with warnings.catch_warnings(action="ignore"):
        fitter = RISAFitter().fit(loans, "month", "outcome", varying="band", common="log(amount)", **outcome)
    table = []
    for band, rows in loans.groupby("band").indices.items():
        fitted = fitter.predict_incidence(loans.iloc[rows], MONTHS).mean(axis=1).to_numpy()
        observed = (
            aalen_johansen(fitter._outcome.rows(rows), np.ones(len(rows))).asof(list(MONTHS)).to_numpy()
        )
        cells = {f"Month {m}": f"{f:.3f}, {o:.3f}" for m, f, o in zip(MONTHS, fitted, observed, strict=True)}
        table.append({"Band": str(band), **cells, "Largest gap": f"{np.abs(fitted - observed).max():.3f}"})
    return table
