"""Harrell's concordance index under delayed entry, intervals and weights, which lifelines' lacks."""

import numpy as np

from risa_torch.coding.outcome import Outcome
from risa_torch.errors import InputError


def concordance(outcome: Outcome, risk: np.ndarray, weights: np.ndarray) -> float:
    """The weighted share of pairs in which the earlier event had the higher risk; ties count half.

    A pair counts if one subject had entered before the other's event, and is known to have outlasted it.
    """
    time, event = outcome.time, outcome.event
    lower = time if outcome.lower is None else outcome.lower
    times = np.unique(time[event])
    due = times.searchsorted(time[event])
    # A subject is a comparison for the event times at positions from its start to just before its stop.
    stop = times.searchsorted(lower, "right") - (event & (lower == time))
    if outcome.entry is None:
        ends, signed, rank = stop, weights, np.unique(risk, return_inverse=True)[1]
    else:
        ends, signed = (
            np.append(stop, times.searchsorted(outcome.entry, "right")),
            np.append(weights, -weights),
        )
        rank = np.tile(np.unique(risk, return_inverse=True)[1], 2)
    own = rank[: len(time)][event]
    limits = np.stack([own, own + 1, np.full_like(own, rank.max() + 1)])
    below, not_above, pairs = _mass_below(rank, ends, signed, limits, due) @ weights[event]
    if pairs <= 1e-9 * weights.min() ** 2:
        raise InputError("No two subjects can be ranked. Score data with an event before another time.")
    return float((below + not_above) / 2 / pairs)


def _mass_below(
    rank: np.ndarray, ends: np.ndarray, weights: np.ndarray, limits: np.ndarray, due: np.ndarray
) -> np.ndarray:
    """Σ weights over rank < limit and end > due. Each bit of a limit stands for one block of ranks."""
    mass, width = np.zeros(limits.shape), max(ends.max(), due.max(initial=0)) + 1
    for bit in range(int(rank.max() + 1).bit_length()):
        keys = (rank >> bit) * width + ends
        order = keys.argsort()
        keys, sums, block = keys[order], np.append(0, weights[order].cumsum()), limits >> bit
        inside = (
            sums[keys.searchsorted(block * width)] - sums[keys.searchsorted((block - 1) * width + due + 1)]
        )
        mass += inside * (block & 1)
    return mass
