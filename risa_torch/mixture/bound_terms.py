"""log f or log S at one bound of a time, with its derivatives in closed form."""

from typing import NamedTuple

import torch
from torch import Tensor

from risa_torch.mixture.laws import Family
from risa_torch.mixture.periods import Periods
from risa_torch.mixture.transformation import FOR_EVER, Transformation


class LogProbability(NamedTuple):
    """A log probability, and its derivatives in the location, log σ, any late effect and the law's shape."""

    log: Tensor  # (...)
    gradient: Tensor  # (d, ...)
    hessian: Tensor  # (d, d, ...)


def outer(left: Tensor, right: Tensor | None = None) -> Tensor:
    """On the first axis."""
    return left[:, None] * (left if right is None else right)


def plain_terms(
    family: Family,
    shape: Tensor,
    location: Tensor,
    log_sigma: Tensor,
    periods: Periods | None,
    bound: Tensor,
    exact: Tensor,
) -> LogProbability:
    """The chain rule from r = (bound − location)/σ."""
    precision = (-log_sigma).exp()
    r = ((bound if periods is None else periods.rescaled(bound)) - location) * precision
    law, e = family.derivatives(r, exact, shape), exact.to(r.dtype)
    mixed = law.by_r + law.by_r_r * r
    gradient = torch.stack([-law.by_r * precision, -law.by_r * r - e])
    corner = torch.stack([law.by_r_r * precision.square(), *[mixed * precision] * 2, mixed * r])
    hessian = corner.unflatten(0, (2, 2))
    if family.n_shape:
        side = -torch.stack([law.by_r_shape * precision, law.by_r_shape * r])
        rows = [(hessian, side), (side.transpose(0, 1), law.by_shape_shape)]
        gradient = torch.cat([gradient, law.by_shape])
        hessian = torch.cat([torch.cat(row, 1) for row in rows])
    terms = LogProbability(law.log - e * log_sigma, gradient, hessian)
    return terms if periods is None else _with_late_effect(terms, periods, bound, e)


def _with_late_effect(terms: LogProbability, periods: Periods, bound: Tensor, e: Tensor) -> LogProbability:
    """The chain rule to the late effect, which acts as a location does on the late share of the time."""
    share = periods.late_share(bound)

    def with_row(values: Tensor) -> Tensor:
        return torch.cat([values[:2], values[:1] * share / periods.unit, values[2:]])

    gradient, hessian = with_row(terms.gradient), with_row(with_row(terms.hessian).transpose(0, 1))
    gradient[2] += e * (share - periods.is_late(bound))
    hessian[2, 2] -= share * (1 - share) * (terms.gradient[0] / periods.unit + e)
    return LogProbability(terms.log + e * periods.log_jacobian(bound), gradient, hessian)


def transformed_terms(
    h: Transformation,
    location: Tensor,
    log_sigma: Tensor,
    periods: Periods | None,
    offset: Tensor,
    unit: float,
    bound: Tensor,
    exact: Tensor,
) -> LogProbability:
    """Likewise for r = (h − location)/σ, where a log time is ``offset`` + ``unit`` · bound.

    The ``periods`` are in log time. Their late effect d adds δ(s, d) = log(e⁻ˢ + (1 − e⁻ˢ)e⁻ᵈ) to r, where s
    is how far r lies beyond its value at the change point. With the late share p and q = 1 + ∂δ/∂s,

        ∂δ/∂d = −p,   ∂²δ/∂s² = q(1 − q),   ∂²δ/∂s∂d = −q(1 − p),   ∂²δ/∂d² = p(1 − p).

    All is linear in h's slopes, so their normalisation adds terms in the gradient alone to the Hessian.
    """
    basis, precision = h.basis(offset + unit * bound), (-log_sigma).exp()
    r, e = ((basis.value - offset) / unit - location) * precision, exact.to(bound.dtype)
    first_shape = 2 + (periods is not None)
    axes = torch.eye(first_shape + len(basis.by_shape), dtype=r.dtype, device=r.device)
    axes = axes.view(*axes.shape, *[1] * r.ndim)

    def along(values: Tensor) -> Tensor:
        """From the derivatives in φ to those in all."""
        return torch.cat([values.new_zeros(first_shape, *values.shape[1:]), values])

    by_r = along(basis.by_shape * precision / unit) - axes[0] * precision - axes[1] * r
    shift, by_s, by_shift, bend, log, is_late = (r.new_zeros(()),) * 6
    if periods is not None:
        point = h.basis(periods.change_point.clamp(max=FOR_EVER))
        s, late = (basis.value - point.value) * precision / unit, Periods(periods.late_effect, shift)
        shift, p, log, is_late = (
            late.rescaled(s) - s,
            late.late_share(s),
            late.log_jacobian(s),
            late.is_late(s),
        )
        q, of_s = log.exp(), along((basis.by_shape - point.by_shape) * precision / unit) - axes[1] * s
        by_s, cross = (q - 1) * of_s, outer(of_s * is_late, axes[2])
        by_shift = by_s - p * axes[2]
        bend = q * (1 - q) * outer(of_s) + (1 - p) * (
            p * outer(axes[2]) - q * (cross + cross.transpose(0, 1))
        )

    law, by_slope = h.family.derivatives(r + shift, exact, h.shape), along(basis.log_slope_by_shape)
    scaled = law.by_r * by_r + (law.by_r - e) * by_s  # the terms that are in proportion to 1/σ
    of_jacobian = by_slope - axes[1] - is_late * axes[first_shape - 1]
    gradient = law.by_r * by_r + (law.by_r - e) * by_shift + e * of_jacobian
    of_shape, shares = along(gradient[first_shape:]), along(h.family.slopes(h.shape)[1][:-1])
    both = outer(axes[1], scaled) + outer(shares, of_shape)
    hessian = law.by_r_r * outer(by_r + by_shift) + (law.by_r - e) * bend - e * outer(by_slope)
    hessian = hessian - both - both.transpose(0, 1) + outer(axes[1]) * scaled[1] + axes * of_shape
    return LogProbability(law.log + e * (basis.log_slope - log_sigma + log), gradient, hessian)
