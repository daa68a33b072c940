"""Checks of scalar settings."""

import math
import numbers
from collections.abc import Collection

from risa_torch.errors import InputError


def number_above(name: str, value: object, bound: float, reason: str = "") -> float:
    """Return ``value`` as a finite float greater than ``bound``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not bound < float(value) < math.inf:
        raise InputError(f"{name} is {value!r}: pass a finite number greater than {bound:g}{reason}.")
    return float(value)


def whole_number(name: str, value: object, least: int) -> int:
    """Return ``value`` as an int of at least ``least`` that fits in 63 bits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) < 2**63:
        raise InputError(f"{name} is {value!r}: pass a whole number of at least {least}.")
    return int(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return ``value`` if it is among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}: choose one of {', '.join(map(repr, choices))}.")
    return value
