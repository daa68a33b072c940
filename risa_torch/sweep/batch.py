"""What passes between a design, a method and the stored results."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import torch
from torch import Tensor

from risa_torch.data.study import label_numbers
from risa_torch.data.survival import as_tensor
from risa_torch.datasets import Sample
from risa_torch.errors import InputError

ARRAYS = (
    "z",
    "x",
    "event",
    "time",
    "w",
    "entry",
    "lower",
    "case_weights",
    "cluster",
    "labels",
    "competing",
    "strata",
)
_TRUTHS = {
    "n_groups": 0,
    "rho": 2,
    "beta": 1,
    "proportions": 1,
    "survival": 0,
    "rmst": 0,
}  # and the dimensions of each


@dataclass(frozen=True)
class Dataset:
    """One replication's data, which the ``sample(seed)`` of your own design returns.

    Attributes:
        z, x, event, time: As in ``RISAModel.fit``. They become tensors. The other fields are keywords.
        w, entry, lower, case_weights, cluster, competing, strata, names: As in ``RISAModel.fit``.
        labels: Each subject's true group, for the oracle methods.
        horizon: The time at which to estimate the average effect; None for no such estimate.
        effect_of, randomised: As in ``RISAModel.average_effect``.
        seed: It is added to the model's own.
        truth: Whatever is known among ``"n_groups"``, ``"rho"`` (K lists of q effects), ``"beta"``, the
            groups' ``"proportions"``, and the average effects ``"survival"`` and ``"rmst"``. It is used only
            if it is the same in every replication.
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
    competing: Any = None
    strata: Any = None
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
        if self.strata is not None:
            given["strata"] = label_numbers("strata", self.strata)[0]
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
    """What your own method is given: b replications of one design.

    Attributes:
        z, x, event, time: The data, stacked on the sweep's device with b as the first dimension.
        labels: ``(b, n)``: the true groups, or 0 where they are unknown.
        real: True for German credit, whose residuals are kept in place of a truth.
        datasets: Each replication's ``Dataset`` in full, on the CPU.
    """

    z: Tensor
    x: Tensor
    event: Tensor
    time: Tensor
    labels: Tensor
    real: bool
    datasets: Sequence[Dataset]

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
    """What your own method returns for each replication. A field that is None is left out of the summary.

    Attributes:
        rho: ``(K, q)``: the groups' effects.
        beta: ``(p,)``: the common effects, without the intercept.
        converged: Whether the fit converged.
        path: A fusion path: ``lambda``, ``n_groups``, ``loss`` and ``mbic``, each ``(L,)``.
        rho_se, beta_se: The standard errors.
        residuals: ``(n,)``: observed minus fitted log time.
        findings: By name, whether each kind of finding was made.
        warnings: The codes of the fit's warnings.
        p_values: By the name of the test.
        modifiers: The columns of ``w`` that the test of modifiers singles out.
        average: The average effect's ``effect_of``, ``horizon`` and ``warnings``, and its estimates by scale.
        untested: Why these data could not support some test.
        proportions, proportions_se: ``(K,)``: the groups' proportions, and their standard errors.
    """

    rho: Tensor
    beta: Tensor
    converged: bool = True
    path: dict[str, Tensor] | None = None
    rho_se: Tensor | None = None
    beta_se: Tensor | None = None
    residuals: Tensor | None = None
    findings: dict[str, bool] | None = None
    warnings: list[str] | None = None
    p_values: dict[str, float] | None = None
    modifiers: list[str] | None = None
    average: dict[str, Any] | None = None
    untested: list[str] | None = None
    proportions: Tensor | None = None
    proportions_se: Tensor | None = None
