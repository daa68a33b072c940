"""A validation's effects as they are shown: in rows for the table and the forest plot, and in words."""

import math
from dataclasses import dataclass, replace

import numpy as np

from risa_torch.formulas.coding import Coding
from risa_torch.inference.modifiers import LEVEL, ModifierTest
from risa_torch.model.validation import Effect, Validation
from risa_torch.report.modifiers import change
from risa_torch.report.shown import amount, p_is

LABELS = {"higher": "Predicted higher", "lower": "Predicted lower", "difference": "Higher against lower"}


@dataclass(frozen=True)
class Row:
    """One effect, as a time ratio, in percentage points of survival or in units of time."""

    group: str
    estimate: float
    lower: float
    upper: float
    p: float
    decimals: int = 0

    @property
    def is_known(self) -> bool:
        return all(map(math.isfinite, (self.estimate, self.lower, self.upper))) and self.lower < self.upper

    @property
    def text(self) -> str:
        if not self.is_known:
            return "cannot be determined"
        decimals = self.decimals
        estimate, lower, upper = (
            f"{value:,.{decimals}f}" if 10**-decimals <= abs(value) < 1e7 else f"{value:.1g}"
            for value in (self.estimate, self.lower, self.upper)
        )
        return f"{estimate} ({lower} to {upper})"


def _row(effect: Effect) -> Row:
    values = np.array([effect.estimate, effect.lower, effect.upper])
    with np.errstate(over="ignore"):
        shown = {"log_time": np.exp(values), "survival": 100 * values, "rmst": values}[effect.scale]
    estimate, lower, upper = shown.tolist()
    return Row(effect.group, estimate, lower, upper, effect.p)


def _alike(rows: list[Row]) -> list[Row]:
    """The rows of one scale, with the decimals that its shortest interval needs."""
    width = min((row.upper - row.lower for row in rows if row.is_known), default=1.0)
    return [replace(row, decimals=max(0, 1 - math.floor(math.log10(width / 3)))) for row in rows]


def by_scale(validation: Validation) -> dict[str, list[Row]]:
    """Each scale's title and its rows, in the order of ``LABELS``. The time ratio is first."""
    horizon, found = amount(validation.horizon), {(e.scale, e.group): e for e in validation.effects}
    titles = {
        "log_time": "Time ratio",
        "survival": f"Difference in survival at {horizon} (% points)",
        "rmst": f"Difference in mean time up to {horizon}",
    }
    return {title: _alike([_row(found[scale, group]) for group in LABELS]) for scale, title in titles.items()}


def in_words(
    validation: Validation, coding: Coding, test: ModifierTest | None, *, cured: bool = False
) -> str:
    """The two validated time ratios, and whether they bear the search out. ``cured`` is of the main model."""
    higher, lower, ratio = by_scale(validation)["Time ratio"]
    start = (
        f"Validation on {int((validation.assigned >= 0).sum()):,} subjects, grouped without their outcomes:"
    )
    if not ratio.is_known:
        return f"{start} the two groups' time ratios cannot be compared, for lack of events."
    if ratio.p > LEVEL:
        found = test is not None and test.rejects
        verdict = "does not confirm the difference, nor rule it out" if found else "shows no clear difference"
    elif ratio.estimate < 1:
        verdict = "is the reverse of what was predicted"
    elif test is not None and not test.rejects:
        verdict = "suggests a difference that the global test did not find"
    else:
        verdict = "supports a difference"
    note = " These ratios count the cured too, so they cannot be compared with those among the uncured."
    return (
        f"{start} the time ratio for {change(validation.effect_of, coding)}, with its 95% interval, is "
        f"{higher.text} where it was predicted to be higher, and {lower.text} where lower. That {verdict} "
        f"({p_is(ratio.p)}).{note * cured}"
    )
