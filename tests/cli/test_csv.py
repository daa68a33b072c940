import csv
import io

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from risa_torch.tables.spreadsheet import as_csv


@given(st.lists(st.tuples(st.text(st.sampled_from('a1 ,"\n=-+.é'), min_size=1), st.floats(), st.booleans())))
def test_every_cell_is_read_back_and_none_is_a_formula(rows):
    table = pd.DataFrame(rows, columns=["=id", "number", "flag"]).astype({"number": float, "flag": bool})
    header, *found = csv.reader(io.StringIO(as_csv(table).decode(), newline=""))
    assert header == ["'=id", "number", "flag"]
    for (text, number, flag), cells in zip(rows, found, strict=True):
        sign, rest = text.lstrip()[:1], text.lstrip(" ")[1:]
        is_formula = sign == "=" or (sign in ("-", "+") and not (rest and set(rest) <= {"1", "."}))
        assert cells[0] == "'" * is_formula + text and cells[2] == str(flag)
        assert cells[1] == "" if np.isnan(number) else float(cells[1]) == number and not cells[1].isdigit()
