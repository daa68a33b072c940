"""The two outcome columns: durations, and events under the user's coding."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from risa_torch.errors import InputError, RISAWarning
from risa_torch.formulas.columns import as_numbers, as_texts, cell_text, rows_where
from risa_torch.reading import cells
from risa_torch.reading.names import fold, quote

_USUAL_CODES = cells.TRUTH | {"1": True, "0": False}


def as_durations(column: pd.Series) -> np.ndarray:
    """A complete column as positive times."""
    values = as_numbers(column)
    if set(values) == {0, 1}:
        raise InputError(f"The time column {column.name!r} holds only 0 and 1. Are time and event swapped?")
    if (values <= 0).any():
        raise InputError(
            f"The time column {column.name!r} is zero or negative in {rows_where(column, values <= 0)}. The "
            "model takes logarithms: remove those rows, or give a time of zero a small value such as half a "
            "unit."
        )
    return values


def _code(text: str) -> str:
    """The form in which event codes are compared: 1.0 is 1, and Dead is dead."""
    marks = cells.decimal_marks([text])
    return cell_text(cells.to_number(text, marks[0])) if marks else fold(text)


def _codes(column: pd.Series) -> pd.Series:
    texts = as_texts(column)
    return texts.map({text: _code(text) for text in set(texts)})


def learn_event_codes(column: pd.Series, event_values: Sequence[object]) -> dict[str, bool]:
    """Whether each value in a complete column is an event, given the values that the user named."""
    codes = _codes(column)
    present = sorted(set(codes))
    if not event_values:
        unusual = ~codes.isin(_USUAL_CODES)
        if unusual.any():
            raise InputError(
                f"The event column {column.name!r} holds {quote(present)}, which is not 0/1, TRUE/FALSE or "
                f"yes/no (see {rows_where(column, unusual)}). Name the value that means the event happened "
                "with --event-value (event_value= in Python)."
            )
        return dict(_USUAL_CODES)

    events = {_code(cell_text(value)) for value in event_values}
    absent = sorted(events - set(present))
    if absent:
        raise InputError(
            f"The event value {quote(absent)} is not in column {column.name!r}, which holds "
            f"{quote(present)}. Name one of those."
        )
    censored = [code for code in present if code not in events]
    if len(censored) > 1:
        warnings.warn(
            f"In column {column.name!r}, the values {quote(censored)} all count as censored.",
            RISAWarning,
            stacklevel=4,
        )
    return {code: code in events for code in present}


def as_events(column: pd.Series, known: Mapping[str, bool]) -> np.ndarray:
    """A complete column as booleans. A code that the fit did not meet is not assumed to be censoring."""
    codes = _codes(column)
    unknown = ~codes.isin(known)
    if unknown.any():
        raise InputError(
            f"The event column {column.name!r} has {quote(codes[unknown].unique(), 3)} in "
            f"{rows_where(column, unknown)}, but the model knows only {quote(list(known), 10)}. "
            "Use those codes."
        )
    return codes.map(known).to_numpy(dtype=bool)
