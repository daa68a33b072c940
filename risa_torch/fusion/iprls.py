"""Step 1 of Algorithm 1, with a solve of size p + q in place of the paper's nq + p."""

from typing import NamedTuple

import torch
from torch import Tensor

from risa_torch.fusion.problem import FusionData


class Step(NamedTuple):
    """The solution of one IPRLS step, in the parts that the next iteration needs."""

    deviation: Tensor  # (b, q, n): α − ᾱ
    common: Tensor  # (b, 1, q + p): ᾱ, then β
    residual: Tensor  # (b, 1, n): y − z_iᵀα_i − x_iᵀβ


def coefficients(deviation: Tensor, common: Tensor) -> tuple[Tensor, Tensor]:
    """α ``(b, q, n)`` and β ``(b, p)`` from those fields of a ``Step``."""
    q = deviation.shape[1]
    return deviation + common.mT[:, :q], common[:, 0, q:]


def iprls_step(data: FusionData, y: Tensor, pi: Tensor, u: Tensor, vartheta: float) -> Step:
    """Solve (ϑÃᵀÃ + ΨᵀΠ̃Ψ)γ = Ãᵀ(ϑη − ν) + ΨᵀΠ̃y, where π̃_i = w_i π_i.

    ``y`` and the loss's weights ``pi`` are ``(b, 1, n)``, and ``u`` ``(b, q, n)`` is Aᵀ(ϑη − ν)/c with
    c = ϑn. Because AᵀA = (nI − 11ᵀ) ⊗ I_q, each α_i can be eliminated given the mean ᾱ:

        d_i = ‖z_i‖² + c/π̃_i        ỹ_i = y_i − z_iᵀu_i
        (ᾱ, β) = least squares of ỹ on [z, x] with weights 1/d, leaving the residual r
        α_i = ᾱ + u_i + z_i r_i/d_i

    A subject without weight has d_i = ∞, and drops out.
    """
    c = vartheta * y.shape[-1]
    d = torch.addcdiv(data.z_norm2, data.inverse_weights, pi, value=c)
    target = data.add_z(y, u, -1)
    weighted = (data.design / d).mT
    gram = torch.bmm(data.design, weighted)
    if data.jitter:
        gram.diagonal(dim1=1, dim2=2).add_(data.jitter / c)
    # solve_ex does not synchronise with the host; a singular system shows as non-finite values.
    common = torch.linalg.solve_ex(gram, torch.bmm(target, weighted).mT).result.mT
    r = torch.baddbmm(target, common, data.design, alpha=-1)
    force = r / d
    return Step(torch.addcmul(u, data.z, force), common, r.addcmul_(data.z_norm2, force, value=-1))
