"""One replication: fit, and compare with the truth."""

import math
import warnings
import zlib

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from scipy import stats

from experiments.trust.cells import Cell
from risa_torch import RISAModel, RISAWarning
from risa_torch.datasets import Design, Sample

_LAWS = {
    "normal": stats.norm,
    "heteroscedastic": stats.norm,
    "t3": stats.t(3),
    "extreme_value": stats.gumbel_l,
    "logistic": stats.logistic,
}


def ideal_labels(design: Design, sample: Sample) -> NDArray:
    """The most probable group under the true parameters. Outliers and rounding are not allowed for."""
    z, x, event, time = (value.numpy() for value in sample.inputs)
    scale = design.scale * (stats.norm.cdf(x[:, :1]) if design.errors == "heteroscedastic" else 1)
    r = (
        (np.log(time) - design.intercept - x @ sample.beta.numpy())[:, None] - z @ sample.rho.numpy().T
    ) / scale
    law = _LAWS[design.errors]
    with np.errstate(over="ignore"):
        log_likelihood = np.where(event[:, None], law.logpdf(r), law.logsf(r))
    return (log_likelihood + np.log(design.proportions or 1)).argmax(1)


def covered(model: RISAModel, params: list[str], truth: torch.Tensor) -> float:
    """The share of the true slopes that lie within the limits in these blocks of the summary."""
    summary, values = model.summary.drop(("common", "Intercept"), errors="ignore"), truth.flatten().numpy()
    rows = pd.concat([summary.xs(param) for param in params])
    return float(np.mean((rows["coef lower 95%"] <= values) & (values <= rows["coef upper 95%"])))


def measure(cell: Cell, seed: int, replication: int) -> dict[str, float]:
    """Fits with a wrong K count too: each true group is compared with the nearest fitted one."""
    sample = cell.design.sample([seed, zlib.crc32(cell.name.encode()), replication])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RISAWarning)
        model = RISAModel().fit(*sample.inputs)
    distance = torch.cdist(sample.rho, model.rho_)
    nearest = distance.argmin(1)
    error = model.rho_[nearest] - sample.rho
    right = (distance.argmin(0)[model.labels_] == sample.labels).numpy()
    ideal, event = ideal_labels(cell.design, sample) == sample.labels.numpy(), sample.event.numpy()
    return {
        "right_k": model.n_groups_ == len(sample.rho),
        "too_many": model.n_groups_ > len(sample.rho),
        "rmse": float(error.square().mean().sqrt()),
        "rho_covered": covered(model, [f"group {k}" for k in nearest.tolist()], sample.rho),
        "beta_covered": covered(model, ["common"], sample.beta),
        "events": right[event].mean(),
        "events_ideal": ideal[event].mean(),
        "censored": right[~event].mean(),
        "censored_ideal": ideal[~event].mean(),
        "rejected": model.test_homogeneity(n_bootstrap=99).p_value <= 0.05 if cell.test else math.nan,
    }
