"""Which of a file's columns are numbers, and under which decimal mark."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from risa_torch.reading import notation
from risa_torch.reading.grid import WrittenColumn

_GLANCE = 100  # distinct texts, which spare a long column of ids the full reading


def convert(
    columns: Mapping[int, WrittenColumn], decimal: str | None, delimiter: str | None
) -> dict[int, np.ndarray]:
    """Each column as floats if its numbers have one reading, else as it is written.

    ``1,234`` is settled by its own column, then by ``decimal``, then by the other columns.
    """
    numeric = {i: found for i, column in columns.items() if (found := _numerals(column))}
    in_doubt = {i for i, found in numeric.items() if found.doubtful().any()}
    shown = {found.marks[0] for i, found in numeric.items() if len(found.marks) == 1 and i not in in_doubt}

    values = {}
    for i, column in columns.items():
        marks = set(numeric[i].marks[:1]) if i in numeric else set()
        if i in in_doubt:
            # Between commas, a bare point is the decimal mark by convention.
            usual = {"."} if delimiter == "," and not notation.matches(column.texts, ".*,.*").any() else set()
            marks = {decimal} if decimal else shown or usual
        if len(marks) == 1 and marks <= set(numeric[i].marks):
            distinct = numeric[i].values(*marks)
        else:
            distinct = column.texts.to_numpy(zero_copy_only=False)
            distinct[notation.are_errors(column.texts)] = np.nan
        stored = ~np.isnan(column.numbers)
        distinct[stored] = column.numbers[stored]
        values[i] = distinct[column.codes]
    return values


def as_written(values: np.ndarray, bits: int = 24) -> np.ndarray:
    """The shortest decimals that would be stored as ``values`` in so few ``bits``: 0.1 for 0.100000001."""
    written, error = values.copy(), np.abs(values) * 2.0**-bits
    with np.errstate(invalid="ignore"):
        for decimals in range(12, 0, -1):
            rounded = values.round(decimals)
            np.copyto(written, rounded, where=np.abs(rounded - values) <= error)
    return written


def _numerals(column: WrittenColumn) -> notation.Numerals | None:
    """The column's texts as numbers, unless it has words, codes, both decimal marks or no number at all."""
    stored = ~np.isnan(column.numbers)
    texts = pc.if_else(stored, "", column.texts) if stored.any() else column.texts
    if len(texts) > _GLANCE and _has_words(texts[:_GLANCE], notation.Numerals(texts[:_GLANCE])):
        return None
    found = notation.Numerals(texts)
    is_numeric = (
        found.marks
        and (found.valid.any() or stored.any())
        and not _has_words(texts, found)
        and not notation.matches(texts.filter(pc.ascii_is_decimal(texts)), notation.CODE).any()
    )
    return found if is_numeric else None


def _has_words(texts: pa.Array, found: notation.Numerals) -> bool:
    return not notation.among(texts.filter(~found.valid), notation.MISSING | {"none"}).all()
