"""Tensors inside dataclasses and dictionaries."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

Part = TypeVar("Part")


def map_tensors(part: Part, change: Callable[[Tensor], Tensor]) -> Part:
    """Change every tensor in nested dataclasses and dictionaries."""
    value: Any = part
    if isinstance(value, Tensor):
        value = change(value)
    elif isinstance(value, dict):
        value = {key: map_tensors(item, change) for key, item in value.items()}
    elif is_dataclass(value) and not isinstance(value, type):
        value = replace(value, **{f.name: map_tensors(getattr(value, f.name), change) for f in fields(value)})
    return value


def on_host(part: Part) -> Part:
    """A copy on the CPU, for which a device is awaited once."""
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor.double().flatten())
        return tensor

    map_tensors(part, note)
    copies = iter(torch.cat(found).cpu().split([len(values) for values in found]))
    return map_tensors(part, lambda tensor: next(copies).view(tensor.shape).to(tensor.dtype))
