"""What a report reads of a fit. ``RISAFitter`` provides it."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import pandas as pd
from torch import Tensor

from risa_torch.formulas.coding import Coding
from risa_torch.formulas.study import Outcome
from risa_torch.inference.modifiers import ModifierTest
from risa_torch.model import RISAModel
from risa_torch.model.average import AverageEffect
from risa_torch.model.validation import Validation
from risa_torch.report.groups import Statistic
from risa_torch.report.overall import Overall


class Analysis(Protocol):
    """A fitted model beside the rows that it was fitted to."""

    model_: RISAModel
    data_: pd.DataFrame
    dropped_: pd.Index
    labels_: pd.Series
    membership_: pd.DataFrame
    informative_: pd.Series
    durations: pd.Series
    event_observed: pd.Series
    average_effect_: AverageEffect | None
    validation_: Validation | None
    _coding: Coding
    _outcome: Outcome
    _counts: np.ndarray
    _weights: np.ndarray

    @property
    def n_groups_(self) -> int: ...

    @property
    def summary(self) -> pd.DataFrame: ...

    def describe_groups(self, columns: Sequence[str] | pd.DataFrame | None = None) -> pd.DataFrame: ...

    def _overall(self) -> list[Overall]: ...

    def _modifiers(self) -> ModifierTest | None: ...

    def _statistics(self, columns: Sequence[str] | pd.DataFrame | None) -> list[Statistic]: ...


def to_numpy(values: Tensor) -> np.ndarray:
    """A copy on the CPU, outside any autograd graph."""
    return values.detach().cpu().numpy().copy()
