"""What the paper's estimators share."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from risa_torch.errors import InputError, RISAWarning
from risa_torch.sweep.batch import Batch, Dataset, Estimate

_UNSUPPORTED = {"entry": "delayed entry", "lower": "intervals", "case_weights": "weights", "strata": "strata"}


class PaperMethod:
    """It reads z, x, the events and the times, and nothing else."""

    @staticmethod
    def check(dataset: Dataset) -> None:
        for name, words in _UNSUPPORTED.items():
            if getattr(dataset, name) is not None:
                raise InputError(f"The paper's estimators cannot allow for {words}. Use method=default.")
        if (dataset.time == 0).any():
            raise InputError("The paper's estimators cannot allow for times of 0. Use method=default.")
        if (cluster := dataset.cluster) is not None:
            rows = torch.column_stack([cluster, dataset.time, dataset.z, dataset.x])
            if len(rows.unique(dim=0)) > len(cluster.unique()):
                raise InputError("The paper's estimators cannot allow for clusters. Use method=default.")
            warnings.warn(
                "The paper's estimators count every row as independent, even as a bootstrap copy. That makes "
                "false groups more likely than in the table itself. Their intervals and tests are left out. "
                "Prefer method=default.",
                RISAWarning,
                stacklevel=2,
            )


def without_unfounded_errors(estimate: Estimate, dataset: Dataset) -> Estimate:
    """Standard errors that take bootstrap copies to be independent are too small."""
    if dataset.cluster is None:
        return estimate
    return replace(estimate, rho_se=None, beta_se=None, proportions_se=None)


def slopes(beta: Tensor, batch: Batch) -> Tensor:
    """Without any intercept."""
    return beta[len(beta) - batch.x.shape[2] :]
