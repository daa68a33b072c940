"""Step 1 of Algorithm 1, with a solve of size p + q in place of the paper's nq + p."""

import torch
from torch import Tensor

from risa_torch.fusion.problem import FusionData


def iprls_step(data: FusionData, y: Tensor, pi: Tensor, v: Tensor, vartheta: float) -> tuple[Tensor, Tensor]:
    """Solve (ϑÃᵀÃ + ΨᵀΠ̃Ψ)γ = Ãᵀ(ϑη − ν) + ΨᵀΠ̃y for α ``(b, q, n)`` and β ``(b, p)``.

    ``pi`` ``(b, n)`` is the diagonal of Π̃, and ``v`` ``(b, q, n)`` is Aᵀ(ϑη − ν). Because
    AᵀA = (nI − 11ᵀ) ⊗ I_q, each α_i can be eliminated given the mean ᾱ. With c = ϑn:

        ω_i = π̃_i c / (c + π̃_i ‖z_i‖²)        ỹ_i = y_i − z_iᵀv_i / c
        (ᾱ, β) = least squares of ỹ on [z, x] with weights ω, leaving the residual r
        α_i = ᾱ + (v_i + z_i ω_i r_i) / c
    """
    c = vartheta * y.shape[-1]
    omega = pi / (pi * data.z_norm2).div_(c).add_(1)
    target = data.add_z(y, v, -1 / c)[:, None]
    weighted = data.design * omega[:, None]
    gram = weighted @ data.design.mT
    if data.jitter:
        gram.diagonal(dim1=1, dim2=2).add_(data.jitter)
    # solve_ex does not synchronise with the host; a singular system shows as non-finite values.
    solution = torch.linalg.solve_ex(gram, (target @ weighted.mT).mT).result
    residual = torch.baddbmm(target, solution.mT, data.design, alpha=-1)
    spread = torch.addcmul(v, weighted[:, : data.q], residual)
    return torch.add(solution[:, : data.q], spread, alpha=1 / c), solution[:, data.q :, 0]
