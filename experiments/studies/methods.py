"""The estimators of a study.

A method is a dataclass of settings. Called on a ``Batch``, it returns one ``Estimate`` a replication.
"""

import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from risa_torch import RISAModel
from risa_torch.baselines.bj_admm import bj_start, solve_bj_paths
from risa_torch.baselines.buckley_james import add_intercept, bj_data, bj_oracle, bj_standard_errors
from risa_torch.baselines.oracle import risa_oracle
from risa_torch.datasets import Sample
from risa_torch.errors import InputError, RISAWarning
from risa_torch.fusion.admm import MAX_ITER, TOL
from risa_torch.fusion.censoring import censoring_weights
from risa_torch.fusion.grouped import fit_groups, group_means, subject_effects
from risa_torch.fusion.losses import make_loss
from risa_torch.fusion.path import FusionPath, published_grid, solve_paths
from risa_torch.fusion.penalties import Penalty, make_penalty
from risa_torch.fusion.problem import FusionData
from risa_torch.fusion.start import published_start
from risa_torch.inference.sandwich import known_group_covariance
from risa_torch.inputs.checks import number_above, one_of, whole_number

_PATH_FIELDS = ("n_groups", "loss", "mbic", "converged", "beta", "alpha", "labels")


@dataclass(frozen=True)
class Batch:
    """Replications of one design, stacked."""

    z: Tensor  # (b, n, q)
    x: Tensor  # (b, n, p)
    event: Tensor  # (b, n)
    time: Tensor  # (b, n)
    labels: Tensor  # (b, n): the true groups, all 0 in real data
    real: bool  # real data have no truth to compare with, so standard errors and residuals are kept

    @classmethod
    def stack(cls, samples: Sequence[Sample], device: torch.device) -> "Batch":
        columns = zip(*((*sample.inputs, sample.labels) for sample in samples), strict=True)
        z, x, event, time, labels = (torch.stack(column).to(device) for column in columns)
        return cls(z, x, event, time, labels, real=len(samples[0].rho) == 0)


@dataclass(frozen=True)
class Estimate:
    """One replication's result."""

    rho: Tensor  # (K, q)
    beta: Tensor  # (p,), without the intercept
    converged: bool = True
    path: dict[str, Tensor] | None = None  # lambda, n_groups, loss and mbic, each (L,)
    rho_se: Tensor | None = None
    beta_se: Tensor | None = None
    residuals: Tensor | None = None  # (n,): observed log time minus fitted


def _stacked(paths: Sequence[FusionPath]) -> dict[str, Tensor]:
    return {name: torch.stack([getattr(path, name) for path in paths]) for name in _PATH_FIELDS}


def _slopes(beta: Tensor, batch: Batch) -> Tensor:
    return beta[len(beta) - batch.x.shape[2] :]


def _one_at_a_time(model: RISAModel, batch: Batch) -> list[Estimate]:
    estimates = []
    for inputs in zip(batch.z, batch.x, batch.event, batch.time, strict=True):
        with warnings.catch_warnings(action="ignore", category=RISAWarning):
            model.fit(*inputs)
        estimate = Estimate(model.rho_, model.beta_, bool(model.converged_))
        if model.selection == "mbic":
            path = {name: getattr(model.path_, name) for name in _PATH_FIELDS[:3]}
            estimate = replace(estimate, path={"lambda": model.path_.lambdas} | path)
        if batch.real:
            residuals = model.residuals_.gather(1, model.labels_[:, None])[:, 0]
            estimate = replace(estimate, rho_se=model.rho_se_, beta_se=model.beta_se_, residuals=residuals)
        estimates.append(estimate)
    return estimates


@dataclass(frozen=True)
class _Fusion:
    """What RISA-ADMM and BJ-ADMM share. ``lambdas=None`` is the grid of ``RISAModel.published()``."""

    lambdas: list[float] | None = None
    penalty: str = "scad"
    a: float = 3.0
    vartheta: float = 1.0
    tol: float = TOL
    max_iter: int = MAX_ITER

    def __post_init__(self) -> None:
        if self.lambdas is None:
            object.__setattr__(self, "lambdas", published_grid().tolist())
        if not self.lambdas:
            raise InputError("lambdas is empty: list at least one value.")
        self._parts()
        number_above("tol", self.tol, 0)
        whole_number("max_iter", self.max_iter, 1)

    def _parts(self) -> tuple[Tensor, Penalty]:
        grid = sorted(number_above("lambdas", value, 0) for value in self.lambdas or ())
        return torch.tensor(grid, dtype=torch.float64), make_penalty(self.penalty, self.a, self.vartheta)

    def _standard_errors(
        self, data: FusionData, event: Tensor, labels: Tensor, rho: Tensor, beta: Tensor
    ) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _choose(self, batch: Batch, data: FusionData, paths: dict[str, Tensor]) -> list[Estimate]:
        """Take each replication's least modified BIC. ``paths`` holds ``_PATH_FIELDS`` as ``(b, L, …)``."""
        estimates = []
        for k, best in enumerate(paths["mbic"].argmin(1).tolist()):
            at = {name: values[k, best][None] for name, values in paths.items()}
            rho = group_means(at["alpha"].mT, at["labels"], int(at["n_groups"]))
            path = {"lambda": self._parts()[0]} | {name: paths[name][k] for name in _PATH_FIELDS[:3]}
            estimate = Estimate(rho[0], _slopes(at["beta"][0], batch), bool(at["converged"]), path)
            if batch.real:
                own = data.take(torch.tensor([k], device=rho.device))
                se = self._standard_errors(own, batch.event[k, None], at["labels"], rho, at["beta"])
                residuals = own.y - own.fitted(subject_effects(rho, at["labels"]), at["beta"])
                estimate = replace(
                    estimate, rho_se=se[0][0], beta_se=_slopes(se[1][0], batch), residuals=residuals[0]
                )
            estimates.append(estimate)
        return estimates


