"""A finished mixture in the user's units."""

import math

import torch
from torch import Tensor

from risa_torch.mixture.coefficients import Coefficients
from risa_torch.mixture.params import Params
from risa_torch.mixture.spec import Spec
from risa_torch.ops.codes import LOCATION
from risa_torch.search.prepare import Prepared


def in_user_units(prepared: Prepared, params: Params) -> tuple[Params, Coefficients, Tensor]:
    """One fit with its groups in order, its coefficients, and the derivative of their ``flat()`` in θ."""
    units = _Units(prepared, params)
    params = _in_order(params, units)
    theta = params.theta
    # The map is affine, so its values at 0 and at the unit vectors give its derivative.
    points = torch.cat([theta, 0 * theta, torch.diag(torch.ones_like(theta[0]))])
    found = units.coefficients(Params(params.layout, params.specs * len(points), points))
    estimate = Coefficients.of(**{name: values[0] for name, values in found.items()})
    estimate, place = estimate.but(sigma=estimate.sigma.exp()), estimate.positions()
    jacobian = theta.new_zeros(len(estimate.flat()), theta.shape[1])
    for name, values in found.items():
        jacobian[place[name]] = (values[2:] - values[1]).movedim(0, -1)
    jacobian[place.sigma] *= estimate.sigma
    return params, estimate, jacobian


class _Units:
    """The way back from one fit's θ, on the host."""

    def __init__(self, prepared: Prepared, params: Params) -> None:
        inverse, self._prepared = prepared.scaling.inverse.cpu(), prepared
        self._origin = _origin_of(prepared, params.spec)
        moved = _moving(prepared, prepared.origin - self._origin, len(inverse))
        rotation = prepared.views.rotation(params.spec.varying, inverse.shape[1])
        self._slopes = prepared.scaling.scale * moved @ inverse @ rotation
        self._centre = moved @ _padded(prepared.views.scaling.centre, len(inverse))

    def effects(self, params: Params) -> Tensor:
        """Each group's coefficients of z − origin, any intercept, x and any further terms, ``(b, K, d)``."""
        return self._centre + params.locations @ self._slopes.T

    def coefficients(self, params: Params) -> dict[str, Tensor]:
        """For a batch of values. All are affine in θ, so σ is given as its logarithm."""
        prepared, source, effects = self._prepared, self._prepared.source, self.effects(params)
        (q, p, m), unit = (part.shape[1] for part in (source.z, source.x, source.w)), prepared.scaling.scale
        sizes = [q, int(source.intercept), p, 0 if source.terms is None else source.terms.shape[1]]
        first, intercept, beta, confounders, shift = effects[:, 0].split(
            [*sizes, effects.shape[2] - sum(sizes)], 1
        )
        logits, own = params.gate @ prepared.gate_inverse.cpu().T, params.block("group_spread").flatten(1)
        varies = effects.new_tensor(params.spec.varying.columns) > 0
        found = {
            "rho": effects[:, :, :q].where(
                varies, first[:, None]
            ),  # a shared effect is equal to the last digit
            "intercept": intercept.sum(1),
            "beta": beta,
            "sigma": params.log_sigma + own.sum(1) / params.spec.k + math.log(unit),
            "gamma": logits[:, :, : 1 + m],
            "shape": params.shape,
            "shift": shift,
            "bend": logits[:, :, 1 + m :].flatten(1),
        }
        if self._origin.any():
            found["origin"] = self._origin.expand(len(params), -1)
        if confounders.numel():
            found["confounders"] = confounders
        if params.spec.own_spread:
            found["group_spread"] = own - own.mean(1, keepdim=True)
        for name, place in params.layout.filled.items():
            if name in prepared.to_user_units:
                values = params.in_all_columns(name)[:, 0] @ prepared.to_user_units[name].cpu().T
                found[name] = values * (unit if place.block.predictor == LOCATION else 1)
        return found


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


def _in_order(params: Params, units: _Units) -> Params:
    """One fit with its groups sorted by their first varying effect, and measured against the first."""
    effects = units.effects(params)[0, :, params.spec.varying.columns.index(True)]
    fit = params.with_groups([effects.argsort(stable=True).tolist()])
    fit.gate.sub_(fit.gate[:, :1].clone())
    if fit.spec.own_spread:
        first = fit.block("group_spread")[0, 0, 0].clone()
        fit.block("group_spread").sub_(first)
        fit.log_sigma.add_(first)
    return fit
