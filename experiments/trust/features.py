"""Simulated studies with what real ones have: odd shapes, late entry, visits, weights and clusters."""

import warnings
import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from experiments.trust.measure import covered
from risa_torch import RISAModel, RISAWarning

BETA = (0.5, -0.5)


@dataclass(frozen=True)
class Study:
    """log T = 3 + zρ_k + xᵀβ + σ_k ε with normal ε, equal groups, and log-normal censoring."""

    rho: tuple[float, ...] = (-1.0, 1.0)
    sigma: tuple[float, ...] = (0.5,)
    n: int = 1500
    z: str = "normal"  # or "binary", or "ones"
    cured: float = 0.0
    visits: float = 0.0  # their spacing, ± 3%: an event is recorded at the next one
    intervals: bool = False  # whether the previous visit is given too
    entry: bool = False  # about a third fail before they would enter
    weights: bool = False  # the censored and those with a low x are sampled less often
    cluster: int = 1  # rows that share their z, their group and half of their error's variance

    def sample(self, rng: np.random.Generator) -> dict[str, Any]:
        """The arguments of ``RISAModel.fit``."""
        count = 6 * self.n
        cluster = np.arange(count) // self.cluster
        z, shared = rng.normal(size=(2, count))[:, cluster]
        z = {"normal": z, "binary": (z > 0) * 1.0, "ones": np.ones(count)}[self.z]
        group, x = rng.integers(len(self.rho), size=count)[cluster], rng.normal(size=(count, 2))
        error = (shared + rng.normal(size=count)) / np.sqrt(2)
        log_time = (
            3 + z * np.take(self.rho, group) + x @ BETA + np.take(self.sigma, group, mode="clip") * error
        )
        failure = np.where(rng.random(count) < self.cured, np.inf, np.exp(log_time))
        entry = np.exp(rng.normal(2.3, 1, count)) * self.entry
        limit = entry + np.minimum(np.exp(rng.normal(4.3, 1, count)), 400)
        data: dict[str, NDArray] = {
            "z": z,
            "x": x,
            "event": failure <= limit,
            "time": np.minimum(failure, limit),
        }
        if self.visits:
            steps = np.arange(1, 2 + 400 / self.visits) + rng.uniform(
                -0.03, 0.03, (count, 1 + int(np.ceil(400 / self.visits)))
            )
            seen = entry[:, None] + self.visits * steps
            last_clear = np.where(seen < data["time"][:, None], seen, entry[:, None]).max(1)
            found = np.where(seen >= failure[:, None], seen, np.inf).min(1)
            data["event"] = found <= limit
            data["time"] = np.where(data["event"], found, last_clear)
            data |= {"lower": last_clear} if self.intervals else {}
        chance = (
            np.where(data["event"], 0.9, 0.3) * np.where(x[:, 0] > 0, 1, 0.5)
            if self.weights
            else np.ones(count)
        )
        data |= {"entry": entry} if self.entry else {}
        data |= {"case_weights": 1 / chance} if self.weights else {}
        data |= {"cluster": cluster} if self.cluster > 1 else {}
        kept = np.flatnonzero((failure > entry) & (data["time"] > entry) & (rng.random(count) < chance))
        return {name: values[kept[: self.n]] for name, values in data.items()}


_ONE = Study(rho=(0.5,))
_DESIGNS: dict[str, dict[str, Any]] = {
    "delayed entry": {"entry": True},
    "intervals": {"visits": 8, "intervals": True},
    "case weights": {"weights": True},
    "clusters of three": {"cluster": 3},
    "all four": {"entry": True, "visits": 8, "intervals": True, "weights": True, "cluster": 3},
}
STUDIES = {
    ("shapes", "two groups with σ = 0.2 and 0.8"): Study(sigma=(0.2, 0.8), n=1000),
    ("shapes", "30% cured, subgroup intercepts"): replace(_ONE, z="ones", cured=0.3, n=600),
    ("shapes", "30% cured, two groups"): Study(cured=0.3, n=1000),
    ("shapes", "one group seen at visits, subgroup intercepts"): replace(_ONE, z="ones", visits=12, n=600),
    ("shapes", "one group seen at visits, binary z"): replace(_ONE, z="binary", visits=6, n=600),
    **{
        ("bound", f"{z} z, effects {gap:g} apart"): Study((0.3, 0.3 + gap), n=400, z=z)
        for z, gaps in (("binary", (0.5, 0.8, 1.1)), ("normal", (0.25, 0.45)), ("ones", (1.0,)))
        for gap in gaps
    },
    **{("designs", name): Study(**design) for name, design in _DESIGNS.items()},
    **{("designs, one group", name): replace(_ONE, **design) for name, design in _DESIGNS.items()},
}


def measure_study(key: tuple[str, str], seed: int, replication: int) -> dict[str, float]:
    """Every fit counts: each true group is compared with the nearest fitted one."""
    study = STUDIES[key]
    data = study.sample(np.random.default_rng([seed, zlib.crc32(" ".join(key).encode()), replication]))
    with warnings.catch_warnings(action="ignore", category=RISAWarning):
        model = RISAModel().fit(**data)
    rho = torch.tensor(study.rho, dtype=torch.float64) + 3 * (study.z == "ones")
    nearest = (rho[:, None] - model.rho_[:, 0]).abs().argmin(1)
    bound = model.effect_bound_ if key[0] == "bound" else None
    is_cure_covered = bool((model.cured_ - study.cured).abs() <= 1.96 * model.cured_se_)
    return {
        "right_k": model.n_groups_ == len(rho),
        "too_many": model.n_groups_ > len(rho),
        "rho_covered": covered(model, [f"group {k}" for k in nearest.tolist()], rho),
        "beta_covered": covered(model, ["common"], rho.new_tensor(BETA)),
        "cure_covered": is_cure_covered if study.cured else np.nan,
        "visits_warned": "visits" in model.diagnostics_.warnings,
        "one_group": model.n_groups_ == 1,
        "bound_covers": np.nan if bound is None else bool(bound.log() >= rho[-1] - rho[0]),
        "bound": np.nan if bound is None else float(bound.log()),
    }
