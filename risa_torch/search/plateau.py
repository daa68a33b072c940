"""Whether the survival curve of all subjects is seen to level off."""

import numpy as np

from risa_torch.data.survival import SurvivalData

LATE_HAZARD = 0.2  # the most of the cumulative hazard that may fall in the second half of the follow-up


def late_share_of_hazard(data: SurvivalData) -> float:
    """By the Nelson–Aalen estimate. Follow-up ends when nine in ten of the censored have left."""
    time, event = data.time.numpy(), data.event.numpy()
    if event.all():
        return 1.0
    end, entry = np.quantile(time[~event], 0.9), 0 * time if data.entry is None else data.entry.numpy()
    failures = time[event & (time <= end)]
    hazard = 1 / (np.sort(entry).searchsorted(failures) - np.sort(time).searchsorted(failures)).clip(min=1)
    return float(hazard[failures > end / 2].sum() / hazard.sum()) if len(failures) else 1.0
