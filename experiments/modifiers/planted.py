"""Modifiers planted in public data. Every covariate is in x, and is offered as w."""

import warnings

import numpy as np
from sklearn.metrics import roc_auc_score

from experiments.real.measure import generator
from experiments.real.planting import plant
from experiments.real.sources import load
from risa_torch import RISAModel

MARKED = ("cut", "both", "smooth")
NOISE = 5  # columns of it that join the real covariates
USELESS = 50  # further columns, for the cost of a long list


def planted(name: str, design: str, seed: int, run: int, useless: int = 0) -> dict[str, float]:
    """One trial under the default settings. ``useless`` adds columns to the same trial."""
    rng = generator(name, design, seed, run)
    trial = plant(load(name), design, rng, turn=run, noise=NOISE)
    x = np.column_stack([trial.x, rng.normal(size=(len(trial.time), useless))])
    with warnings.catch_warnings(action="ignore"):
        model = RISAModel().fit(trial.coin, x, trial.event, trial.time, w=x)
    test = model.test_modifiers()
    found = {"rejects": float(test.rejects), "groups": float(model.n_groups_ > 1)}
    if design in MARKED:
        markers = {f"w{trial.x.columns.get_loc(marker)}" for marker in trial.markers}
        found["leads"] = float(test.modifiers[0].covariate in markers)
        found["auc"] = roc_auc_score(trial.responds, model.predict_effect(1, 0, x, w=x))
    return found
