"""What the figures read of a fit, besides its findings. ``RISAFitter`` provides it."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
from torch import Tensor

from risa_torch.coding.coding import Coding
from risa_torch.coding.outcome import Outcome
from risa_torch.model import RISAModel
from risa_torch.model.average import AverageEffect
from risa_torch.report.findings import Findings
from risa_torch.report.group_profiles import Statistic


class Fitted(Protocol):
    """A fitted model beside the rows that it was fitted to."""

    model_: RISAModel
    data_: pd.DataFrame
    labels_: pd.Series
    membership_: pd.DataFrame
    informative_: pd.Series
    average_effect_: AverageEffect | None
    _coding: Coding
    _outcome: Outcome
    _counts: np.ndarray
    _weights: np.ndarray

    @property
    def n_groups_(self) -> int: ...

    @property
    def summary(self) -> pd.DataFrame: ...

    def describe_groups(self, columns: Sequence[str] | pd.DataFrame | None = None) -> pd.DataFrame: ...

    def _findings(self) -> Findings: ...

    def _inputs(self, df: pd.DataFrame) -> dict[str, Any]: ...

    def _statistics(self, columns: Sequence[str] | pd.DataFrame | None) -> list[Statistic]: ...


def to_numpy(values: Tensor) -> np.ndarray:
    """A copy on the CPU, outside any autograd graph."""
    return values.detach().cpu().numpy().copy()
