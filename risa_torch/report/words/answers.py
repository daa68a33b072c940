"""The overall effect in words."""

from risa_torch.report.findings import Findings
from risa_torch.report.words.caveats import other_control, reading


def overall_effects(found: Findings) -> list[str]:
    """Each arm's effect with the model's beside it, and what may be concluded. Each method is named once."""
    sentences: list[str | None] = []
    for one in found.overall:
        method = one.method if one.found.model_free else None
        sentences += [method, one.sentence] if one.found.separated_by else [one.sentence, method]
        sentences.append(None if found.objection else one.beside_the_model)
    return (
        [*dict.fromkeys(filter(None, sentences)), reading(found), *other_control(found)] if sentences else []
    )
