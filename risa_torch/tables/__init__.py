"""A fitter for DataFrames, with lifelines' habits, and an estimator with scikit-learn's."""

from typing import TYPE_CHECKING, Any

from risa_torch.reading.table_file import read_table
from risa_torch.tables.fitter import RISAFitter

if TYPE_CHECKING:
    from risa_torch.tables.scikit_learn import RISAEstimator as RISAEstimator

__all__ = ["RISAFitter", "read_table"]


def __getattr__(name: str) -> Any:
    if name == "RISAEstimator":  # loaded on demand, and not in __all__, since scikit-learn is optional
        from risa_torch.tables.scikit_learn import RISAEstimator

        return RISAEstimator
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
