"""Event times that cluster at visits. Read as exact, each cluster would pass for a group."""

import torch
from torch import Tensor

_EVENTS = 500  # enough to see a schedule; with more, events between visits would fill its gaps
_VOID = 6.0  # expected events in an empty stretch; by chance, under 2% of a range lies in such stretches


def cluster_at_visits(times: Tensor, unit: float) -> bool:
    """Whether 40% of the range in which these event times should fall lies empty, between visits.

    ``times`` are in random order, and rounded to ``unit``. Events are expected at their mean density
    within a factor of two. Tight groups leave empty stretches too, but a group's width grows in
    proportion to its time, and a visit's does not.
    """
    t = times[:_EVENTS].double().sort().values
    middle = (t[1:] * t[:-1]).sqrt()
    near = torch.searchsorted(t, 2 * middle) - torch.searchsorted(t, middle / 2)
    expected = (t.diff() - unit).clamp(min=0) * near / (1.5 * middle)
    void = expected > _VOID
    if len(t) < 2 or not expected[void].sum() > 0.4 * len(t):
        return False
    edges = [0, *(void.nonzero()[:, 0] + 1).tolist(), len(t)]
    clumps = [t[a:b].tolist() for a, b in zip(edges, edges[1:], strict=False) if b - a >= 5]  # noqa: RUF007
    widths = [
        (c[-1 - len(c) // 5] - c[len(c) // 5] + unit + 1e-9 * float(t[0])) / c[len(c) // 2] for c in clumps
    ]
    half = len(clumps) // 2
    return len(clumps) >= 3 and sum(widths[:half]) > 1.5 * sum(widths[-half:])
