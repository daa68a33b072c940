"""Whether the survival curve of all subjects is seen to level off."""

import numpy as np

from risa_torch.data.kaplan_meier import KaplanMeier
from risa_torch.data.survival import SurvivalData

LATE_HAZARD = 0.2  # the most of the cumulative hazard that may fall in the second half of the follow-up


def late_share_of_hazard(data: SurvivalData) -> float:
    """By the Nelson–Aalen estimate. Follow-up ends when nine in ten of the censored have left."""
    if data.event.all():
        return 1.0
    end = float(np.quantile(data.time[~data.event].numpy(), 0.9))
    curve = KaplanMeier(data.event, data.time, entry=data.entry)
    hazard = curve.hazard * (curve.time <= end)
    return float(hazard[curve.time > end / 2].sum() / hazard.sum()) if hazard.any() else 1.0
