"""What a fitter adds to its model's file."""

import os
from typing import Any

from risa_torch.coding.coding import Coding
from risa_torch.errors import InputError
from risa_torch.model import RISAModel

_FORMAT = 1


def as_metadata(coding: Coding, horizon: float, account: dict[str, Any]) -> dict[str, Any]:
    return {"table": {"format": _FORMAT, "coding": coding.as_dict(), "horizon": horizon, "account": account}}


def from_metadata(model: RISAModel, path: str | os.PathLike[str]) -> tuple[Coding, float]:
    """The coding and the horizon of a model that was read from ``path``."""
    table = (model.metadata_ or {}).get("table")
    if not isinstance(table, dict):
        raise InputError(f"{os.fspath(path)!r} holds a model without formulas. Load it with RISAModel.load.")
    if table.get("format") != _FORMAT:
        raise InputError(f"The formulas in {os.fspath(path)!r} are in a newer format. Upgrade risa-torch.")
    try:
        return Coding.from_dict(table["coding"]), float(table["horizon"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The formulas in {os.fspath(path)!r} are damaged; fit the model again. {error}"
        ) from None
