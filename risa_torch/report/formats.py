"""Numbers and lists as they are written, in sentences, tables and figures alike."""

import math
from collections.abc import Iterable


def figure(value: float) -> str:
    """A number to about three digits, with no exponent in the usual range."""
    if math.isnan(value):
        return "n/a"
    if 0.99 <= value < 1.1:  # A ratio per year of age, say, has all its meaning in the later digits.
        return f"{value:.{4 if 0 < abs(value - 1) < 0.005 else 3}f}"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:#.3g}".rstrip(".")


def with_interval(estimate: float, lower: float, upper: float) -> str:
    return f"{figure(estimate)} (95% interval {figure(lower)} to {figure(upper)})"


def percent(share: float) -> str:
    """A share in whole percent, which never rounds to none or all."""
    return "under 1%" if share < 0.005 else "over 99%" if share > 0.995 else f"{share:.0%}"


def p_is(p: float) -> str:
    """A p-value in a sentence."""
    return "p < 0.001" if p < 0.001 else f"p = {p:.{2 + (p < 0.1)}f}"


def amount(value: float) -> str:
    return f"{value:,.10g}" if 1e-4 <= abs(value) < 1e10 else f"{value:g}"


def rounded(value: float, digits: int) -> str:
    return amount(float(f"{value:.{digits}g}"))


def in_series(words: Iterable[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last
