"""Tables: reading files, formulas, and a fitter with lifelines' habits."""

from risa_torch.tables.reading import read_table

__all__ = ["read_table"]
