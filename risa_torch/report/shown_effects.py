"""Effects as rows of a table or a forest plot."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from risa_torch.coding.coding import Coding
from risa_torch.model.estimates import Effect
from risa_torch.model.predicted_effects import SCALES
from risa_torch.model.validation import Validation
from risa_torch.report.terms import when

HAZARD = "hazard"  # the scale of Cox regression
LABELS = {"higher": "Predicted higher", "lower": "Predicted lower", "difference": "Higher against lower"}


class ShownEffect(NamedTuple):
    """One effect, as a ratio, in percentage points or in units of time."""

    group: Hashable
    estimate: float
    lower: float
    upper: float
    p: float
    decimals: int = 0

    @property
    def is_known(self) -> bool:
        return all(map(math.isfinite, (self.estimate, self.lower, self.upper))) and self.lower < self.upper

    def number(self, value: float, sign: str = "") -> str:
        is_usual = 10**-self.decimals <= abs(value) < 1e7
        return f"{value:{sign},.{self.decimals * (abs(value) < 1000)}f}" if is_usual else f"{value:{sign}.1g}"

    @property
    def text(self) -> str:
        if not self.is_known:
            return "cannot be determined"
        return f"{self.number(self.estimate)} ({self.limits()})"

    def limits(self, sign: str = "") -> str:
        ends = (self.number(end, sign) for end in (self.lower, self.upper))
        return " to ".join(ends) if self.is_known else "unknown"

    @property
    def signed(self) -> str:
        """The estimate of a difference."""
        return self.number(self.estimate, "+")


def as_row(effect: Effect, decimals: int = 0) -> ShownEffect:
    values = np.array([effect.estimate, effect.lower, effect.upper])
    if math.isinf(effect.se):
        values[:] = math.nan
    with np.errstate(over="ignore"):
        shown = {"log_time": np.exp(values), "rmst": values}.get(effect.scale, 100 * values)
    estimate, lower, upper = shown.tolist()
    return ShownEffect(effect.group, estimate, lower, upper, effect.p, decimals)


def alike(rows: list[ShownEffect]) -> list[ShownEffect]:
    """The rows of one scale, with the decimals that its shortest interval needs."""
    sizes = [abs(row.estimate) for row in rows if 0 < abs(row.estimate) < math.inf]
    width = min((row.upper - row.lower for row in rows if row.is_known), default=min(sizes, default=1.0))
    return [row._replace(decimals=max(0, 1 - math.floor(math.log10(width / 3)))) for row in rows]


def scale_title(scale: str, horizon: float, coding: Coding) -> str:
    kind, time = "cause-specific " * bool(coding.competing_codes), when(horizon, coding)
    return {
        HAZARD: f"{kind}{'rate' if coding.recurs else 'hazard'} ratio".capitalize(),
        "log_time": "Time ratio",
        "incidence": f"Difference in cumulative incidence at {time} (% points)",
        "survival": f"Difference in {kind}survival at {time} (% points)",
        "rmst": f"Difference in {kind}mean time up to {time}",
    }[scale]


def validated_effects(validation: Validation, coding: Coding) -> dict[str, list[ShownEffect]]:
    """Each scale's title and its rows, in the order of ``LABELS``. The time ratio is first."""
    found = {(effect.scale, effect.group): effect for effect in validation.effects}
    return {
        scale_title(scale, validation.horizon, coding): alike(
            [as_row(found[scale, group]) for group in LABELS]
        )
        for scale in SCALES
    }
