"""The package's errors and warnings, and the wording that they share."""

import re
from collections.abc import Sequence

_ROWS_SHOWN = 5

FULL_MEMORY = re.compile(
    r"\w*MemoryError|(Runtime|Accelerator)Error: .*(out of memory|CPUAllocator|_alloc\b|ALLOC_FAILED)"
)
"""Matches ``Type: message`` of an exhausted memory, for which torch has no single exception."""


class InputError(ValueError):
    """A ``ValueError`` for data, a setting or a file that cannot be used. It names the remedy."""


class NotFittedError(InputError, AttributeError):
    """A result was asked of a model that does not hold it. It is an ``InputError``."""


class RISAWarning(UserWarning):
    """The fit finished, but its result needs care."""


class ConvergenceWarning(RISAWarning):
    """A solver stopped at its iteration limit. It is a ``RISAWarning``."""


def name_rows(rows: Sequence[object]) -> str:
    """Word a list of rows for a message: ``rows 3, 8, 9, 12, 20 and 4 more``."""
    listed = ", ".join(str(row) for row in rows[:_ROWS_SHOWN])
    more = f" and {len(rows) - _ROWS_SHOWN} more" if len(rows) > _ROWS_SHOWN else ""
    return f"row{'s' if len(rows) > 1 else ''} {listed}{more}"
