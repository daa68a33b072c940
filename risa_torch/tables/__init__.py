"""A fitter for DataFrames, with lifelines' habits."""

from risa_torch.reading.table import read_table
from risa_torch.tables.fitter import RISAFitter

__all__ = ["RISAFitter", "read_table"]
