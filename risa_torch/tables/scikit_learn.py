"""RISAEstimator: the fitter under scikit-learn's conventions, with scikit-survival's outcome."""

import inspect
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from risa_torch.columns.column import Columns
from risa_torch.errors import InputError
from risa_torch.formulas.design import FormulaDesign
from risa_torch.model import RISAModel
from risa_torch.reading.names import find_name
from risa_torch.table_spec import TableSpec
from risa_torch.tables.fitter import RISAFitter
from risa_torch.tables.frames import Table, as_frame, is_polars

try:
    from sklearn.base import BaseEstimator
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError("RISAEstimator needs scikit-learn: pip install 'risa-torch[sklearn]'.") from error

_SETTINGS = {name: given.default for name, given in inspect.signature(RISAModel).parameters.items()}
# The outcome's columns and coding come from y, and the weights from sample_weight.
_GIVEN = {"duration_col", "event_col", "event_value", "competing_value", "origin_col", "date_format"}
_GIVEN |= {"lower_col", "weights_col", "varying", "common", "membership"}
_OPTIONS = {one.name: one.default for one in fields(TableSpec) if one.name not in _GIVEN}
_EVENT, _TIME, _WEIGHT = "y (event)", "y (time)", "sample_weight (fit)"


class RISAEstimator(BaseEstimator):
    """``RISAFitter`` for scikit-learn's ``clone``, ``Pipeline``, ``cross_val_score`` and ``GridSearchCV``.

    ``X`` is a frame, or an array whose columns are then called x0, x1 and so on. ``y`` is a structured array
    of a boolean event and then the time, as ``sksurv.util.Surv`` makes. Each of ``RISAModel``'s settings is a
    parameter too. So is each option of ``RISAFitter.fit`` that ``y`` and ``sample_weight`` leave open, such
    as ``impute_missing``, or ``cluster_col`` for a column of ``X``.

    Args:
        varying, membership: Formulas, as in ``RISAFitter.fit``.
        common: A formula. By default it has every column that has no other use; ``""`` has none.

    Attributes:
        fitter_: The fitted ``RISAFitter``, for the summary, the figures and saving.
        unique_times_: The distinct times of the fitted data.
    """

    def __init__(
        self, varying: str = "1", *, common: str | None = None, membership: str | None = None, **settings: Any
    ) -> None:
        if unknown := sorted(set(settings) - set(_SETTINGS | _OPTIONS)):
            raise TypeError(f"RISAEstimator got an unexpected keyword argument {unknown[0]!r}")
        self.varying, self.common, self.membership = varying, common, membership
        self.__dict__.update(_SETTINGS | _OPTIONS | settings)

    @classmethod
    def _get_param_names(cls) -> list[str]:
        """A subclass has the inherited parameters only if its constructor passes keywords on."""
        names: set[str] = set()
        for kind in cls.__mro__[: cls.__mro__.index(RISAEstimator) + 1]:
            if "__init__" in vars(kind):
                given = list(inspect.signature(vars(kind)["__init__"]).parameters.values())[1:]
                names |= {
                    one.name for one in given if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)
                }
                if not any(one.kind is one.VAR_KEYWORD for one in given):
                    return sorted(names)
        return sorted(names | set(_SETTINGS | _OPTIONS))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.categorical = True
        return tags

    def fit(self, X: Table, y: np.ndarray, sample_weight: Any = None) -> Self:
        """Fit the model, with any sampling weights. A fit that fails leaves an earlier one whole."""
        frame = _as_table(X)
        options = {name: getattr(self, name) for name in (*_OPTIONS, "varying", "common", "membership")}
        spec = TableSpec(_TIME, _EVENT, weights_col=None if sample_weight is None else _WEIGHT, **options)
        data = _with_outcome(frame, y, sample_weight)
        if spec.common is None:
            spec = replace(spec, common=_other_columns(data, spec))
        fitter = RISAFitter(**{name: getattr(self, name) for name in _SETTINGS})
        self.fitter_ = fitter._fit(data, spec)
        self.n_features_in_, self._columns = frame.shape[1], frame.columns
        self.unique_times_ = np.unique(fitter.durations)
        self.__dict__.pop("feature_names_in_", None)
        if _has_names(X):
            self.feature_names_in_ = np.array(as_frame(X).columns, dtype=object)
        return self

    def predict(self, X: Table) -> np.ndarray:
        """``RISAFitter.predict_risk``: higher means earlier, as scikit-survival's metrics expect."""
        frame = self._subjects(X)
        return self.fitter_.predict_risk(frame).to_numpy()

    def predict_survival_function(self, X: Table, return_array: bool = False) -> np.ndarray:
        """Survival at ``unique_times_``, as scikit-survival's step functions or an ``(n, times)`` array.

        The step functions need that package.
        """
        frame = self._subjects(X)
        curves = self.fitter_.predict_survival_function(frame, self.unique_times_).to_numpy().T
        if return_array:
            return curves
        from sksurv.functions import StepFunction

        return np.array([StepFunction(self.unique_times_, curve) for curve in curves], dtype=object)

    def score(self, X: Table, y: np.ndarray, sample_weight: Any = None) -> float:
        """Harrell's concordance index."""
        return self._score("concordance_index", X, y, sample_weight)

    def log_likelihood(self, X: Table, y: np.ndarray, sample_weight: Any = None) -> float:
        """The mean log-likelihood. Use it to compare numbers of groups, which barely change the ranking.

        ``RISAEstimator.log_likelihood`` also serves as the ``scoring`` of a pipeline or a search, which
        scikit-learn then passes as ``self``.
        """
        inner: Any = self
        while not isinstance(inner, RISAEstimator):
            if isinstance(inner, Pipeline):
                inner, X = inner[-1], inner[:-1].transform(X) if len(inner) > 1 else X
            else:
                inner = inner.best_estimator_
        return inner._score("log_likelihood", X, y, sample_weight)

    def _score(self, method: str, X: Table, y: np.ndarray, sample_weight: Any) -> float:
        table = Columns(_with_outcome(self._subjects(X), y, sample_weight))
        weights = table[_WEIGHT].numbers_or_nan()
        if not ((weights >= 0).all() and weights.any()):
            raise InputError(
                "sample_weight is missing, negative or all 0. Pass a weight from 0 up for each row."
            )
        return self.fitter_._score(table, method, weights)

    def _subjects(self, X: Table) -> pd.DataFrame:
        """Named columns are matched by name, and others by position."""
        check_is_fitted(self)
        frame = _as_table(X)
        if _has_names(X) and hasattr(self, "feature_names_in_"):
            return frame
        if frame.shape[1] != self.n_features_in_:
            raise InputError(
                f"X has {frame.shape[1]} columns, but the fit had {self.n_features_in_}. Pass the same."
            )
        return frame.set_axis(self._columns, axis=1)


