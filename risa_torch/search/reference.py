"""The reference value of z. The groups coincide there, and an effect that changes with time starts there."""

import torch
from torch import Tensor


def is_two_valued(z: Tensor) -> Tensor:
    """Whether each column has at most two values, ``(q,)``."""
    return ((z == z.amin(0)) | (z == z.amax(0))).all(0)


def reference_values(z: Tensor) -> Tensor:
    """``(q,)``: the lower of two values, whatever their codes. Otherwise 0, or as near as the data come."""
    low, high = z.amin(0), z.amax(0)
    return torch.where(is_two_valued(z), low, torch.zeros_like(low).clamp(low, high))


def nearest_to_zero(z: Tensor) -> Tensor:
    """Likewise, but 0 wherever it may stand for no exposure: in all but two arms with other codes."""
    low, high = z.amin(0), z.amax(0)
    return torch.where(is_two_valued(z) & (high != 0), low, 0.0)
