"""The paper's objective Q_n as a module."""

from typing import Any

import torch
from torch import Tensor, nn

from risa_torch.data.checks import number_above
from risa_torch.data.survival import Array, check_data
from risa_torch.fusion.censoring import censoring_weights
from risa_torch.fusion.losses import make_loss
from risa_torch.fusion.penalties import make_penalty


class RISAObjective(nn.Module):
    """Q_n(α, β; λ) = Σ_i Δ_i/Ŝ(T_i) · ρ(Y_i − z_iᵀα_i − x_iᵀβ) + Σ_{i<j} p(‖α_i − α_j‖, λ).

    The data are buffers; ``alpha`` ``(n, q)`` and ``beta`` ``(p,)`` are parameters that start at
    zero, so any torch optimiser can minimise ``objective()``. It takes memory in n², and only ADMM
    (``RISAModel``) fuses pairs exactly. ``loss``, ``tau``, ``penalty`` and ``a`` are as in
    ``RISAModel``; ``lam`` is λ.
    """

    z: Tensor
    x: Tensor
    y: Tensor
    weights: Tensor
    lam: Tensor

    def __init__(
        self,
        z: Array,
        x: Array | None,
        event: Array,
        time: Array,
        *,
        lam: float = 1.0,
        loss: Any = "huber",
        tau: float = 1.345,
        penalty: str = "scad",
        a: float = 3.0,
    ) -> None:
        super().__init__()
        data = check_data(z, x, event, time)
        self.loss = make_loss(loss, tau)
        self.penalty = make_penalty(penalty, a, vartheta=1.0)
        self.register_buffer("z", data.z)
        self.register_buffer("x", data.x)
        self.register_buffer("y", data.time.log())
        self.register_buffer("weights", censoring_weights(data.event, data.time))
        self.register_buffer("lam", data.z.new_tensor(0.0 if lam == 0 else number_above("lam", lam, 0)))
        self.alpha = nn.Parameter(torch.zeros_like(self.z))
        self.beta = nn.Parameter(self.x.new_zeros(self.x.shape[1]))

    def forward(self, alpha: Tensor | None = None, beta: Tensor | None = None) -> Tensor:
        """Q_n at the given ``(..., n, q)`` and ``(..., p)`` values, or at the module's parameters."""
        residual, _, distance = self._parts(alpha, beta)
        fusion = self.penalty.value(distance, self.lam).sum((-2, -1)) / 2
        return (self.weights * self.loss.value(residual)).sum(-1) + fusion

    def gradients(self, alpha: Tensor | None = None, beta: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """∂Q_n/∂α and ∂Q_n/∂β in closed form. A pair with α_i = α_j adds the subgradient 0."""
        residual, difference, distance = self._parts(alpha, beta)
        score = self.weights * self.loss.derivative(residual)
        pull = self.penalty.derivative(distance, self.lam) / torch.where(distance > 0, distance, 1.0)
        return (pull[..., None] * difference).sum(-2) - score[..., None] * self.z, -score @ self.x

    def _parts(self, alpha: Tensor | None, beta: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        alpha = self.alpha if alpha is None else alpha
        beta = self.beta if beta is None else beta
        residual = self.y - (self.z * alpha).sum(-1) - beta @ self.x.T
        difference = alpha[..., :, None, :] - alpha[..., None, :, :]
        return residual, difference, torch.linalg.vector_norm(difference, dim=-1)
