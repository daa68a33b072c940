"""Robust subgroup analysis of right-censored data (RISA) in PyTorch."""

import gc
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

_was_collecting = gc.isenabled()
gc.disable()  # Searching torch's modules for garbage as they load would take a third of the time.
try:
    from risa_torch.errors import ConvergenceWarning, InputError, NotFittedError, RISAWarning
    from risa_torch.fusion.objective import RISAObjective
    from risa_torch.model import RISAModel
    from risa_torch.model.loss import RISAMixtureLoss
finally:
    if _was_collecting:
        gc.enable()

if TYPE_CHECKING:
    from risa_torch.tables import RISAFitter

__version__ = version("risa-torch")

__all__ = [
    "ConvergenceWarning",
    "InputError",
    "NotFittedError",
    "RISAFitter",
    "RISAMixtureLoss",
    "RISAModel",
    "RISAObjective",
    "RISAWarning",
]


def __getattr__(name: str) -> Any:
    if name == "RISAFitter":  # loaded on demand, since it brings pandas and formulaic
        from risa_torch.tables import RISAFitter

        return RISAFitter
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
