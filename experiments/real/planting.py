"""A known truth in real data: a coin flip is the treatment, and some of the treated live longer."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from experiments.real.sources import Table
from risa_torch.inference.redraw import censoring_times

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


def lengthened(table: Table, factor: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """The events and times after each event's time is multiplied by its ``factor``.

    A censored subject stays as it was. An event is seen only if it comes before a censoring time
    drawn from the censoring curve beyond its old time. Whole numbers stay whole.
    """
    whole, n = bool((table.time == table.time.round()).all()), len(table.time)
    draws = censoring_times(
        torch.tensor(table.event), torch.tensor(table.time), torch.tensor(rng.random((1, n)))
    )
    limit = np.minimum(draws[0].numpy(), table.time.max())
    later = (table.time + rng.uniform(-0.5, 0.5, n)) * factor if whole else table.time * factor
    later = np.maximum(later.round(), 1) if whole else later
    moved = table.event & (factor != 1)
    return np.where(moved, later <= limit, table.event), np.where(moved, np.minimum(later, limit), table.time)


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
    event, time = lengthened(table, np.where(coin & responds, FACTORS[design], 1.0), rng)
    return Trial(coin.astype(float), x, event, time, responds, markers)
