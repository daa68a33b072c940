"""Files that record their columns' types: Parquet, and those of SAS, SPSS and Stata."""

import io
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from risa_torch.errors import InputError
from risa_torch.reading.compressed import check_size
from risa_torch.reading.names import find_name, quote
from risa_torch.reading.numbers import as_written
from risa_torch.reading.typed_dates import convert_dates
from risa_torch.reading.value_labels import apply_labels
from risa_torch.table_spec import spelt

# Each format's opening bytes, and pyreadstat's reader.
_FORMATS = {
    "Parquet": (rb"PAR1", None),
    "SPSS": (rb"\$FL[23]", "read_sav"),
    "Stata": (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", "read_dta"),
    "SAS": (rb"\x00{12}\xc2\xea\x81\x60", "read_sas7bdat"),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB", "read_xport"),
}


def find_format(content: bytes) -> str | None:
    """The name of the format that ``content`` is in, if it is one of these."""
    found = (name for name, (mark, _) in _FORMATS.items() if re.match(mark, content) and b"\x00" in content)
    return next(found, None)


def choose_member(content: bytes, name: str | None) -> bytes:
    """A SAS transport file with just the named data set. pyreadstat would read a second one as rows."""
    marks = [m for m in re.finditer(rb"HEADER RECORD\*{7}(LIB|MEMB)(ER)?", content) if m.start() % 80 == 0]
    members = {
        content[m.start() + 168 :][: 8 if m[2] else 32].decode("latin-1").strip(): content[m.start() : end]
        for m, end in zip(marks, [*(m.start() for m in marks[1:]), None], strict=True)
        if m[1] == b"MEMB"
    }
    if name is None and sum(m[1] == b"MEMB" for m in marks) < 2:
        return content
    if name is None:
        raise InputError(
            f"The file holds the data sets {quote(list(members))}. Choose one with {spelt('sheet')}."
        )
    return content[:240] + list(members.values())[find_name(name, list(members), "data set")]


def read_typed(content: bytes, kind: str, path: Path, encoding: str | None, limit: int) -> pd.DataFrame:
    """The table, of at most ``limit`` bytes, with rows from 1. Values declared missing are NaN."""
    try:
        if kind == "Parquet":
            frame = _read_parquet(content, limit)
        else:
            frame = _read_labelled(content, kind, path, encoding, limit)
    except (InputError, Warning, MemoryError):
        raise
    except Exception as error:  # A damaged file fails in many ways inside the library.
        hint = "" if kind == "Parquet" else f", or name the encoding of its text with {spelt('encoding')}"
        raise InputError(f"The {kind} file is damaged ({error}). Export it again{hint}.") from None
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    return frame


def _read_parquet(content: bytes, limit: int) -> pd.DataFrame:
    import pyarrow.parquet

    about = pyarrow.parquet.read_metadata(io.BytesIO(content))
    stated = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
    check_size(stated, limit, about.num_rows * about.num_columns)
    frame = pd.read_parquet(io.BytesIO(content), coerce_int96_timestamp_unit="us")  # ns end in 2262
    for name in frame.select_dtypes("float32"):
        frame[name] = as_written(frame[name].to_numpy(dtype=float, na_value=float("nan")))
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def _read_labelled(content: bytes, kind: str, path: Path, encoding: str | None, limit: int) -> pd.DataFrame:
    import pyreadstat

    read = partial(getattr(pyreadstat, str(_FORMATS[kind][1])), encoding=encoding)
    if kind in ("SPSS", "SAS"):  # which can be compressed
        about = read(io.BytesIO(content), metadataonly=True)[1]
        check_size(8 * (about.number_rows or 0) * about.number_columns, limit)
    frame, about = read(io.BytesIO(content), disable_datetime_conversion=True)
    for name in frame.select_dtypes("float"):
        if about.readstat_variable_types[name] == "float":
            frame[name] = as_written(frame[name].to_numpy())
        elif kind.startswith("SAS") and 2 < (width := about.variable_storage_width[name]) < 8:
            frame[name] = as_written(frame[name].to_numpy(), bits=8 * width - 12)  # SAS cuts off the rest.
    labels = about.variable_value_labels
    if kind.startswith("SAS"):
        formats = _read_catalogue(path, encoding)
        used = {name: _format_name(form or "") for name, form in about.variable_to_label.items()}
        labels = {name: formats[form] for name, form in used.items() if form in formats}
    for name, meanings in labels.items():
        apply_labels(frame, name, meanings)
    convert_dates(frame, kind.removesuffix(" transport"), about.original_variable_types)
    return frame


def _read_catalogue(path: Path, encoding: str | None) -> dict[str, Mapping[Any, str]]:
    """SAS keeps value labels apart from the data, in a catalogue of formats."""
    import pyreadstat

    stem = Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", path.name)).stem
    for catalogue in (path.with_name(f"{name}.sas7bcat") for name in (stem, "formats")):
        if catalogue.is_file():
            try:
                formats = pyreadstat.read_sas7bcat(str(catalogue), encoding=encoding)[1].value_labels
            except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
                raise InputError(
                    f"The value labels in {catalogue.name!r} cannot be read ({error}). Export them again, or "
                    "move that file away to use the codes."
                ) from None
            return {_format_name(name): labels for name, labels in formats.items()}
    return {}


def _format_name(written: str) -> str:
    """A SAS format without its width: STAGE for stage8."""
    return written.rstrip("0123456789.").upper()
