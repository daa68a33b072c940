"""What passes between a design, a method and the stored results."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import torch
from torch import Tensor

from risa_torch.datasets import Sample
from risa_torch.errors import InputError
from risa_torch.inputs.data import as_tensor

ARRAYS = ("z", "x", "event", "time", "w", "entry", "lower", "case_weights", "cluster", "labels")
_TRUTHS = {"n_groups": 0, "rho": 2, "beta": 1, "survival": 0, "rmst": 0}  # and the dimensions of each


@dataclass(frozen=True)
class Dataset:
    """One replication's data. The arrays and ``names`` are as in ``RISAModel.fit``, and become tensors.

    Attributes:
        labels: each subject's true group, for the oracles.
        horizon: the time at which to estimate the average effect; None for no such estimate.
        effect_of, randomised: as in ``RISAModel.average_effect``.
        seed: added to the model's own.
        truth: whatever is known among ``"n_groups"``, ``"rho"`` (K lists of q effects), ``"beta"``, and the
            average effects on ``"survival"`` and ``"rmst"``.
    """

    z: Any
    x: Any
    event: Any
    time: Any
    _: KW_ONLY
    w: Any = None
    entry: Any = None
    lower: Any = None
    case_weights: Any = None
    cluster: Any = None
    names: dict[str, list[str]] | None = None
    labels: Any = None
    horizon: float | None = None
    effect_of: str | None = None
    randomised: bool = False
    seed: int = 0
    truth: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if unknown := sorted(set(self.truth) - set(_TRUTHS)):
            raise InputError(f"truth has the keys {unknown}: choose among {', '.join(_TRUTHS)}.")
        for name, value in self.truth.items():
            if as_tensor(f"truth[{name!r}]", value).ndim != _TRUTHS[name]:
                form = ("one number", "a list of numbers", "a list for each group, as in [[0.5]]")[
                    _TRUTHS[name]
                ]
                raise InputError(f"truth[{name!r}] is {value!r}: pass {form}.")
        given = {name: value for name in ARRAYS if (value := getattr(self, name)) is not None}
        arrays = {name: as_tensor(name, value) for name, value in given.items()}
        n = len(arrays["time"])
        arrays = {"x": torch.empty(n, 0), "labels": torch.zeros(n)} | arrays
        for name, values in arrays.items():
            if name in ("z", "x", "w") and values.ndim == 1:
                values = values[:, None]
            is_flag = name == "event" and bool(((values == 0) | (values == 1)).all())
            kind = torch.int64 if name == "labels" else torch.bool if is_flag else torch.float64
            object.__setattr__(self, name, values.to(kind))

    @classmethod
    def of(cls, sample: "Sample | Dataset") -> "Dataset":
        if isinstance(sample, Dataset):
            return sample
        if not hasattr(sample, "inputs"):
            raise InputError(
                f"The design's sample() gave a {type(sample).__name__}: return a risa_torch.sweep.Dataset."
            )
        truth = {"n_groups": len(sample.rho), "rho": sample.rho, "beta": sample.beta}
        return cls(*sample.inputs, labels=sample.labels, truth=truth if len(sample.rho) else {})


@dataclass(frozen=True)
class Batch:
    """Replications of one design, stacked on the sweep's device."""

    z: Tensor  # (b, n, q)
    x: Tensor  # (b, n, p)
    event: Tensor  # (b, n)
    time: Tensor  # (b, n)
    labels: Tensor  # (b, n): the true groups, or 0 where they are unknown
    real: bool  # for German credit, whose standard errors and residuals are kept in place of a truth
    datasets: Sequence[Dataset] = ()  # each replication in full, on the CPU

    @classmethod
    def stack(cls, samples: Sequence[Sample | Dataset], device: torch.device) -> "Batch":
        datasets = [Dataset.of(sample) for sample in samples]
        z, x, event, time, labels = (
            torch.stack([getattr(dataset, name) for dataset in datasets]).to(device)
            for name in ("z", "x", "event", "time", "labels")
        )
        real = not (isinstance(samples[0], Dataset) or datasets[0].truth)
        return cls(z, x, event, time, labels, real, datasets)


@dataclass(frozen=True)
class Estimate:
    """One replication's result. A field that is None is left out of the summary."""

    rho: Tensor  # (K, q)
    beta: Tensor  # (p,), without the intercept
    converged: bool = True
    path: dict[str, Tensor] | None = None  # lambda, n_groups, loss and mbic, each (L,)
    rho_se: Tensor | None = None
    beta_se: Tensor | None = None
    residuals: Tensor | None = None  # (n,): observed log time minus fitted
    findings: dict[str, bool] | None = None  # whether each kind of finding was made
    warnings: list[str] | None = None  # the codes of the fit's warnings
    p_values: dict[str, float] | None = None  # by the name of the test
    modifiers: list[str] | None = None  # the columns of w that the test of modifiers names
    average: dict[str, Any] | None = None  # effect_of, horizon, warnings, and the estimates by scale
    untested: list[str] | None = None  # why these data could not support some test
