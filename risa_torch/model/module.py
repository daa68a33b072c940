"""A fit held as a torch module: its tensors are buffers, and its ``state_dict`` is the stored form."""

import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from risa_torch.errors import InputError, NotFittedError
from risa_torch.model import stored_form
from risa_torch.model.fits import AnyFit
from risa_torch.networks.network import OWN
from risa_torch.networks.own import MakeModule


def as_bytes(document: dict[str, Any]) -> Tensor:
    """JSON data as a tensor, so that a ``state_dict`` holds tensors only."""
    return torch.frombuffer(bytearray(json.dumps(document).encode()), dtype=torch.uint8).clone()


def from_bytes(state: Tensor) -> dict[str, Any]:
    return json.loads(state.cpu().float().round().byte().numpy().tobytes())


class FitModule(nn.Module):
    """``.to()`` moves the fit, and a fit can be loaded into a module that has none."""

    network: str | MakeModule | None
    _result: AnyFit | None
    _follow_up = torch.inf  # the longest time in the fitted data, where that is known

    def __init__(self) -> None:
        super().__init__()
        self._result = None
        # Empty, and moved with the module, so that an unfitted one remembers where a fit belongs.
        self._placement: Tensor | None = None
        self._template: dict[str, nn.Module] = {}  # in a dict, so that torch does not take it for a child

    @property
    def _fit(self) -> AnyFit:
        if self._result is None:
            raise NotFittedError("The model is not fitted: call fit first, or load a saved model.")
        return self._result

    def _own_buffers(self) -> dict[str, Tensor]:
        return {} if self._result is None else stored_form.tensors_of(self._result)

    def _hold(self, result: AnyFit | None) -> None:
        """Replace any earlier fit, and leave a user's own buffers."""
        for name in self._own_buffers():
            del self._buffers[name]
        self._result = result
        self._buffers.update(self._own_buffers())
        self._template, self._follow_up = {}, (result and result.inputs.follow_up) or torch.inf
        if result is not None and callable(self.network):
            self._module()  # now, since a compiled prediction cannot make it

    def _module(self) -> nn.Module | None:
        """A template of the user's own module, if the fit has one."""
        network, make = self._fit.inputs.network, self.network
        if network is None or network.kind != OWN:
            return None
        if OWN not in self._template:
            if not callable(make):
                raise InputError(
                    "This model was fitted with your own module, which is code and was not stored. Pass "
                    "the function that makes it: load(path, network=...), or for a state_dict, "
                    "RISAModel(network=...)."
                )
            self._template = {OWN: network.template(make)}
        return self._template[OWN]

    def _stored_facts(self) -> stored_form.Facts:
        return {} if self._result is None else stored_form.facts_of(self._result)

    def _follow_buffers(self) -> None:
        """Make the fit again from buffers that torch or the user has replaced."""
        if self._result is not None:
            tensors: dict[str, Any] = {name: self._buffers[name] for name in self._own_buffers()}
            self._result = stored_form.fit_of(tensors, stored_form.facts_of(self._result))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        unplaced = torch.empty(0, dtype=torch.float64, device="cpu")
        self._placement = fn(unplaced if self._placement is None else self._placement)
        super()._apply(fn, recurse)
        self._follow_buffers()
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("_buffers", ()) and name in self._own_buffers():
            self._buffers[name] = value
            return self._follow_buffers()
        return super().__setattr__(name, value)

    def get_extra_state(self) -> Tensor:
        return as_bytes({"facts": self._stored_facts(), "buffers": list(self._own_buffers())})

    def set_extra_state(self, state: Tensor) -> None:
        """The facts have been read with the tensors."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # The buffers depend on the fit, so they are made from the state before it is copied in.
        if (state := state_dict.get(f"{prefix}_extra_state")) is not None:
            document, place = from_bytes(state), self._place()
            if lacking := [prefix + name for name in document["buffers"] if prefix + name not in state_dict]:
                return args[2].extend(lacking)  # torch's list of missing keys
            tensors = {name: state_dict[prefix + name] for name in document["buffers"]}
            for name, value in tensors.items():
                like = value if place is None else place
                tensors[name] = value.to(
                    like.device, like.dtype if value.is_floating_point() else None, copy=True
                )
            self._hold(stored_form.fit_of(tensors, document["facts"]) if document["facts"] else None)
            # A state of an earlier version lacks the buffers that came later.
            state_dict = {prefix + name: value for name, value in self._own_buffers().items()} | state_dict
        return super()._load_from_state_dict(state_dict, prefix, *args)

    def _place(self) -> Tensor | None:
        """A tensor with the device and dtype that a loaded fit should take; None keeps the state's own."""
        return self._placement if self._result is None else self._result.estimate.rho

    if not TYPE_CHECKING:  # Otherwise type checkers would accept any attribute.

        def __getattr__(self, name: str) -> Any:
            # Python comes here when a property raises NotFittedError, and nn.Module would hide its message.
            if isinstance(attribute := getattr(type(self), name, None), property):
                return attribute.fget(self)
            return super().__getattr__(name)
