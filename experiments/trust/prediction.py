"""Held-out prediction against lifelines' best AFT model."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from lifelines import LogLogisticAFTFitter, LogNormalAFTFitter, WeibullAFTFitter, datasets
from lifelines.utils import concordance_index
from numpy.typing import NDArray

from risa_torch import RISAModel
from risa_torch.fusion.censoring import censoring_weights

PEERS = (WeibullAFTFitter, LogNormalAFTFitter, LogLogisticAFTFitter)
Split = tuple[pd.DataFrame, pd.DataFrame]


def simulated(seed: list[int], n: int = 2000) -> Iterator[Split]:
    """A treatment helps one group and harms the other; a marker shifts the odds between the two."""
    rng = np.random.default_rng(seed)
    treated, age, marker, noise = rng.random(n) < 0.5, *rng.normal(size=(3, n))
    helped = rng.logistic(size=n) < 2.5 * marker
    failure = 1 + treated * np.where(helped, 1.5, -1.5) - 0.5 * age - 0.5 * rng.gumbel(size=n)
    limit = rng.normal(1.5, 1.5, size=n)
    frame = pd.DataFrame({"z": treated * 1.0, "age": age, "marker": marker, "noise": noise})
    frame = frame.assign(time=np.exp(np.minimum(failure, limit)), event=failure <= limit)
    yield frame[: n // 2], frame[n // 2 :]


def real(name: str, seed: list[int]) -> Iterator[Split]:
    """Five folds of the complete rows, with z the treatment (sex in lung)."""
    z, time, event = {
        "gbsg2": ("horTh_yes", "time", "cens"),
        "rossi": ("fin", "week", "arrest"),
        "lung": ("sex", "time", "status"),
    }[name]
    frame = getattr(datasets, f"load_{name}")().drop(columns="inst", errors="ignore").dropna()
    frame = pd.get_dummies(frame, drop_first=True, dtype=float).rename(
        columns={z: "z", time: "time", event: "event"}
    )
    frame["z"] -= frame["z"].min()
    fold = np.random.default_rng(seed).permutation(len(frame)) % 5
    for k in range(5):
        yield frame[fold != k], frame[fold == k]


def brier_score(survival: NDArray, times: NDArray, test: pd.DataFrame) -> float:
    """Graf's censoring-weighted Brier score of ``survival`` ``(n, T)``, averaged over ``times``."""
    time, event = torch.tensor(test["time"].to_numpy(float)), torch.tensor(test["event"].to_numpy(bool))
    # Whoever outlasts t has a known outcome at t, so is weighted like an event just after it.
    horizon = torch.tensor(times)[:, None]
    alive = time > horizon
    weights = censoring_weights(event | alive, torch.minimum(time, horizon * (1 + 1e-12)))
    return float((weights * (alive.double() - torch.tensor(survival).T).square()).mean())


def compare(splits: Iterator[Split]) -> pd.DataFrame:
    """Each model's mean concordance and Brier score. All see the same columns; ours also as ``w``."""
    rows = []
    for train, test in splits:
        times = np.quantile(train.loc[train["event"] == 1, "time"], np.linspace(0.1, 0.9, 9))
        x, new_x = (part.drop(columns=["z", "time", "event"]) for part in (train, test))
        with warnings.catch_warnings(action="ignore"):
            model = RISAModel().fit(train["z"], x, train["event"], train["time"], w=x)
            peers = {peer.__name__: peer().fit(train, "time", "event") for peer in PEERS}
        curves = model.predict_survival(test["z"], new_x, times, w=new_x)
        predictions = {"ours": (model(test["z"], new_x, w=new_x).numpy(), curves.numpy())}
        for name, peer in peers.items():
            predictions[name] = (
                peer.predict_median(test),
                peer.predict_survival_function(test, times=times).to_numpy().T,
            )
        for name, (median, survival) in predictions.items():
            rows.append(
                (
                    name,
                    concordance_index(test["time"], median, test["event"]),
                    brier_score(survival, times, test),
                )
            )
    return pd.DataFrame(rows, columns=["model", "concordance", "brier"]).groupby("model").mean()


def measure_prediction(name: str, seed: int, replication: int) -> pd.DataFrame:
    return compare(simulated([seed, replication]) if name == "simulated" else real(name, [seed, replication]))
