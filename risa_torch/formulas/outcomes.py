"""The two outcome columns: durations, and events under the user's coding."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from risa_torch.errors import InputError, RISAWarning
from risa_torch.formulas import dates
from risa_torch.formulas.columns import as_numbers, as_texts, holds_dates, label_codes, rows_where
from risa_torch.formulas.levels import find_slip
from risa_torch.reading import cells
from risa_torch.reading.cells import cell_text
from risa_torch.reading.names import fold, quote

_COMPETING_REMEDY = (
    "If one of them rules the event out, as repayment rules out default, then 1 − survival overstates the "
    "chance of the event: name it with --competing-value (competing_value= in Python)."
)
_USUAL_CODES = cells.TRUTH | {"1": True, "0": False}
# Names, and value labels, that say "no event". A bare "cens" marks events as often as not.
_NO_EVENT = re.compile(
    r"(?<!un)(?<!non)(?<!not)(?<!no)(?<!li)(cnsr|cens[ou]r|zensiert|alive$)|^(is|still)?alive|^noevent"
    r"|^(is|still)?(surviv(ed|or)|living|active|open|ongoing)$|(event|disease|relapse|progression)free$"
)


def as_durations(
    column: pd.Series, origin: pd.Series | None = None, date_format: str | None = None
) -> np.ndarray:
    """A complete column as times from 0 up. Timedeltas, and dates after their ``origin``, give days."""
    if origin is not None:
        first, last = dates.as_dates([origin, column], date_format)
        days = ((last - first) / dates.DAY).to_numpy(dtype=float)
        if (days < 0).any():
            raise InputError(
                f"The date in {column.name!r} is before that in {origin.name!r} in "
                f"{rows_where(column, days < 0)}. Correct or remove those rows."
            )
        return days
    if holds_dates(column):
        raise InputError(f"The time column {column.name!r} holds dates. {dates.ORIGIN_REMEDY}")
    values = dates.span_in_days(column)
    values = as_numbers(column) if values is None else values
    if values.min() == 0 and values.max() == 1 and np.isin(values, (0, 1)).all():
        raise InputError(f"The time column {column.name!r} holds only 0 and 1. Are time and event swapped?")
    if (values < 0).any():
        raise InputError(
            f"The time column {column.name!r} is negative in {rows_where(column, values < 0)}. Give the time "
            "from the origin, not its logarithm, and correct or remove those rows."
        )
    return values


def _code(cell: object) -> str:
    """The form in which event codes are compared: 1.0 is 1, and Dead is dead."""
    text = cell_text(cell)
    return cell_text(cells.to_number(text)) if cells.is_number(text) else fold(text)


def says_no_event(name: object) -> bool:
    return bool(_NO_EVENT.search(re.sub(r"\W", "", fold(name))))


def _refuse_if_upside_down(name: object, known: Mapping[str, bool], present: Sequence[str]) -> None:
    event, other = (next((c for c in present if known[c] is side), str(int(side))) for side in (True, False))
    if says_no_event(event) or (says_no_event(name) and not says_no_event(other)):
        raise InputError(
            f"In column {name!r}, {event!r} seems to mean censored, and not an event. Name the value that "
            f"means the event happened, probably {other!r}, with --event-value (event_value= in Python)."
        )


def expected_codes(event_values: Sequence[object]) -> dict[str, bool]:
    """The event codes as far as they are known before the column is read."""
    return dict.fromkeys(map(_code, event_values), True) if event_values else dict(_USUAL_CODES)


def _named(column: pd.Series, values: Sequence[object], kind: str) -> list[str]:
    """The codes of the values that the user named, which may be those behind a file's labels."""
    present = sorted(as_texts(column, _code).cat.categories)
    labels = {_code(code): _code(label) for label, code in label_codes(column).items()}
    named = sorted({code if code in present else labels.get(code, code) for code in map(_code, values)})
    if absent := [code for code in named if code not in present]:
        raise InputError(
            f"The {kind} value {quote(absent)} is not in column {column.name!r}, which holds "
            f"{quote(present)}. Name one of those."
        )
    return named


def learn_event_codes(
    column: pd.Series, event_values: Sequence[object], competing_values: Sequence[object] = ()
) -> tuple[dict[str, bool], list[str]]:
    """Whether each value in a complete column is an event, and which values are competing events."""
    codes, competing = as_texts(column, _code), _named(column, competing_values, "competing")
    present = sorted(codes.cat.categories)
    if event_values:
        events = _named(column, event_values, "event")
        known = {code: code in events for code in present}
        if len(censored := [code for code in present if code not in [*events, *competing]]) > 1:
            if slip := find_slip(codes[codes.isin(events + censored)], of=events):
                raise InputError(f"{slip} Spell them alike, or name the other as a competing value.")
            remedy = "" if competing or says_no_event(column.name) else f" {_COMPETING_REMEDY}"
            note = f"In column {column.name!r}, the values {quote(censored)} all count as censored.{remedy}"
            warnings.warn(note, RISAWarning, stacklevel=7)
    else:
        known = dict(_USUAL_CODES)
        labels = {_code(code): _code(label) for label, code in label_codes(column).items()}
        labels = {code: label for code, label in labels.items() if label not in competing}
        if set(labels) <= {"0", "1"}:
            known = {label: code == "1" for code, label in labels.items()} | known
        known = dict.fromkeys(competing, False) | known
        unusual = ~codes.isin(known)
        if unusual.any():
            raise InputError(
                f"The event column {column.name!r} holds {quote(present)}, which is not 0/1, TRUE/FALSE or "
                f"yes/no (see {rows_where(column, unusual)}). Name the value that means the event happened "
                "with --event-value (event_value= in Python)."
            )
        _refuse_if_upside_down(column.name, known, [code for code in present if code not in competing])
    if both := [code for code in competing if known[code]]:
        raise InputError(
            f"In column {column.name!r}, {quote(both)} means both the event and a competing one. Name the "
            "event's own value with --event-value (event_value= in Python)."
        )
    return known, competing


def has_code(column: pd.Series, codes: Iterable[str]) -> np.ndarray:
    return as_texts(column, _code).isin(list(codes)).to_numpy()


def as_events(column: pd.Series, known: Mapping[str, bool]) -> np.ndarray:
    """A complete column as booleans. A code that the fit did not meet is not assumed to be censoring."""
    codes = as_texts(column, _code)
    unknown = ~codes.isin(known)
    if unknown.any():
        raise InputError(
            f"The event column {column.name!r} has {quote(codes[unknown].unique(), 3)} in "
            f"{rows_where(column, unknown)}, but the model knows only {quote(list(known), 10)}. "
            "Use those codes."
        )
    return codes.isin([code for code, is_event in known.items() if is_event]).to_numpy()
