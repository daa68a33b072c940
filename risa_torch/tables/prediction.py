"""RISAFitter's predictions for new subjects, under lifelines' names."""

from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from risa_torch.errors import InputError
from risa_torch.formulas import dates
from risa_torch.formulas.coding import UNIT_REMEDY, Coding
from risa_torch.model import RISAModel
from risa_torch.report.analysis import to_numpy
from risa_torch.tables.frames import Table, as_frame


class TablePredictor:
    """``df`` is a pandas or polars frame with the formulas' columns, or one subject as a Series."""

    model_: RISAModel
    _coding: Coding
    _horizon: float

    def predict_survival_function(self, df: Table, times: Any = None) -> pd.DataFrame:
        """The chance of no event yet: a row for each time, and a column for each subject.

        ``times`` defaults to 101 even steps over the follow-up of the fitted data.
        """
        df = as_frame(df)
        times = np.linspace(0, self._horizon, 101) if times is None else self._times("times", times)
        survival = self.model_.predict_survival(**self._inputs(df), times=times)
        return pd.DataFrame(to_numpy(survival).T, index=times, columns=df.index)

    def predict_percentile(self, df: Table, *, p: float = 0.5) -> pd.Series:
        """The time at which each subject's survival falls to ``p``, as in lifelines."""
        if not 0 < p < 1:
            raise InputError(f"p is {p!r}: pass a survival probability between 0 and 1.")
        df = as_frame(df)
        return pd.Series(to_numpy(self.model_.predict_quantile(**self._inputs(df), p=1 - p)), index=df.index)

    def predict_median(self, df: Table) -> pd.Series:
        """Each subject's median time to the event."""
        return self.predict_percentile(df, p=0.5)

    def predict_membership(self, df: Table, *, use_outcome: bool = False) -> pd.DataFrame:
        """Group probabilities from the covariates, and with ``use_outcome`` from the time and event too."""
        df = as_frame(df)
        return self._by_group(self.model_.predict_membership(**self._inputs(df, outcome=use_outcome)), df)

    def score(self, df: Table, scoring_method: str = "log_likelihood") -> float:
        """The mean ``"log_likelihood"`` or the ``"concordance_index"`` on ``df``. Higher is better."""
        if scoring_method not in ("log_likelihood", "concordance_index"):
            raise InputError(
                f"scoring_method is {scoring_method!r}: use 'log_likelihood' or 'concordance_index'."
            )
        inputs = self._inputs(as_frame(df), outcome=True)
        if scoring_method == "log_likelihood":
            return float(to_numpy(self.model_.log_likelihood(**inputs)).mean())
        from lifelines.utils import concordance_index

        try:
            return float(concordance_index(inputs["time"], self.predict_median(df), inputs["event"]))
        except ZeroDivisionError:
            raise InputError(
                "No two subjects can be ranked. Score data with an event before another time."
            ) from None

    def _inputs(self, df: pd.DataFrame, *, outcome: bool = False) -> dict[str, Any]:
        self._coding.complete_rows(df, outcome=outcome, remedy="Fill them in, or leave those rows out.")
        return self._coding.covariates(df) | (self._coding.outcome(df) if outcome else {})

    def _by_group(self, probabilities: Tensor, df: pd.DataFrame) -> pd.DataFrame:
        names = [f"group {k}" for k in range(self.model_.n_groups_)]
        return pd.DataFrame(to_numpy(probabilities), index=df.index, columns=names)

    def _times(self, name: str, values: Any) -> np.ndarray:
        """One or more times in the model's unit. Timedeltas serve if that is known to be days."""
        given = np.atleast_1d(values)
        days = dates.span_in_days(pd.Series(given)) if given.ndim == 1 and len(given) else None
        if days is not None and not self._coding.in_days:
            raise InputError(f"{name} holds timedeltas. {UNIT_REMEDY}")
        return given if days is None else days
