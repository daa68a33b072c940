"""The package's errors and warnings, and the wording that they share."""

from collections.abc import Sequence


class InputError(ValueError):
    """Data, a setting or a file cannot be used. The message names the cause and the remedy."""


class NotFittedError(InputError, AttributeError):
    """A result was asked of a model that does not hold it."""


class RISAWarning(UserWarning):
    """The fit finished, but its result needs care."""


class ConvergenceWarning(RISAWarning):
    """A solver stopped at its iteration limit."""


def name_rows(rows: Sequence[object], shown: int = 5) -> str:
    """Word a list of rows for a message: ``rows 3, 8, 9, 12, 20 and 4 more``."""
    listed = ", ".join(str(row) for row in rows[:shown])
    more = f" and {len(rows) - shown} more" if len(rows) > shown else ""
    return f"row{'s' if len(rows) > 1 else ''} {listed}{more}"
