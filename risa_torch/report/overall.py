"""The overall effect in words, where it acts on cure and so no time ratio holds all of it."""

from risa_torch.report.analysis import Analysis
from risa_torch.report.modifiers import sides
from risa_torch.report.shown import amount, block, effect_columns


def overall_effects(fitter: Analysis) -> list[str]:
    """A sentence for each such column of two values. A loaded fitter has no subjects to average over."""
    model, coding, sentences = fitter.model_, fitter._coding, []
    if model._data is None or model._fit.horizon is None or "misfit" in model.diagnostics_.warnings:
        return []
    in_cure = block(model.summary, "cure").index
    for name in effect_columns(coding):
        if name in in_cure and (pair := sides(name, coding)):
            found = model._mean_change_in_survival(name, model._fit.horizon)
            if found.se.isfinite():
                estimate, _, lower, upper = (round(100 * float(value)) for value in found)
                sentences.append(
                    f"Overall, by this model, the share with no event by time {amount(model._fit.horizon)} "
                    f"differs by {estimate:+d} percentage points (95% interval {lower:+d} to {upper:+d}) "
                    f"with {pair[1]}, against {pair[0]}. That combines the effects on time and on cure."
                )
    return sentences
