"""The effects that a treatment can be given, in a planned trial or in real data."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from risa_torch.data.checks import number_above
from risa_torch.errors import InputError
from risa_torch.inference.redraw import censoring_times

IN_A_SHARE = ("hidden", "marked")  # the others act on every treated subject
CHANGING = ("delayed", "waning")
EFFECTS = ("none", "constant", *CHANGING, *IN_A_SHARE)
_EARLY_EVENTS = 0.3  # the share of the events that come before a planted effect changes


def check_share(name: str, value: Any, *, may_be_zero: bool = False) -> None:
    if not (may_be_zero and value == 0) and number_above(name, value, 0) >= 1:
        raise InputError(f"{name} is {value!r}: pass a share below 1, such as 0.3 for 30%.")


def time_factor(effect: str, ratio: Any, change_point: Any, time: NDArray) -> Any:
    """What multiplies an untreated ``time``.

    A delayed effect stretches only the time after the change point, and a waning one only that before it.
    """
    if effect not in CHANGING:
        return 1.0 if effect == "none" else ratio
    early = np.minimum(change_point / time, 1)
    return 1 + (ratio - 1) * (early if effect == "waning" else 1 - early)


def usual_change_point(event: NDArray, time: NDArray) -> float:
    return float(np.quantile(time[event], _EARLY_EVENTS))


def drawn_censoring_times(event: NDArray, time: NDArray, rng: np.random.Generator) -> NDArray:
    """A censored subject's own time; for an event, a draw from the censoring curve beyond its time."""
    uniform = torch.tensor(rng.random((1, len(time))))
    draws = censoring_times(torch.tensor(event), torch.tensor(time), uniform)
    return np.minimum(draws[0].numpy(), time.max())


def lengthened(
    event: NDArray, time: NDArray, factor: NDArray, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """The events and times after each event's time is multiplied by its ``factor``, which is at least 1.

    A censored subject stays as it was. An event is still seen only if it comes before a drawn censoring
    time. Whole numbers stay whole.
    """
    whole, n = bool((time == time.round()).all()), len(time)
    limit = drawn_censoring_times(event, time, rng)
    later = (time + rng.uniform(-0.5, 0.5, n)) * factor if whole else time * factor
    later = np.maximum(later.round(), 1) if whole else later
    moved = event & (factor != 1)
    return np.where(moved, later <= limit, event), np.where(moved, np.minimum(later, limit), time)