def _other_columns(data: pd.DataFrame, spec: TableSpec) -> str:
    names = list(data.columns)
    formulas = [
        *FormulaDesign("varying", spec.varying).columns,
        *FormulaDesign("membership", spec.membership or "").columns,
    ]
    used = {find_name(name, names) for name in [*formulas, *spec.columns.values(), _WEIGHT]}
    return " + ".join(f"`{name}`" for i, name in enumerate(names) if i not in used)


def _has_names(X: Table) -> bool:
    return is_polars(X) or (isinstance(X, pd.DataFrame) and all(isinstance(name, str) for name in X.columns))


def _as_table(X: Table) -> pd.DataFrame:
    if _has_names(X):  # No formula can hold a name with a backtick.
        return as_frame(X).rename(columns=lambda name: name.replace("`", "ˋ"))
    values = X.toarray() if hasattr(X, "toarray") else X  # OneHotEncoder's output is sparse.
    if np.ndim(values) != 2:
        raise InputError(
            f"X has shape {np.shape(values)}. Pass a row for each subject, and a column or more."
        )
    frame = pd.DataFrame(values).infer_objects()
    return frame.set_axis([f"x{i}" for i in range(frame.shape[1])], axis=1)


def _with_outcome(frame: pd.DataFrame, y: np.ndarray, weights: Any = None) -> pd.DataFrame:
    parts: tuple[str, ...] = getattr(getattr(y, "dtype", None), "names", None) or ()
    if len(parts) != 2 or y.dtype[0].kind != "b":
        raise InputError(
            "y must be a structured array of a boolean event and then a time. "
            "Make one with sksurv.util.Surv.from_arrays(event, time)."
        )
    if y.shape != (len(frame),):
        raise InputError(
            f"X has {len(frame)} rows, but y has shape {y.shape}. Pass one outcome for each row."
        )
    if weights is not None and np.shape(weights) != y.shape:
        raise InputError(f"sample_weight has shape {np.shape(weights)}. Pass one weight for each row.")
    weights = 1.0 if weights is None else np.asarray(weights)
    return frame.assign(**{_EVENT: y[parts[0]], _TIME: y[parts[1]], _WEIGHT: weights})
