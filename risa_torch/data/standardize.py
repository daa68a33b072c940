"""Standardised scales, on which nothing depends on units, on shifts of x or on the order of rows."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Scaling:
    """[z, x] = u R with orthonormal u (mean square 1), and y = [z, x] b + scale · y′.

    R is upper triangular with z first. So the first q columns of u depend on z alone and keep its
    zeros, and the map back to the user's units gives every group the same β.
    """

    inverse: Tensor  # (d, d): R⁻¹
    centre: Tensor  # (d,): b, the least-squares fit that ignores censoring
    scale: float

    @classmethod
    def identity(cls, design: Tensor) -> "Scaling":
        """Raw scales."""
        centre = design.new_zeros(design.shape[1])
        return cls(torch.diag(centre + 1), centre, 1.0)

    def jacobian(self, k: int, q: int) -> Tensor:
        """The derivative of ``restore`` for K = ``k``, on the flattened (ρ, β)."""
        p = len(self.centre) - q
        matrix = torch.block_diag(*[self.inverse[:q, :q]] * k, self.inverse[q:, q:])
        matrix[: k * q, k * q :] = self.inverse[:q, q:].expand(k, q, p).flatten(0, 1)
        return self.scale * matrix

    def restore(self, rho: Tensor, beta: Tensor) -> tuple[Tensor, Tensor]:
        """Map standardised ρ ``(..., K, q)`` and β ``(..., p)`` to the user's units."""
        q = rho.shape[-1]
        common = self.centre + self.scale * beta.double() @ self.inverse[:, q:].T
        return common[..., None, :q] + self.scale * rho.double() @ self.inverse[:q, :q].T, common[..., q:]


def centre_and_scale(columns: Tensor) -> tuple[Tensor, Tensor]:
    """The means and standard deviations of ``(n, d)``; a constant column gets an infinite scale."""
    centre = columns.mean(0)
    scale = (columns - centre).square_().mean(0).sqrt()
    return centre, torch.where(scale > 1e-13 * centre.abs(), scale, torch.inf)


def standardised(columns: Tensor) -> Tensor:
    """Each column of ``(n, d)`` with mean 0 and variance 1; a constant one becomes 0."""
    centre, scale = centre_and_scale(columns)
    return (columns - centre).div_(scale)


def whiten(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Return u ``(n, d)`` with uᵀu/n = I, and the upper triangular R⁻¹ with u = columns · R⁻¹."""
    r = torch.linalg.qr(columns, mode="r").R
    r = r * r.diagonal().sign()[:, None] / math.sqrt(len(columns))
    identity = torch.eye(len(r), dtype=r.dtype, device=r.device)
    inverse = torch.linalg.solve_triangular(r, identity, upper=True)
    return columns @ inverse, inverse


def standardize(design: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Scaling]:
    """Return u ``(n, d)``, y′ ``(n,)`` and the way back."""
    u, inverse = whiten(design)
    fit = y @ u / len(y)
    residual = y - u @ fit
    scale = max(float(residual.square().mean().sqrt()), 1e-6 * float(y.std()))
    return u, residual / scale, Scaling(inverse, inverse @ fit, scale)


def canonical_order(columns: Tensor) -> Tensor:
    """An order of the rows of ``(n, d)`` that depends on their contents alone.

    It sorts by one fixed projection with irrational weights, which only equal rows share.
    """
    weights = torch.arange(1, columns.shape[1] + 1, dtype=columns.dtype, device=columns.device).sin()
    return (columns @ weights).argsort(stable=True)
