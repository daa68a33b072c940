"""A finished mixture in the user's units."""

from dataclasses import replace

import torch
from torch import Tensor

from risa_torch.fusion.path import FusionPath, restore_path
from risa_torch.mixture.blocks import Units
from risa_torch.mixture.blocks.base import Standardised
from risa_torch.mixture.params import Params
from risa_torch.mixture.spec import Spec
from risa_torch.ops.codes import MEMBERSHIP
from risa_torch.search.prepare import Prepared


def units_of(prepared: Prepared, params: Params) -> Units:
    """The way back from one fit's θ."""
    source, scaling, inverse = prepared.source, prepared.scaling, prepared.scaling.inverse.cpu()
    own = {
        name: torch.stack(parts).cpu()
        for name, parts in prepared.designs.items()
        if params.layout.places[name].columns
    }
    origin, size = _origin_of(prepared, params.spec), len(inverse)
    moved = _moving(prepared, prepared.origin - origin, size)
    return Units(
        scaling.scale,
        scaling.scale * moved @ inverse @ prepared.views.rotation(params.spec.varying, inverse.shape[1]),
        moved @ _padded(prepared.views.scaling.centre, size),
        origin,
        prepared.gate_inverse.cpu(),
        (
            source.z.shape[1],
            source.x.shape[1],
            source.w.shape[1],
            0 if source.terms is None else source.terms.shape[1],
        ),
        source.intercept,
        {name: Standardised(*parts) for name, parts in own.items()},
        {name: matrix.cpu() for name, matrix in prepared.combinations.items()},
    )


def path_in_user_units(prepared: Prepared, path: FusionPath) -> FusionPath:
    """The subjects' own effects. Where z spans a constant, their baselines are those at z = 0."""
    scaling, q = prepared.scaling, len(prepared.origin)
    if prepared.origin.any():
        in_z = not prepared.constant[q:].any()
        moved = _moving(prepared, prepared.origin * in_z, len(scaling.centre)).to(scaling.centre)
        scaling = replace(scaling, inverse=moved @ scaling.inverse, centre=moved @ scaling.centre)
    path = restore_path(path, scaling)
    return replace(path, beta=path.beta[:, : len(prepared.constant) - q])  # without any further terms


def _origin_of(prepared: Prepared, spec: Spec) -> Tensor:
    """A column keeps its origin only where that matters: groups differ in its effect, and not in baseline."""
    flags = spec.varying.columns
    matters = spec.k > 1 and not prepared.views.spans_constant(flags)
    return prepared.origin * prepared.origin.new_tensor(flags) * matters


def _moving(prepared: Prepared, shift: Tensor, size: int) -> Tensor:
    """The matrix that turns the coefficients of z − ``shift`` into those of z, by moving the constant."""
    return shift.new_ones(size).diag() - _padded(prepared.constant, size).outer(_padded(shift, size))


def _padded(values: Tensor, size: int) -> Tensor:
    return torch.nn.functional.pad(values, (0, size - len(values)))


def in_order(params: Params, units: Units) -> Params:
    """One fit with its groups sorted by their first varying effect, and measured against the first."""
    effects = units.effects(params)[0, :, params.spec.varying.columns.index(True)]
    fit = params.with_groups([effects.argsort(stable=True).tolist()])
    for name, place in fit.layout.places.items():
        if place.block.predictor == MEMBERSHIP:
            fit.block(name).sub_(fit.block(name)[:, :1].clone())
    if fit.spec.own_spread:
        first = fit.block("group_spread")[0, 0, 0].clone()
        fit.block("group_spread").sub_(first)
        fit.log_sigma.add_(first)
    return fit
