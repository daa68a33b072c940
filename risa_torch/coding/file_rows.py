"""The chosen rows of a user's file, as the command and the sweeps read them."""

from pathlib import Path

import pandas as pd

from risa_torch.coding.repeats import usual_ids
from risa_torch.formulas.where import select_rows
from risa_torch.reading.names import find_name
from risa_torch.reading.table_file import read_cells
from risa_torch.table_spec import FileSpec


def read_file(path: Path, spec: FileSpec, id_col: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows, and the columns that name them: the id as it is written, and the row number."""
    frame, written = read_cells(path, spec)
    ids, names = pd.DataFrame({"row": frame.index}, index=frame.index), list(frame.columns)
    chosen = slice(None) if spec.where is None else select_rows(frame, spec.where)
    for position in usual_ids(names)[:1] if id_col is None else [find_name(id_col, names)]:
        ids.insert(
            0, names[position], pd.arrays.ArrowExtensionArray(written(position)), allow_duplicates=True
        )
        if (column := frame.iloc[:, position]).dtype.kind == "f" and (column.dropna() % 1).any():
            frame.isetitem(position, ids.iloc[:, 0].astype(object))  # The ids 1.1 and 1.10 differ.
    return frame.loc[chosen], ids.loc[chosen]
