"""A known truth in real data: a coin flip is the treatment, and some of the treated live longer."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from experiments.real.sources import Table, load
from risa_torch.sweep.designs.planting import (
    drawn_censoring_times,
    lengthened,
    time_factor,
    usual_change_point,
)

MOST_ROWS = 3000  # of a data set in which an effect is planted
FACTORS = {"placebo": 1.0, "constant": math.sqrt(3), "hidden": 20.0, "cut": 3.0, "both": 3.0, "smooth": 3.0}


@dataclass(frozen=True)
class Trial:
    coin: NDArray
    x: pd.DataFrame  # every real column, then any noise
    event: NDArray
    time: NDArray
    responds: NDArray  # who would gain from the treatment
    markers: list[str]  # the columns that mark them


def plant(
    table: Table,
    design: str,
    rng: np.random.Generator,
    *,
    turn: int = 0,
    noise: int = 0,
    most: int = MOST_ROWS,
) -> Trial:
    """One trial of at most ``most`` rows. The continuous covariates take their ``turn`` as the markers."""
    table = table.rows(rng.permutation(len(table.time))[:most])
    n, continuous = len(table.time), [name for name, column in table.x.items() if column.nunique() > 10]
    x = table.x.assign(**{f"noise{j}": rng.normal(size=n) for j in range(noise)})
    markers = [
        continuous[(turn + j) % len(continuous)]
        for j in range({"cut": 1, "both": 2, "smooth": 2}.get(design, 0))
    ]
    if len(set(markers)) < len(markers):  # there is only one
        markers[1] = "noise0"
    u, v = (
        ((x[name].rank().to_numpy() - 0.5) / n for name in (markers * 2)[:2])
        if markers
        else (np.zeros(n),) * 2
    )
    chance = {
        "hidden": 0.4,
        "cut": u > 0.6,
        "both": (u > 0.4) & (v < 0.6),
        "smooth": 1 / (1 + np.exp(-8 * (u - v))),
    }
    coin, responds = rng.random(n) < 0.5, rng.random(n) < chance.get(design, 1.0)
    event, time = lengthened(
        table.event, table.time, np.where(coin & responds, _factor(table, design), 1.0), rng
    )
    return Trial(coin.astype(float), x, event, time, responds, markers)


def _factor(table: Table, design: str) -> NDArray | float:
    """A delayed effect triples the time after 30% of the events have happened; a waning one, that before."""
    if design in FACTORS:
        return FACTORS[design]
    return time_factor(design, 3, usual_change_point(table.event, table.time), table.time)


@functools.cache
def _cox_model(name: str) -> tuple[NDArray, pd.Series]:
    """Each subject's relative hazard, and the baseline cumulative hazard by time."""
    from lifelines import CoxPHFitter

    table = load(name)
    frame = pd.DataFrame(table.x.to_numpy()).add_prefix("x").assign(time=table.time, event=table.event)
    model = CoxPHFitter().fit(frame, "time", "event")
    baseline = model.baseline_cumulative_hazard_.iloc[:, 0].drop_duplicates()
    return model.predict_partial_hazard(frame).to_numpy(), baseline[baseline > 0]


def with_hazard_ratio(name: str, ratio: float, rng: np.random.Generator, share: float = 1.0) -> Trial:
    """New times from a data set's Cox model. In a ``share`` of all, the coin multiplies the hazard."""
    (relative, baseline), rows = _cox_model(name), rng.permutation(len(load(name).time))[:MOST_ROWS]
    table, coin = load(name).rows(rows), rng.random(len(rows)) < 0.5
    due = rng.exponential(size=len(rows)) / relative[rows]
    responds = rng.random(len(rows)) < share if share < 1 else np.ones_like(coin)
    due /= ratio ** (coin & responds)
    time = np.interp(due, [0, *baseline], [0, *baseline.index], right=np.inf)
    limit = drawn_censoring_times(table.event, table.time, rng)
    event = time <= limit
    x = table.x.loc[:, table.x[event].nunique() > 1]  # a rare level may have drawn no event
    return Trial(coin.astype(float), x, event, np.minimum(time, limit), responds, [])
