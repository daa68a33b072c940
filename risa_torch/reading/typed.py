"""Files that record their columns' types: Parquet, and those of SAS, SPSS and Stata."""

import io
import re
import warnings
from collections import Counter
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from risa_torch.errors import InputError, RISAWarning
from risa_torch.reading.cells import cell_text
from risa_torch.reading.compressed import check_size
from risa_torch.reading.names import quote
from risa_torch.reading.typed_dates import convert_dates

# The key of ``frame.attrs`` that holds, for each labelled column, the code behind each label.
LABEL_CODES = "label_codes"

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
        hint = "" if kind == "Parquet" else ", or name the encoding of its text with --encoding"
        raise InputError(f"The {kind} file is damaged ({error}). Export it again{hint}.") from None
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    return frame


def _read_parquet(content: bytes, limit: int) -> pd.DataFrame:
    import pyarrow.parquet

    about = pyarrow.parquet.read_metadata(io.BytesIO(content))
    stated = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
    check_size(max(stated, about.num_rows * about.num_columns), limit)
    frame = pd.read_parquet(io.BytesIO(content))
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def _read_labelled(content: bytes, kind: str, path: Path, encoding: str | None, limit: int) -> pd.DataFrame:
    import pyreadstat

    read = partial(getattr(pyreadstat, str(_FORMATS[kind][1])), encoding=encoding)
    if kind in ("SPSS", "SAS"):  # which can be compressed
        about = read(io.BytesIO(content), metadataonly=True)[1]
        check_size(8 * (about.number_rows or 0) * about.number_columns, limit)
    frame, about = read(io.BytesIO(content), disable_datetime_conversion=True)
    labels = about.variable_value_labels
    if kind.startswith("SAS"):
        formats = _read_catalogue(path, encoding)
        used = {name: _format_name(form or "") for name, form in about.variable_to_label.items()}
        labels = {name: formats[form] for name, form in used.items() if form in formats}
    for name, meanings in labels.items():
        _apply_labels(frame, name, meanings)
    _warn_of_labelled_numbers(frame, labels)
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


def _warn_of_labelled_numbers(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> None:
    """In a column of numbers, a labelled one is often a code for no answer, unless its label repeats it."""
    found = []
    for name, meanings in labels.items():
        values = set() if isinstance(frame[name].dtype, pd.CategoricalDtype) else set(frame[name].dropna())
        codes = [code for code in meanings if code in values and not isinstance(code, str)]
        if 2 * len(codes) <= len(values):  # Otherwise the gaps in its labels have been reported.
            texts = {cell_text(code): meanings[code] for code in codes}
            found += [f"{k} ({v}) in {name}" for k, v in texts.items() if k not in re.findall(r"-?\d+", v)]
    if found:
        warnings.warn(
            f"Some labelled codes stand among numbers, and are used as numbers: {quote(found)}. If they mean "
            "that there is no value, declare them missing in the file, or leave those rows out with --where.",
            RISAWarning,
            stacklevel=7,
        )


def _apply_labels(frame: pd.DataFrame, name: str, meanings: Mapping[Any, str]) -> None:
    """Make categories, in the order of their codes, of a column in which every value has a label.

    Labels on a few values, such as 90 for "90 or older", annotate a number.
    """
    codes = sorted(code for code in frame[name].dropna().unique() if code != "")
    bare = [cell_text(code) for code in codes if code not in meanings]
    if bare and 2 * len(bare) < len(codes):
        warnings.warn(
            f"Column {name!r} has value labels, but none for {quote(bare)}, so it keeps its codes. "
            f"Label them, or write C({name}) for categories.",
            RISAWarning,
            stacklevel=7,
        )
    if bare or not codes:
        return
    labels = {code: cell_text(meanings[code]) or cell_text(code) for code in codes}
    uses = Counter(labels.values())
    labels = {
        code: f"{text} ({cell_text(code)})" if uses[text] > 1 else text for code, text in labels.items()
    }
    frame[name] = pd.Categorical(frame[name].map(labels), categories=list(labels.values()))
    frame.attrs.setdefault(LABEL_CODES, {})[name] = {text: cell_text(code) for code, text in labels.items()}
