"""The data of a batch of fusion problems.

Throughout ``fusion``, subjects lie on the last axis, so α is ``(b, q, n)``: elementwise work then
runs over contiguous memory.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class FusionData:
    """``b`` data sets of one shape."""

    design: Tensor  # (b, q + p, n): the rows of z, then those of x
    y: Tensor  # (b, n): Y*, the observed log times
    weights: Tensor  # (b, n): Δ/Ŝ(T*)
    q: int
    jitter: float = 0.0  # a ridge on (ᾱ, β), for subsamples that may lack a rare level

    @classmethod
    def from_columns(cls, z: Tensor, x: Tensor, y: Tensor, weights: Tensor) -> "FusionData":
        """Take ``z`` ``([b,] n, q)``, ``x`` ``([b,] n, p)``, and ``y`` and ``weights`` ``([b,] n)``."""
        design = torch.cat([z, x], dim=-1).mT.contiguous()
        if design.ndim == 2:
            design, y, weights = design[None], y[None], weights[None]
        return cls(design, y, weights, z.shape[-1])

    @cached_property
    def z(self) -> Tensor:
        return self.design[:, : self.q]

    @cached_property
    def x(self) -> Tensor:
        return self.design[:, self.q :]

    @cached_property
    def z_norm2(self) -> Tensor:
        """‖z_i‖², ``(b, 1, n)``."""
        return self.z.square().sum(1, keepdim=True)

    @cached_property
    def inverse_weights(self) -> Tensor:
        """1/w_i, ``(b, 1, n)``: infinite for a censored subject."""
        return self.weights[:, None].reciprocal()

    @cached_property
    def _z_rows(self) -> tuple[Tensor, ...]:
        return self.z.split(1, dim=1)

    def take(self, index: Tensor) -> "FusionData":
        """The data sets at ``index``, with repeats."""
        return replace(self, design=self.design[index], y=self.y[index], weights=self.weights[index])

    def rows(self, index: Tensor | slice) -> "FusionData":
        """Some of the subjects."""
        return replace(
            self, design=self.design[:, :, index], y=self.y[:, index], weights=self.weights[:, index]
        )

    def fitted(self, alpha: Tensor, beta: Tensor) -> Tensor:
        """z_iᵀα_i + x_iᵀβ, ``(b, n)``."""
        return self.add_z(beta[:, None] @ self.x, alpha)[:, 0]

    def add_z(self, base: Tensor, alpha: Tensor, factor: float = 1.0) -> Tensor:
        """base_i + factor · z_iᵀα_i, ``(b, 1, n)``, with no temporary of α's size."""
        for z, effect in zip(self._z_rows, alpha.split(1, dim=1) if self.q > 1 else [alpha], strict=True):
            base = torch.addcmul(base, z, effect, value=factor)
        return base
