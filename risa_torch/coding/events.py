"""Which values of an event column mean an event."""

import re
import warnings
from collections.abc import Mapping, Sequence

from risa_torch.columns.column import Column, rows_where
from risa_torch.columns.levels import find_slip
from risa_torch.errors import InputError, RISAWarning
from risa_torch.reading import notation
from risa_torch.reading.names import fold, quote
from risa_torch.reading.notation import cell_text
from risa_torch.table_spec import spelt

USUAL_CODES = notation.TRUTH | {"1": True, "0": False}
# Names, and value labels, that say "no event". A bare "cens" marks events as often as not.
_NO_EVENT = re.compile(
    r"(?<!un)(?<!non)(?<!not)(?<!no)(?<!li)(cnsr|cens[ou]r|zensiert|alive$)|^(is|still)?alive|^noevent"
    r"|^(is|still)?(surviv(ed|or)|living|active|open|ongoing)$|(event|disease|relapse|progression)free$"
)


def as_code(cell: object) -> str:
    """The form in which event codes are compared: 1.0 is 1, and Dead is dead."""
    text = cell_text(cell)
    return cell_text(notation.to_number(text)) if notation.is_number(text) else fold(text)


def says_no_event(name: object) -> bool:
    return bool(_NO_EVENT.search(re.sub(r"\W", "", fold(name))))


def learn_event_codes(
    column: Column, event_values: Sequence[object], competing_values: Sequence[object] = ()
) -> tuple[dict[str, bool], list[str]]:
    """Whether each value in a complete column is an event, and which values are competing events."""
    codes = column.respelt(as_code)
    present = sorted(codes.cat.categories)
    labels = {as_code(code): as_code(label) for label, code in column.label_codes.items()}

    def named(values: Sequence[object], kind: str) -> list[str]:
        """The user may name the codes behind a file's labels."""
        found = sorted({code if code in present else labels.get(code, code) for code in map(as_code, values)})
        if absent := [code for code in found if code not in present]:
            raise InputError(
                f"The {kind} value {quote(absent)} is not in column {column.name!r}, which holds "
                f"{quote(present)}. Name one of those."
            )
        return found

    competing = named(competing_values, "competing")
    if events := named(event_values, "event"):
        known = {code: code in events for code in present}
        if len(censored := [code for code in present if code not in [*events, *competing]]) > 1:
            if slip := find_slip(codes[codes.isin(events + censored)], of=events):
                raise InputError(f"{slip} Spell them alike, or name the other as a competing value.")
            note = f"In column {column.name!r}, the values {quote(censored)} all count as censored."
            if not (competing or says_no_event(column.name)):
                note += (
                    " If one of them rules the event out, as repayment rules out default, then 1 − survival "
                    f"overstates the chance of the event: name it with {spelt('competing_value')}."
                )
            warnings.warn(note, RISAWarning, stacklevel=6)
    else:
        known = dict(USUAL_CODES)
        others = {code: label for code, label in labels.items() if label not in competing}
        if set(others) <= {"0", "1"}:
            known = {label: code == "1" for code, label in others.items()} | known
        known = dict.fromkeys(competing, False) | known
        if (unusual := ~codes.isin(known)).any():
            raise InputError(
                f"The event column {column.name!r} holds {quote(present)}, which is not 0/1, TRUE/FALSE or "
                f"yes/no (see {rows_where(column, unusual)}). Name the value that means the event happened "
                f"with {spelt('event_value')}."
            )
        _refuse_if_upside_down(column.name, known, [code for code in present if code not in competing])
    if both := [code for code in competing if known[code]]:
        raise InputError(
            f"In column {column.name!r}, {quote(both)} means both the event and a competing one. Name the "
            f"event's own value with {spelt('event_value')}."
        )
    return known, competing


def _refuse_if_upside_down(name: object, known: Mapping[str, bool], present: Sequence[str]) -> None:
    event, other = (next((c for c in present if known[c] is side), str(int(side))) for side in (True, False))
    if says_no_event(event) or (says_no_event(name) and not says_no_event(other)):
        raise InputError(
            f"In column {name!r}, {event!r} seems to mean censored, and not an event. Name the value that "
            f"means the event happened, probably {other!r}, with {spelt('event_value')}."
        )


def refuse_unknown(column: Column, known: Mapping[str, bool]) -> None:
    """A code that the fit did not meet is not assumed to be censoring."""
    codes = column.respelt(as_code)
    if (unknown := ~codes.isin(known)).any():
        raise InputError(
            f"The event column {column.name!r} has {quote(codes[unknown].unique(), 3)} in "
            f"{rows_where(column, unknown)}, but the model knows only {quote(list(known), 10)}. "
            "Use those codes."
        )
