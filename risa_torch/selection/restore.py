"""A finished mixture in the user's units, with its standard errors."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risa_torch.inference.sandwich import transform
from risa_torch.inputs.data import with_constant
from risa_torch.mixture.params import Params
from risa_torch.search.covariates import REACH, centre_and_scale
from risa_torch.search.prepare import Prepared
from risa_torch.search.search import Found
from risa_torch.selection.result import Coefficients


@dataclass(frozen=True)
class Units:
    """The way back from one search's θ."""

    prepared: Prepared
    found: Found

    @property
    def cure_positions(self) -> list[int]:
        """Where each row of u stands among 1, z and x."""
        q = self.prepared.source.z.shape[1]
        return [0, *(1 + j for j in self.prepared.cure_z), *(1 + q + j for j in self.found.cure_columns)]

    def spread_range(self) -> tuple[Tensor, Tensor]:
        """The centre and the reach of each column of x in log σ; 0 for a column that is not in it."""
        x, columns = self.prepared.source.x, self.found.spread_columns
        centre, scale = centre_and_scale(x[:, columns])
        return _placed(centre, columns, x.shape[1]), _placed(REACH * scale, columns, x.shape[1])

    def _linear(self, params: Params) -> list[Tensor]:
        """The linear part of the map for a batch: the fields of ``Coefficients``, with log σ for σ."""
        source, scaling, view = self.prepared.source, self.prepared.scaling, self.found.fit.view
        (q, p), first, form = (source.z.shape[1], source.x.shape[1]), int(source.intercept), params.forms[0]
        effects = scaling.scale * view.coefficients(params) @ scaling.inverse.T
        rho, common, shift = (
            effects[:, :, :q],
            effects[:, 0, q : q + first + p],
            effects[:, 0, q + first + p :],
        )
        rho = torch.where(rho.new_tensor(view.varies) > 0, rho, rho[:, :1])
        own = params.block("group_spread")[:, :, 0] if form.own_spread else torch.zeros_like(rho[:, :, 0])
        scale = centre_and_scale(source.x[:, self.found.spread_columns])[1]
        spread = _placed(params.spread[:, 1:] / scale, self.found.spread_columns, p)
        cure = params.block("cure")[:, 0]
        if form.cure:
            positions = self.cure_positions[: cure.shape[1]]
            centre, scale = centre_and_scale(
                torch.cat([source.z, source.x], 1)[:, [j - 1 for j in positions[1:]]]
            )
            slopes = cure[:, 1:] / scale
            cure = _placed(
                torch.cat([cure[:, :1] - (slopes @ centre)[:, None], slopes], 1), positions, 1 + q + p
            )
        level, gamma = params.spread[:, 0] + own.mean(1), params.gate @ self.prepared.gate_inverse.T
        own, shape = own - own.mean(1, keepdim=True), params.block("shape")[:, :, 0]
        gamma, bend = gamma[:, :, : 1 + source.w.shape[1]], gamma[:, :, 1 + source.w.shape[1] :].flatten(1)
        marked = shift, bend, rho.new_zeros(len(rho), q if shift.shape[1] else 0)
        return [
            rho,
            common[:, :first].sum(1),
            common[:, first:],
            level,
            spread,
            own,
            gamma,
            cure,
            shape,
            *marked,
        ]

    def estimate(self, params: Params) -> Coefficients:
        found = Coefficients(*(part[0] for part in self._linear(params.at(params.theta.double()))))
        scaling, q, first = self.prepared.scaling, found.rho.shape[1], int(self.prepared.source.intercept)
        return replace(
            found,
            rho=found.rho + scaling.centre[:q],
            intercept=found.intercept + scaling.centre[q : q + first].sum(),
            beta=found.beta + scaling.centre[q + first :],
            sigma=scaling.scale * found.sigma.exp(),
        )

    def covariance(self, params: Params, estimate: Coefficients, of_theta: Tensor) -> Tensor:
        """The covariance of ``estimate.flat()``."""
        size = len(of_theta)
        basis = Params(
            params.layout, params.forms * size, torch.eye(size, dtype=torch.float64, device=of_theta.device)
        )
        jacobian = torch.cat([part.reshape(size, -1) for part in self._linear(basis)], dim=1).T
        by_log = replace(estimate.with_flat(torch.ones_like(jacobian[:, 0])), sigma=estimate.sigma).flat()
        return transform(jacobian * by_log[:, None], of_theta.double())

    def in_order(self, params: Params) -> Params:
        """One fit with its groups sorted by their first varying effect, and measured against the first."""
        if params.forms[0].k == 1:
            return params.set(gate=params.theta.new_zeros(()))
        order = self.estimate(params).rho[:, self.found.fit.view.varies.index(True)].argsort(stable=True)
        fit = params.set(rho=params.rho[:, order], gate=params.gate[:, order] - params.gate[:, order[:1]])
        if params.forms[0].own_spread:
            own = params.block("group_spread")[:, order, 0]
            fit = fit.set(group_spread=own - own[:, :1])
            fit.spread[:, 0] += own[:, 0]
        return fit


def _placed(values: Tensor, positions: list[int], size: int) -> Tensor:
    """Zeros of this ``size`` on the last axis, with ``values`` at the ``positions``."""
    placed = values.new_zeros(*values.shape[:-1], size)
    placed[..., positions] = values
    return placed


def positions_in(estimate: Coefficients) -> Coefficients:
    """Where each coefficient stands in ``estimate.flat()``."""
    return estimate.with_flat(torch.arange(len(estimate.flat()), device=estimate.rho.device))


def part_of(covariance: Tensor, *positions: Tensor) -> Tensor:
    """The covariance of some coefficients, from that of all."""
    index = torch.cat([part.flatten() for part in positions])
    return covariance[index][:, index]


def mean_shares(
    logits: Tensor, columns: Tensor, weights: Tensor, covariance: Tensor
) -> tuple[Tensor, Tensor]:
    """The weighted mean of softmax(``logits`` ``(K, 1 + m)`` · (1, columns)), with delta-method errors.

    The errors include the sampling of the covariates.
    """
    if not columns.shape[1]:
        columns, weights = columns[:1], weights[:1]
    design, weights = with_constant(columns), weights / weights.sum()
    shares = (design @ logits.T).softmax(1)
    mean, weighted = weights @ shares, shares * weights[:, None]
    lifted = torch.stack([(weighted * share[:, None]).T @ design for share in shares.T]).flatten(1)
    jacobian = torch.block_diag(*(weighted.T @ design)[:, None]) - lifted
    variance = transform(jacobian, covariance).diagonal() + weights.square() @ (shares - mean).square()
    return mean, variance.clamp(min=0).sqrt()
