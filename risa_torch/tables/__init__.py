"""Tables: reading files, formulas, and a fitter with lifelines' habits."""

from risa_torch.tables.fitter import RISAFitter
from risa_torch.tables.reading import read_table

__all__ = ["RISAFitter", "read_table"]
