"""Whether time ratios that differ between periods are the best explanation, on equal terms.

Real data have features at fixed times, such as deaths soon after surgery, that no law of the errors can
fit. A change point in one arm would fit them there, and pass for a changing effect. So the explanations are
compared again with a change at that point for all subjects, which each may take or leave.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from risa_torch.search.sample import Fit


@dataclass(frozen=True)
class EqualTerms:
    """Each explanation's lowest criterion, with or without a change for all."""

    periods: float
    groups: float  # that differ in an effect
    other: float

    @classmethod
    def of(cls, fits: Iterable[Fit]) -> "EqualTerms":
        best = dict.fromkeys(("periods", "groups", "other"), float("inf"))
        for fit in fits:
            kind = "periods" if fit.spec.late else "groups" if fit.spec.effects_differ else "other"
            best[kind] = min(best[kind], fit.criterion)
        return cls(**best)

    @property
    def favour_periods(self) -> bool:
        return self.periods < min(self.groups, self.other)
