"""Estimators that are told the true groups."""

from dataclasses import asdict, dataclass
from typing import Any

from torch import Tensor

from risa_torch.fusion.buckley_james import add_intercept, bj_oracle
from risa_torch.fusion.grouped import subject_effects
from risa_torch.fusion.losses import make_loss
from risa_torch.fusion.oracle import risa_oracle
from risa_torch.sweep.batch import Batch, Estimate
from risa_torch.sweep.methods.common import PaperMethod, slopes


def _within_true_groups(batch: Batch, x: Tensor, rho: Tensor, beta: Tensor) -> list[Estimate]:
    fitted = (batch.z * subject_effects(rho, batch.labels).mT).sum(2) + (x * beta[:, None]).sum(2)
    residuals = batch.time.log() - fitted
    return [
        Estimate(rho[k, own.unique()], slopes(beta[k], batch), residuals=residuals[k] if batch.real else None)
        for k, own in enumerate(batch.labels)
    ]


@dataclass(frozen=True)
class RISAOracle(PaperMethod):
    """RISA's weighted loss within the true groups. On real data it is the one-group model."""

    loss: str = "huber"
    tau: float = 1.345
    fit_intercept: bool = False

    def __post_init__(self) -> None:
        make_loss(self.loss, self.tau)

    @property
    def stored_settings(self) -> dict[str, Any]:
        """Without an intercept, the results' folder has the name that it has in format version 1."""
        return {name: value for name, value in asdict(self).items() if value is not False}

    def __call__(self, batch: Batch) -> list[Estimate]:
        x = add_intercept(batch.z, batch.x) if self.fit_intercept else batch.x
        found = risa_oracle(batch.z, x, batch.event, batch.time, batch.labels, make_loss(self.loss, self.tau))
        return _within_true_groups(batch, x, *found)


@dataclass(frozen=True)
class BJOracle(PaperMethod):
    """Buckley–James within the true groups. On real data it is the one-group model."""

    def __call__(self, batch: Batch) -> list[Estimate]:
        x = add_intercept(batch.z, batch.x)
        return _within_true_groups(batch, x, *bj_oracle(batch.z, x, batch.event, batch.time, batch.labels))
