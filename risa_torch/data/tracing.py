"""What torch is doing with the present call: running it, tracing it or lowering its precision."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor


def is_transformed() -> bool:
    """Whether the call is inside ``vmap``, ``grad``, ``jvp`` or another transform of ``torch.func``."""
    return torch._C._are_functorch_transforms_active()


def is_eager() -> bool:
    """Whether Python may branch on a tensor's values. It may not while compiling, exporting or mapping."""
    return not torch.compiler.is_compiling() and not is_transformed()


def is_free_to_read(values: Tensor) -> bool:
    """Whether these values can be looked at without waiting for a device."""
    return values.is_cpu and is_eager()


def in_parts(values: Tensor, size: int, dim: int = 0) -> Sequence[Tensor]:
    """Split to save memory, but not in a compiled graph, which would then suit one number of parts only."""
    return [values] if torch.compiler.is_compiling() else values.split(size, dim)


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Switch off any autocast on this device. A log time in bfloat16 has two significant digits."""
    if device.type in ("cpu", "cuda", "xpu", "mps") and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()
