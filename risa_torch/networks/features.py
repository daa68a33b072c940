"""The input of a network: x with a row for each subject, and any trailing shape."""

import torch
from torch import Tensor

from risa_torch.data.standardize import centre_and_scale
from risa_torch.data.survival import Array, as_tensor, refuse_rows
from risa_torch.errors import InputError


def check_features(x: Array | None) -> Tensor:
    """Return x as a finite tensor ``(n, ...)`` of at least two dimensions."""
    if x is None:
        raise InputError("x is missing, but the model has a network for its effect. Pass x.")
    features = as_tensor("x", x)
    if features.ndim == 0 or 0 in features.shape[1:]:
        raise InputError(f"x has shape {tuple(features.shape)}: pass a row of values for each subject.")
    features = features[:, None] if features.ndim == 1 else features
    refuse_rows(~features.isfinite().flatten(1).all(1), "x is NaN or infinite", "Drop or impute them.")
    return features


def standardisation(x: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and the scale: of each column of a table, and of all values of an image or a sequence."""
    if x.ndim == 2:
        centre, scale = centre_and_scale(x.double())
    else:
        scale, centre = (part.double() for part in torch.std_mean(x if x.is_floating_point() else x.float()))
    return centre, torch.where(scale > 0, scale, torch.inf)
