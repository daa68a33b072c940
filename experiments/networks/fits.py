"""``RISAModel(network=...)`` on the simulated designs, and on real gene expressions."""

import time
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from experiments.networks.designs import Study, confounded, curved, wide
from risa_torch import RISAModel
from risa_torch.inference.leverage import Z95


def small_module() -> nn.Module:
    """As a user might write one for five covariates."""
    return nn.Sequential(nn.Linear(5, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))


NETWORKS: dict[str, Any] = {"none": None, "linear": "linear", "mlp": "mlp", "own module": small_module}


class Cell(NamedTuple):
    draw: Callable[[np.random.Generator], Study]
    runs: dict[str, int]  # for each network


CELLS = {
    "curved, two groups, n = 2,000": Cell(partial(curved, n=2000), {"none": 40, "mlp": 40, "own module": 20}),
    "curved, one effect, n = 500": Cell(partial(curved, n=500, membership="all"), {"none": 60, "mlp": 60}),
    "confounded, n = 1,000": Cell(partial(confounded, n=1000), {"none": 100, "mlp": 100}),
    "wide, n = 400": Cell(partial(wide, n=400), {"linear": 40}),
    "wide, n = 1,500": Cell(partial(wide, n=1500), {"linear": 40}),
}


def measure(name: str, network: str, seed: int, run: int) -> dict[str, float]:
    """Each true effect is compared with the nearest fitted one, whatever K is."""
    study = CELLS[name].draw(np.random.default_rng([seed, zlib.crc32(name.encode()), run]))
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        model = RISAModel(network=NETWORKS[network]).fit(*study.inputs)
    seconds, errors = time.process_time() - start, model.rho_.numpy() - np.array(study.effects)
    nearest = np.abs(errors).argmin(0)
    error, se = errors[nearest, np.arange(len(nearest))], model.rho_se_[nearest, 0].numpy()
    return {
        "right_k": model.n_groups_ == len(study.effects),
        "bias": error.mean(),
        "squared_error": np.square(error).mean(),
        "covered": (np.abs(error) <= Z95 * se).mean(),
        "seconds": seconds,
    }


def genes(network: str) -> dict[str, str]:
    """The effect of a positive oestrogen receptor on the time to metastasis, adjusted for 76 genes."""
    from sksurv.datasets import load_breast_cancer

    columns, outcome = load_breast_cancer()
    x = columns.filter(regex="^X")
    with warnings.catch_warnings(action="ignore"):
        model = RISAModel(network=network).fit(
            columns["er"] == "positive", x, outcome["e.tdm"], outcome["t.tdm"]
        )
    effect, slope = model.summary.loc[("group 0", "z0")], model.summary.loc[("common", "network output")]
    return {
        "Network": network,
        "Groups": str(model.n_groups_),
        "Log time ratio (SE)": f"{effect['coef']:.2f} ({effect['se(coef)']:.2f})",
        "Slope of the network's output (SE)": f"{slope['coef']:.2f} ({slope['se(coef)']:.2f})",
    }
