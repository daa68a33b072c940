"""The module that holds a fit: its buffers, its attributes and its ``state_dict``."""

import json
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from risa_torch.errors import NotFittedError
from risa_torch.fusion.path import FusionPath
from risa_torch.inference.diagnostics import Diagnostics
from risa_torch.model import summary
from risa_torch.selection.result import PER_SUBJECT, Result

if TYPE_CHECKING:
    import pandas as pd

_FACTS = {
    f"{name}_": name for name in ("n_groups", "n_subjects", "n_events", "errors", "lambda", "converged")
}


class FittedModule(nn.Module):
    """Fitted tensors are buffers, so ``.to()`` moves them; all else about a fit is JSON."""

    def __init__(self) -> None:
        super().__init__()
        self._fit_facts: dict[str, Any] = {}

    def _hold(self, result: Result) -> None:
        """Replace any earlier fit."""
        self._buffers.clear()
        for name, value in result.tensors.items():
            self.register_buffer(name, value)
        self._fit_facts = result.facts

    @property
    def _facts(self) -> dict[str, Any]:
        if not self._fit_facts:
            raise NotFittedError("The model is not fitted: call fit first, or load a saved model.")
        return self._fit_facts

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("__") or not (name.endswith("_") or name in ("summary", "_facts")):
                raise
        facts = self.__dict__.get("_fit_facts")
        if not facts:
            raise NotFittedError("The model is not fitted: call fit first, or load a saved model.")
        if name in _FACTS:
            return facts[_FACTS[name]]
        if name in PER_SUBJECT:
            raise NotFittedError(
                f"{name} is missing, because the model was saved without its subjects. "
                "Use predict_membership, or save with subjects=True."
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def path_(self) -> FusionPath:
        """Each λ's groups, loss, modified BIC, iterations and convergence."""
        parts: dict[str, Any] = {f.name: self._buffers.get(f"_path_{f.name}") for f in fields(FusionPath)}
        return FusionPath(**{**parts, "n_rows": self._facts["path_rows"]})

    @property
    def diagnostics_(self) -> Diagnostics:
        """The fit's warnings and the figures behind them."""
        stored = self._facts["diagnostics"]
        return Diagnostics(**{**stored, "warnings": dict(stored["warnings"])})

    @property
    def selection_(self) -> "pd.DataFrame":
        """Each K against the criterion (lower is better), beside the modified BIC's choice."""
        return summary.selection_table(self._facts, self.path_.mbic_n_groups)

    @property
    def summary(self) -> "pd.DataFrame":
        """The coefficients with standard errors, 95% intervals and p-values, as in lifelines."""
        return summary.coefficient_table(self, self._facts)

    def contrasts(self) -> "pd.DataFrame":
        """The differences between the groups' effects. Their p-values take the number of groups as given."""
        return summary.contrast_table(self.rho_, self.covariance_, self._facts["names"]["z"])

    def get_extra_state(self) -> Tensor:
        """The facts as bytes, so that a ``state_dict`` holds tensors only."""
        text = json.dumps({"facts": self._fit_facts, "buffers": list(self._buffers)})
        return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8).clone()

    def set_extra_state(self, state: Tensor) -> None:
        self._fit_facts = _decode(state)["facts"]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # The buffers depend on the fit, so they are made from the state before it is copied in.
        # One that the state lacks gets a stand-in, which torch then reports as missing.
        if (state := state_dict.get(f"{prefix}_extra_state")) is not None:
            names = _decode(state)["buffers"]
            self._hold(Result({name: state_dict.get(prefix + name, state).clone() for name in names}, {}))
        super()._load_from_state_dict(state_dict, prefix, *args)


def _decode(state: Tensor) -> dict[str, Any]:
    return json.loads(state.cpu().numpy().tobytes())
