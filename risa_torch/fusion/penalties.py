"""Fusion penalties p(t, λ) on the distance t = ‖α_i − α_j‖."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from risa_torch.data.checks import one_of
from risa_torch.ops import check_constants, prox


@dataclass(frozen=True)
class Penalty:
    """A penalty with its concavity ``a`` and the ADMM parameter ϑ at which its prox is taken."""

    a: float = 3.0
    vartheta: float = 1.0
    name: ClassVar[str]

    def __post_init__(self) -> None:
        check_constants(self.name, self.a, self.vartheta)

    def value(self, t: Tensor, lam: Tensor) -> Tensor:
        """p(t, λ) for t ≥ 0."""
        raise NotImplementedError

    def derivative(self, t: Tensor, lam: Tensor) -> Tensor:
        """∂p/∂t for t > 0."""
        raise NotImplementedError

    def prox(self, zeta: Tensor, lam: Tensor) -> Tensor:
        """argmin over η of ϑ/2 ‖ζ − η‖² + p(‖η‖, λ), for ``zeta`` of shape ``(..., q)``."""
        return prox(self.name, zeta, lam, self.a, self.vartheta)


class SCAD(Penalty):
    """p(t, λ) = λ ∫₀ᵗ min{1, (a − u/λ)₊ / (a − 1)} du."""

    name = "scad"

    def value(self, t: Tensor, lam: Tensor) -> Tensor:
        t = torch.minimum(t, self.a * lam)
        return lam * t - (t - lam).clamp(min=0).square() / (2 * (self.a - 1))

    def derivative(self, t: Tensor, lam: Tensor) -> Tensor:
        return torch.minimum(lam, (self.a * lam - t).clamp(min=0) / (self.a - 1))


class MCP(Penalty):
    """p(t, λ) = ∫₀ᵗ (λ − u/a)₊ du."""

    name = "mcp"

    def value(self, t: Tensor, lam: Tensor) -> Tensor:
        t = torch.minimum(t, self.a * lam)
        return lam * t - t.square() / (2 * self.a)

    def derivative(self, t: Tensor, lam: Tensor) -> Tensor:
        return (lam - t / self.a).clamp(min=0)


class L1(Penalty):
    """p(t, λ) = λt. It ignores ``a``."""

    name = "l1"

    def value(self, t: Tensor, lam: Tensor) -> Tensor:
        return lam * t

    def derivative(self, t: Tensor, lam: Tensor) -> Tensor:
        return lam * torch.ones_like(t)


def make_penalty(name: str, a: float, vartheta: float) -> Penalty:
    """Resolve ``"scad"``, ``"mcp"`` or ``"l1"``, and check the constants."""
    named = {kind.name: kind for kind in (SCAD, MCP, L1)}
    return named[one_of("penalty", name, named)](a, vartheta)
