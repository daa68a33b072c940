"""Increasing natural cubic splines, as sums of J fixed functions with positive slopes."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

ROUGHNESS = 1.0  # the prior precision of the step between the logs of two neighbouring slopes


def beside(values: NDArray, other: Tensor) -> Tensor:
    """Constants as a tensor like ``other``. A device gets them once, since the host waits for each copy."""
    if other.is_cpu or torch.compiler.is_compiling():
        return other.new_tensor(values)
    return _on_device(tuple(values), other.device, other.dtype).clone()  # the caller's mode may differ


@lru_cache(maxsize=64)
def _on_device(values: tuple[float, ...], device: torch.device, dtype: torch.dtype) -> Tensor:
    return torch.tensor(values, device=device, dtype=dtype)


class Spline:
    """Σ_j slope_j B_j(u), where B_j is the integral from ``origin`` of a quadratic B-spline.

    There are J + 1 ``knots``. Slope j is about that between knots j and j + 1, and the tails are straight.
    With slopes of 1 the sum is u − ``origin``. ``order`` lists the slopes as the caller holds them.
    """

    def __init__(self, knots: Sequence[float], origin: float, order: Sequence[int] | None = None) -> None:
        self.knots, self.count = list(knots), len(knots) - 1
        self._order = list(order or range(self.count))
        self._cubics = self._piecewise_cubics()[:, self._order]
        self._cubics[:, :, 0] -= self.basis_at(origin)
        self._table = np.concatenate([self.knots, self._cubics.T.ravel()])

    def _piecewise_cubics(self) -> NDArray:
        """B_j on each piece, in powers of the distance from the piece's first knot: ``(J + 2, J, 4)``."""
        count, widths = self.count, np.diff(self.knots)
        table, padded = np.zeros((count + 2, count, 4)), np.pad(widths, 1)
        table[0, 0, 1] = table[-1, -1, 1] = 1
        for i, h in enumerate(widths):
            falling = np.array([0, h * h, -h, 1 / 3]) / (h * (padded[i] + h))
            rising = np.array([0, 0, 0, 1 / 3]) / (h * (h + padded[i + 2]))
            table[i + 1, max(i - 1, 0)] += falling
            table[i + 1, i] += [0, 1, 0, 0] - falling - rising
            table[i + 1, min(i + 1, count - 1)] += rising
            table[i + 2, :, 0] = table[i + 1] @ h ** np.arange(4)
        return table

    def basis_at(self, u: float) -> NDArray:
        """B_j(u), ``(J,)``."""
        piece = int(np.searchsorted(self.knots, u))
        return self._cubics[piece] @ (u - self.knots[max(piece - 1, 0)]) ** np.arange(4)

    def terms(self, u: Tensor, slopes: Tensor, *, summed: bool = False) -> tuple[Tensor, ...]:
        """slope_j B_j(u) and its first three derivatives in u, each ``(J, ...)``.

        If only their sum is needed, and all of u has the same slopes, they are ``summed`` first: J is then 1.
        """
        table = beside(self._table, u)
        knots, cubics = table[: len(self.knots)], table[len(self.knots) :].view(4, self.count, -1)
        piece = (u[..., None] > knots).sum(-1)
        v = u - knots[(piece - 1).clamp(min=0)]
        if summed and slopes.numel() == self.count:
            c0, c1, c2, c3 = (cubics * slopes.reshape(-1, 1)).sum(1, keepdim=True)[:, :, piece]
        else:
            c0, c1, c2, c3 = cubics[:, :, piece] * slopes
        return c0 + v * (c1 + v * (c2 + v * c3)), c1 + v * (2 * c2 + 3 * v * c3), 2 * c2 + 6 * v * c3, 6 * c3

    def roughness(self) -> NDArray:
        """The precision ``(J, J)`` of a normal prior on the log slopes, which keeps neighbours alike."""
        steps = np.diff(np.eye(self.count), axis=0)[:, self._order]
        return ROUGHNESS * steps.T @ steps

    @property
    def constants(self) -> list[float]:
        """For the kernels: the knots, and the flattened cubics."""
        return [*self.knots, *self._cubics.ravel()]
