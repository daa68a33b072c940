"""New subjects' covariates, checked against a fit."""

import itertools
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from risa_torch.data.frame_labels import column_order
from risa_torch.data.study import label_numbers
from risa_torch.data.survival import Array, check_aligned, check_columns
from risa_torch.errors import InputError
from risa_torch.model.fits import AnyFit
from risa_torch.networks.features import check_features
from risa_torch.networks.network import Network


def as_fitted(fit: AnyFit, block: str, value: Array, name: str) -> Tensor:
    """The argument ``name`` as the columns of one block, in the fit's order and on its device."""
    columns, fitted = check_columns(name, value).to(fit.estimate.rho), fit.inputs.given_names[block]
    if columns.shape[1] != len(fitted):
        raise InputError(
            f"{name} has {columns.shape[1]} columns, but the model was fitted with {len(fitted)} {fitted}. "
            f"Pass {block} as in fit, with one row for each subject."
        )
    order = column_order(name, value, fit.inputs.column_labels.get(block) or fitted)
    return columns if order is None else columns[:, order]


def covariates(
    fit: AnyFit, given: Mapping[str, Array | None], template: nn.Module | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """``z``, ``x`` and ``w``, checked against the fit and on its device, with any network and strata in x."""
    learnt = (
        {} if fit.inputs.network is None else {"x": _learnt(fit, fit.inputs.network, given["x"], template)}
    )
    plain = {k: v for k, v in given.items() if k not in (*learnt, "strata") and (v is not None or k == "z")}
    blocks = {k: as_fitted(fit, k, v, k) for k, v in plain.items()} | learnt
    check_aligned(blocks)
    x, w = (blocks[k] if k in blocks else as_fitted(fit, k, blocks["z"][:, :0], k) for k in "xw")
    x, w = (x, w) if fit.inputs.fences is None else fit.inputs.fences(x, w)
    return blocks["z"], in_strata(fit, x, given.get("strata")), w


def in_strata(fit: AnyFit, x: Tensor, strata: Array | None) -> Tensor:
    """With the columns that stand for the strata. They are 0 for an average one, and so for a new one."""
    if strata is not None and not fit.inputs.strata:
        raise InputError("The model was fitted without strata. Leave them out, or fit again with them.")
    if (table := fit.inputs.of_strata) is None:
        return x
    if strata is None:
        return pad(x, (0, table.shape[1]))
    (numbers, labels), known = (
        label_numbers("strata", strata),
        dict(zip(fit.inputs.strata, itertools.count())),
    )
    places = numbers.new_tensor([known.get(label, -1) for label in labels])[numbers.flatten()]
    columns = pad(table, (0, 0, 0, 1))[places.to(table.device)]
    check_aligned({"z": x, "strata": columns})
    return torch.cat([x, columns], 1)


def _learnt(fit: AnyFit, network: Network, x: Array | None, template: nn.Module | None) -> Tensor:
    features = check_features(x)
    if list(features.shape[1:]) != network.shape:
        raise InputError(
            f"x has shape {tuple(features.shape)}, but the network was fitted with "
            f"(n, {', '.join(map(str, network.shape))}). Pass x as in fit, with one row for each subject."
        )
    order = column_order("x", x, fit.inputs.column_labels.get("x") or network.inputs)
    return network.columns(features if order is None else features[:, order], template)
