"""Subjects with several start–stop rows: covariates that change, gaps, and events that recur."""

import itertools
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from risa_torch.data.study import label_numbers, one_each
from risa_torch.data.survival import Array, SurvivalData, positive_times
from risa_torch.errors import InputError, name_rows

SLACK = 3e-7  # relative to a row's end, by which rounding may move the start of the next


def is_first(subject: Tensor) -> Tensor:
    """Which rows begin a subject."""
    return pad(subject[1:] != subject[:-1], (1, 0), value=True)


def recurs(data: SurvivalData) -> bool:
    """Whether a subject is followed beyond an event."""
    return data.subject is not None and bool((data.event[:-1] & ~is_first(data.subject)[1:]).any())


def changing_columns(data: SurvivalData) -> list[str]:
    """The names of those of z and x that change within a subject."""
    if data.subject is None:
        return []
    later = ~is_first(data.subject)[1:]
    changes = (((column[1:] != column[:-1]) & later).any() for column in (*data.z.T, *data.x.T))
    return list(itertools.compress(data.names["z"] + data.names["x"], changes))


def last_change(data: SurvivalData) -> Tensor:
    """For each row, the time at which z took its values. A subject's first values count from 0."""
    if data.subject is None or data.entry is None:
        return torch.zeros_like(data.time)
    first, rows = is_first(data.subject), torch.arange(len(data.time), device=data.time.device)
    begins = first | (data.z != data.z.roll(1, 0)).any(1)
    return (data.entry * ~first)[(rows * begins).cummax(0).values]


def _in_order(numbers: Tensor, entry: Tensor, time: Tensor, ends: Tensor) -> Tensor:
    """The rows by subject and time. One of no length is left out, unless it ``ends`` or stands alone."""
    rows, counts = torch.arange(len(time), device=time.device), (entry < time) | ends
    appears = torch.zeros_like(rows).scatter_reduce(0, numbers, rows, "amin", include_self=False)[numbers]
    if ((appears.diff() < 0) | ((appears.diff() == 0) & (time.diff() <= 0))).any():
        for key in (entry, time, appears):
            rows = rows[key[rows].argsort(stable=True)]
    if counts.all():
        return rows
    return rows[counts[rows] | (is_first(numbers[rows]) & ~torch.isin(numbers[rows], numbers[counts]))]


def by_subject(data: SurvivalData, value: Array) -> tuple[SurvivalData, Tensor, Tensor]:
    """Put each subject's rows in order, and join those that adjoin with no event and no change.

    Subjects are numbered as they first appear. If each is left with one row, the data have no ``subject``.
    For each row that is left, also return the caller's rows at which it and its subject begin.
    """
    numbers, labels = label_numbers("subject", value)
    numbers = one_each("subject", numbers, data.time)
    time = data.time if data.at_zero is None else data.time * ~data.at_zero
    entry = torch.zeros_like(time) if data.entry is None else data.entry
    rows = _in_order(
        numbers, entry, time, data.event if data.competing is None else data.event | data.competing
    )
    data, first, entry = replace(data, time=time), is_first(numbers[rows]), entry[rows]
    data = data if len(rows) == len(time) and (rows.diff() == 1).all() else data.rows(rows)
    time, before = data.time, data.time.roll(1)
    adjoins = ~first & ((entry - before).abs() <= SLACK * before) & ((before < time) | (before == entry))
    entry = before.where(adjoins, entry)

    def refuse(bad: Tensor, problem: str, remedy: str) -> None:
        if len(later := (bad & ~first).nonzero()[:1, 0]):
            pair = rows[torch.cat([later - 1, later])]
            who = labels[int(numbers[pair[0]])]
            raise InputError(f"Subject {who!r} {problem}, in {name_rows(pair.tolist())}. {remedy}")

    remedy = "Give each row's start as entry. If they are separate units, pass cluster in place of subject."
    refuse(entry < before, "has times at risk that overlap", remedy)
    if data.competing is not None:
        refuse(data.competing.roll(1), "is followed beyond a competing event", "End its follow-up there.")
    for name in ("case_weights", "cluster"):
        if (own := getattr(data, name)) is not None:
            refuse(own != own.roll(1), f"has two values of {name}", "Give each subject one.")

    begins, w = ~adjoins, data.w[first]
    begins[1:] |= data.event[:-1] | (data.z[1:] != data.z[:-1]).any(1) | (data.x[1:] != data.x[:-1]).any(1)
    subject, entry = (first.cumsum(0) - 1)[begins], entry[begins]
    data = data if begins.all() else data.rows(begins.roll(-1))
    zeros = data.time == 0
    data = replace(
        data,
        w=w[subject],
        entry=entry if entry.any() else None,
        time=positive_times(data.event, data.time, data.time.masked_fill(zeros, torch.inf).min()),
        at_zero=zeros if zeros.any() else None,
        subject=subject if len(subject) > len(w) else None,
    )
    return data, rows[begins], rows[first][subject]


def to_first_event(data: SurvivalData) -> SurvivalData:
    """One row for each subject, with the covariates at its start. A gap censors it."""
    if data.subject is None:
        return data
    first = is_first(data.subject)
    goes_on = torch.zeros_like(first)
    if data.entry is not None:
        goes_on = ~first.roll(-1) & ~data.event & (data.entry.roll(-1) == data.time)
    stops = (~goes_on).nonzero()[:, 0]
    last, start = stops[is_first(data.subject[stops])], data.rows(first)
    outcome: dict[str, Any] = {
        name: part[last]
        for name in ("event", "time", "lower", "competing", "at_zero")
        if (part := getattr(data, name)) is not None
    }
    entry = start.entry if start.entry is not None and start.entry.any() else None
    return replace(start, **outcome, entry=entry, subject=None)
