"""CSV that a spreadsheet shows as it is, and does not run."""

import codecs

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_FORMULA, _NUMBER = r"^[\s\v\pZ]*[-+=@－＋＝＠]|^[\t\r]", r"^ *[-+－＋][\d.]+(e[-+]?\d+)?$"
_QUOTED = r'[",\r\n]'
_SPECIAL = f"{_FORMULA}|{_QUOTED}"


def csv_file(table: pd.DataFrame) -> bytes:
    """UTF-8, with the byte-order mark that Excel needs if there is more than ASCII."""
    content = as_csv(table)
    return content if content.isascii() else codecs.BOM_UTF8 + content


def as_csv(table: pd.DataFrame) -> bytes:
    """CSV in which text that a spreadsheet would take for a formula starts with an apostrophe.

    Arrow formats the numbers many times faster than pandas. Its own writer would quote every text.
    """
    header = ",".join(_as_cells(pd.Series(table.columns, dtype=object)).to_pylist())
    columns = [_as_cells(column) for _, column in table.items()]
    lines = pc.binary_join_element_wise(*columns, _text(","), null_handling="replace")
    body = pc.binary_join(pa.LargeListArray.from_arrays([0, len(lines)], lines), _text("\n"))[0].as_buffer()
    return b"".join([header.encode(), b"\n", body, b"\n" * bool(len(table))])


def _text(value: str) -> pa.Scalar:
    return pa.scalar(value, pa.large_string())


def _as_cells(column: pd.Series) -> pa.Array:
    """Each value as it is written, or null."""
    values = pa.table({"": pa.array(column, from_pandas=True)})[0].combine_chunks()
    if pa.types.is_boolean(values.type):
        return pc.if_else(values, _text("True"), _text("False"))
    cells = values.cast(pa.large_string())
    if pa.types.is_floating(values.type):  # A whole one keeps its point, and so its type.
        return pc.if_else(pc.ascii_is_decimal(pc.ascii_ltrim(cells, "-")), _joined(cells, ".0"), cells)
    if pa.types.is_integer(values.type) or not pc.any(pc.match_substring_regex(cells, _SPECIAL)).as_py():
        return cells
    is_formula = pc.and_not(
        pc.match_substring_regex(cells, _FORMULA), pc.match_substring_regex(cells, _NUMBER)
    )
    cells = pc.if_else(is_formula, _joined("'", cells), cells)
    quoted = _joined('"', pc.replace_substring(cells, '"', '""'), '"')
    return pc.if_else(pc.match_substring_regex(cells, _QUOTED), quoted, cells)


def _joined(*parts: pa.Array | str) -> pa.Array:
    return pc.binary_join_element_wise(*(_text(p) if isinstance(p, str) else p for p in parts), _text(""))
