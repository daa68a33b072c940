"""A result held as a torch module: its tensors are buffers, and its ``state_dict`` is the stored form."""

import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from risa_torch.model import stored
from risa_torch.selection.result import Result, map_tensors


class ResultModule(nn.Module):
    """``.to()`` moves the result, and a fit can be loaded into a module that has none."""

    _result: Result | None

    def __init__(self) -> None:
        super().__init__()
        self._result = None
        # Empty, and moved with the module, so that an unfitted one remembers where a fit belongs.
        self._placement: Tensor | None = None

    def _hold(self, result: Result) -> None:
        """Replace any earlier fit."""
        self._result = result
        self._buffers.clear()
        self._buffers.update(stored.tensors_of(result))

    def _stored_facts(self) -> stored.Facts:
        return {} if self._result is None else stored.facts_of(self._result)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = (
            torch.empty(0, dtype=torch.float64, device="cpu") if self._placement is None else self._placement
        )
        self._placement = fn(before)
        if self._result is not None:
            ResultModule._hold(self, map_tensors(self._result, fn))
        return self

    def get_extra_state(self) -> Tensor:
        """The facts as bytes, so that a ``state_dict`` holds tensors only."""
        text = json.dumps({"facts": self._stored_facts(), "buffers": list(self._buffers)})
        return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8).clone()

    def set_extra_state(self, state: Tensor) -> None:
        """The facts have been read with the tensors."""

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: Any,
    ) -> None:
        # The buffers depend on the fit, so they are made from the state and not copied into.
        if (state := state_dict.get(f"{prefix}_extra_state")) is None:
            return super()._load_from_state_dict(
                state_dict, prefix, metadata, strict, missing, unexpected, errors
            )
        document = json.loads(state.cpu().numpy().tobytes())
        keys = {prefix + name: name for name in document["buffers"]}
        lacking = [key for key in keys if key not in state_dict]
        missing += lacking
        unexpected += [
            key
            for key in state_dict
            if key.startswith(prefix) and key not in (*keys, f"{prefix}_extra_state")
        ]
        if not document["facts"]:
            self._result = None
            self._buffers.clear()
        elif not lacking:
            place = self._place()
            tensors = {name: state_dict[key] for key, name in keys.items()}
            for name, value in tensors.items():
                like = value if place is None else place
                tensors[name] = value.to(
                    like.device, like.dtype if value.is_floating_point() else None, copy=True
                )
            self._hold(stored.result_of(tensors, document["facts"]))
        return None

    def _place(self) -> Tensor | None:
        """A tensor with the device and dtype that a loaded fit should take; None keeps the state's own."""
        return self._placement if self._result is None else self._result.estimate.rho

    if not TYPE_CHECKING:  # Otherwise type checkers would accept any attribute.

        def __getattr__(self, name: str) -> Any:
            # Python comes here when a property raises NotFittedError, and nn.Module would hide its message.
            if isinstance(attribute := getattr(type(self), name, None), property):
                return attribute.fget(self)
            return super().__getattr__(name)
