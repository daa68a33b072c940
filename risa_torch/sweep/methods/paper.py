"""RISA-ADMM and BJ-ADMM, which solve all the replications of a batch at once."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import torch
from torch import Tensor

from risa_torch.data.checks import number_above, one_of, whole_number
from risa_torch.errors import InputError
from risa_torch.fusion.admm import MAX_ITER, TOL
from risa_torch.fusion.bj_admm import bj_start, solve_bj_paths
from risa_torch.fusion.buckley_james import add_intercept, bj_data, bj_standard_errors
from risa_torch.fusion.censoring import censoring_weights
from risa_torch.fusion.grouped import fit_groups, group_means, known_group_covariance, subject_effects
from risa_torch.fusion.losses import make_loss
from risa_torch.fusion.path import FusionPath, published_grid, solve_paths
from risa_torch.fusion.penalties import Penalty, make_penalty
from risa_torch.fusion.problem import FusionData
from risa_torch.fusion.start import published_start
from risa_torch.model import RISAModel
from risa_torch.search.held_effects import with_effects_held
from risa_torch.sweep.batch import Batch, Dataset, Estimate
from risa_torch.sweep.methods.common import PaperMethod, slopes, without_unfounded_errors
from risa_torch.sweep.methods.default import fit_one

_PATH_FIELDS = ("n_groups", "loss", "mbic", "converged", "beta", "alpha", "labels")


def _stacked(paths: Sequence[FusionPath]) -> dict[str, Tensor]:
    return {name: torch.stack([getattr(path, name) for path in paths]) for name in _PATH_FIELDS}


def _with_proportions(estimate: Estimate, dataset: Dataset, common: Tensor) -> Estimate:
    """As ``RISAModel.published()`` has them. So small a fit is quickest on the CPU."""
    held = with_effects_held(dataset.z, dataset.event.bool(), dataset.time, estimate.rho.cpu(), common.cpu())
    return replace(estimate, proportions=held.proportions, proportions_se=held.proportions_se)


@dataclass(frozen=True)
class _Fusion(PaperMethod):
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
            estimate = Estimate(rho[0], slopes(at["beta"][0], batch), bool(at["converged"]), path)
            own = data.take(torch.tensor([k], device=rho.device))
            rho_se, beta_se = self._standard_errors(own, batch.event[k, None], at["labels"], rho, at["beta"])
            estimate = replace(estimate, rho_se=rho_se[0], beta_se=slopes(beta_se[0], batch))
            if batch.real:
                residuals = own.y - own.fitted(subject_effects(rho, at["labels"]), at["beta"])
                estimate = replace(estimate, residuals=residuals[0])
            elif 1 < len(rho[0]) == batch.datasets[k].truth.get("n_groups"):  # No summary reads other runs'.
                estimate = _with_proportions(estimate, batch.datasets[k], (at["beta"] @ own.x[0])[0])
            estimates.append(without_unfounded_errors(estimate, batch.datasets[k]))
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

    @property
    def is_batched(self) -> bool:
        return self.start != "search"

    def __call__(self, batch: Batch) -> list[Estimate]:
        if not self.is_batched:
            return [fit_one(RISAModel.published(**asdict(self)), batch, k) for k in range(len(batch.z))]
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
