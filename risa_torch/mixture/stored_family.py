"""The inverse of ``Family.stored``."""

from collections.abc import Mapping
from typing import Any

from risa_torch.mixture.families import get_family
from risa_torch.mixture.frailty import FRAILTY, FirstEvent
from risa_torch.mixture.laws import Family
from risa_torch.mixture.shaped import Flexible
from risa_torch.mixture.transformation import Transformed


def family_of(facts: Mapping[str, Any]) -> Family:
    """``facts`` also hold the family's name, as ``"errors"``."""
    if "proportional" in facts:
        kind = FirstEvent if facts["errors"] == FRAILTY else Transformed
        return kind(facts["proportional"], facts["knots"], facts["bulk"], facts["onset"])
    if facts["errors"] == "flexible":
        return Flexible(facts["knots"], facts["level"])
    return get_family(facts["errors"])