@dataclass(frozen=True)
class PublishedRISA(_Fusion):
    """``RISAModel.published()`` on a whole batch.

    ``start`` is ``"ridge"`` (the paper's, for every λ), ``"search"`` (the model's, one replication at a
    time), ``"warm"`` (each λ from the solution at the one below) or ``"truth"`` (the oracle's fit: a
    diagnostic that no user could run).
    """

    loss: str = "huber"
    tau: float = 1.345
    fit_intercept: bool = False
    start: str = "ridge"

    def __post_init__(self) -> None:
        super().__post_init__()
        make_loss(self.loss, self.tau)
        one_of("start", self.start, ("ridge", "search", "warm", "truth"))

    def __call__(self, batch: Batch) -> list[Estimate]:
        if self.start == "search":
            return _one_at_a_time(RISAModel.published(**asdict(self)), batch)
        x = add_intercept(batch.z, batch.x) if self.fit_intercept else batch.x
        data = FusionData.from_columns(
            batch.z, x, batch.time.log(), censoring_weights(batch.event, batch.time)
        )
        loss, (grid, penalty) = make_loss(self.loss, self.tau), self._parts()
        if self.start == "truth":
            rho, beta = fit_groups(data, batch.labels, int(batch.labels.max()) + 1, loss)
            start = subject_effects(rho, batch.labels), beta
        else:
            start = published_start(data, loss)
        parts = []
        for lambdas in grid.split(1 if self.start == "warm" else len(grid)):
            paths = solve_paths(data, start, lambdas, loss, penalty, tol=self.tol, max_iter=self.max_iter)
            parts.append(_stacked(paths))
            start = parts[-1]["alpha"][:, -1].mT.contiguous(), parts[-1]["beta"][:, -1]
        joined = {name: torch.cat([part[name] for part in parts], dim=1) for name in _PATH_FIELDS}
        return self._choose(batch, data, joined)

    def _standard_errors(
        self, data: FusionData, event: Tensor, labels: Tensor, rho: Tensor, beta: Tensor
    ) -> tuple[Tensor, Tensor]:
        loss = make_loss(self.loss, self.tau)
        se = known_group_covariance(data, labels[0], rho[0], beta[0], loss).diagonal().sqrt()
        return se[: rho.numel()].reshape(rho.shape), se[None, rho.numel() :]


@dataclass(frozen=True)
class BJADMM(_Fusion):
    """Our reconstruction of BJ-ADMM."""

    def __call__(self, batch: Batch) -> list[Estimate]:
        data = bj_data(batch.z, batch.x, batch.time)
        start = bj_start(data, batch.event)
        paths = solve_bj_paths(data, batch.event, start, *self._parts(), tol=self.tol, max_iter=self.max_iter)
        return self._choose(batch, data, _stacked(paths))

    def _standard_errors(
        self, data: FusionData, event: Tensor, labels: Tensor, rho: Tensor, beta: Tensor
    ) -> tuple[Tensor, Tensor]:
        return bj_standard_errors(data, event, labels, rho, beta)


def _within_true_groups(batch: Batch, x: Tensor, rho: Tensor, beta: Tensor) -> list[Estimate]:
    fitted = (batch.z * subject_effects(rho, batch.labels).mT).sum(2) + (x * beta[:, None]).sum(2)
    residuals = batch.time.log() - fitted
    return [
        Estimate(
            rho[k, own.unique()], _slopes(beta[k], batch), residuals=residuals[k] if batch.real else None
        )
        for k, own in enumerate(batch.labels)
    ]


@dataclass(frozen=True)
class RISAOracle:
    """RISA's weighted loss within the true groups. On real data it is the one-group model."""

    loss: str = "huber"
    tau: float = 1.345

    def __post_init__(self) -> None:
        make_loss(self.loss, self.tau)

    def __call__(self, batch: Batch) -> list[Estimate]:
        loss = make_loss(self.loss, self.tau)
        found = risa_oracle(batch.z, batch.x, batch.event, batch.time, batch.labels, loss)
        return _within_true_groups(batch, batch.x, *found)


@dataclass(frozen=True)
class BJOracle:
    """Buckley–James within the true groups. On real data it is the one-group model."""

    def __call__(self, batch: Batch) -> list[Estimate]:
        x = add_intercept(batch.z, batch.x)
        return _within_true_groups(batch, x, *bj_oracle(batch.z, x, batch.event, batch.time, batch.labels))


@dataclass(frozen=True)
class Default:
    """``RISAModel()``, one replication at a time. ``options`` holds any other of its arguments."""

    tau: float = 1.345
    n_groups: int | None = None
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._model()

    def _model(self) -> RISAModel:
        return RISAModel(tau=self.tau, n_groups=self.n_groups, **self.options)

    def __call__(self, batch: Batch) -> list[Estimate]:
        return _one_at_a_time(self._model(), batch)
