"""Whether time ratios that differ between periods are the best explanation, on equal terms.

Real data have features at fixed times, such as deaths soon after surgery, that no law of the errors can
fit. A change point in one arm would fit them there, and pass for a changing effect. So the explanations are
compared again with a change at that point for all subjects, which each may take or leave.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from risa_torch.search.sample import Fit


@dataclass(frozen=True)
class EqualTerms:
    """Each explanation's lowest criterion, with or without a change for all."""

    periods: float
    groups: float  # that differ in an effect
    other: float
    favour_periods: bool

    @classmethod
    def of(cls, fits: Iterable[Fit], handicap: Callable[[Fit], float]) -> "EqualTerms":
        """``fits`` come best first. Against periods, the best groups' criterion gains their ``handicap``."""
        best: dict[str, Fit] = {}
        for fit in fits:
            best.setdefault(
                "periods" if fit.spec.late else "groups" if fit.spec.effects_differ else "other", fit
            )
        periods, groups, other = (
            best[kind].criterion if kind in best else math.inf for kind in ("periods", "groups", "other")
        )
        to_beat = groups + handicap(best["groups"]) if "groups" in best else math.inf
        return cls(periods, groups, other, periods < min(to_beat, other))
