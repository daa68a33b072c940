"""A validation's effects as they are shown: in rows for the table and the forest plot, and in words."""

from risa_torch.inference.modifiers import LEVEL, ModifierTest
from risa_torch.model.effects import SCALES
from risa_torch.model.validation import Validation
from risa_torch.report.analysis import Analysis, to_numpy
from risa_torch.report.modifiers import change
from risa_torch.report.rows import Row, alike, as_row, scale_title
from risa_torch.report.shown import amount, p_is

LABELS = {"higher": "Predicted higher", "lower": "Predicted lower", "difference": "Higher against lower"}


def by_scale(validation: Validation) -> dict[str, list[Row]]:
    """Each scale's title and its rows, in the order of ``LABELS``. The time ratio is first."""
    found = {(effect.scale, effect.group): effect for effect in validation.effects}
    return {
        scale_title(scale, validation.horizon): alike([as_row(found[scale, group]) for group in LABELS])
        for scale in SCALES
    }


def n_subjects(validation: Validation, fitter: Analysis) -> int:
    """How many subjects were given a group."""
    return int(fitter._counts[to_numpy(validation.assigned) >= 0].sum())


def in_words(validation: Validation, fitter: Analysis, test: ModifierTest | None) -> str:
    """Whether the two groups bear the search out, and their effects on the scale of the overall one."""
    (*_, ratio), (higher, lower, _), _ = by_scale(validation).values()
    start = f"Validation on {n_subjects(validation, fitter):,} subjects, grouped without their outcomes,"
    coding = fitter._coding
    if not ratio.is_known:
        return f"{start} has too few events: the two groups' time ratios cannot be compared."
    if ratio.p > LEVEL:
        found = test is not None and test.rejects
        verdict = "does not confirm the difference, nor rule it out" if found else "shows no clear difference"
    elif ratio.estimate < 1:
        verdict = "shows the reverse of what was predicted"
    elif test is not None and not test.rejects:
        verdict = "suggests a difference that the global test did not find"
    else:
        verdict = "supports a difference"
    verdict = f"{start} {verdict} ({p_is(ratio.p)} for equal time ratios)."
    if not (higher.is_known and lower.is_known):
        return verdict
    return (
        f"{verdict} With {change(validation.effect_of, coding)}, {coding.survival} at "
        f"{amount(validation.horizon)} differs by {higher.signed} percentage points ({higher.signed_limits}) "
        f"where the time ratio was predicted to be higher, and by {lower.signed} ({lower.signed_limits}) "
        "where lower."
    )
