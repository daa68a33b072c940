"""The paper's objective Q_n as a module."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from risa_torch.data.checks import number_above, whole_number
from risa_torch.data.survival import Array, check_data
from risa_torch.errors import ConvergenceWarning, InputError
from risa_torch.fusion.admm import MAX_ITER, TOL
from risa_torch.fusion.censoring import censoring_weights
from risa_torch.fusion.exact import solve_paths_exactly
from risa_torch.fusion.iprls import coefficients, iprls_step
from risa_torch.fusion.losses import make_loss
from risa_torch.fusion.path import check_size
from risa_torch.fusion.penalties import make_penalty
from risa_torch.fusion.problem import FusionData
from risa_torch.fusion.start import published_start
from risa_torch.ops import threads


class RISAObjective(nn.Module):
    """Q_n(α, β; λ) = Σ_i Δ_i/Ŝ(T_i) · ρ(Y_i − z_iᵀα_i − x_iᵀβ) + Σ_{i<j} p(‖α_i − α_j‖, λ).

    The data are buffers, and ``alpha`` ``(n, q)`` and ``beta`` ``(p,)`` are parameters that start at zero.
    Minimise it in those with ``solve``: gradient steps cannot fuse pairs, where the penalty has a corner. It
    takes memory in n². ``lam`` is λ, ``tau`` is a number, and the other settings are as in ``RISAModel``.

    Each method takes ``alpha`` ``(..., n, q)`` and ``beta`` ``(..., p)`` in place of the parameters, and
    ``common`` ``(..., n)``, such as a network's output, in place of xᵀβ. Their leading dimensions broadcast,
    and make a batch.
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
        vartheta: float = 1.0,
    ) -> None:
        super().__init__()
        for name, value in {"z": z, "x": x, "time": time}.items():
            if isinstance(value, Tensor) and value.requires_grad:
                raise InputError(
                    f"{name} requires a gradient, but the objective keeps its data as constants. To train a "
                    f"network, pass x=None and call objective(common=net(x)). Otherwise pass {name}.detach()."
                )
        data = check_data(z, x, event, time)
        self.loss = make_loss(loss, tau)
        self.penalty = make_penalty(penalty, a, vartheta)
        self.register_buffer("z", data.z)
        self.register_buffer("x", data.x)
        self.register_buffer("y", data.time.log())
        self.register_buffer("weights", censoring_weights(data.event, data.time))
        self.register_buffer("lam", data.z.new_tensor(0.0 if lam == 0 else number_above("lam", lam, 0)))
        self.alpha = nn.Parameter(torch.zeros_like(self.z))
        self.beta = nn.Parameter(self.x.new_zeros(self.x.shape[1]))

    def forward(
        self, alpha: Tensor | None = None, beta: Tensor | None = None, *, common: Tensor | None = None
    ) -> Tensor:
        """Q_n, ``(...)``. It is differentiable in all three arguments."""
        alpha, residual = self._residual(alpha, beta, common)
        distance = torch.linalg.vector_norm(_differences(alpha), dim=-1)
        fusion = self.penalty.value(distance, self.lam).sum((-2, -1)) / 2
        return (self.weights * self.loss.value(residual)).sum(-1) + fusion

    def gradients(
        self, alpha: Tensor | None = None, beta: Tensor | None = None, *, common: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """∂Q_n/∂α and ∂Q_n/∂β in closed form, or ∂Q_n/∂``common`` if that is given.

        A pair with α_i = α_j adds the subgradient 0.
        """
        alpha, residual = self._residual(alpha, beta, common)
        score, difference = self.weights * self.loss.derivative(residual), _differences(alpha)
        distance = torch.linalg.vector_norm(difference, dim=-1)
        pull = self.penalty.derivative(distance, self.lam) / torch.where(distance > 0, distance, 1.0)
        by_alpha = (pull[..., None] * difference).sum(-2) - score[..., None] * self.z
        return by_alpha, -score @ self.x if common is None else -score

    @torch.no_grad()
    def iprls_step(
        self,
        alpha: Tensor | None = None,
        beta: Tensor | None = None,
        *,
        common: Tensor | None = None,
        eta: Tensor | None = None,
        nu: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return α and β after the paper's reweighted least-squares update, which is step 1 of ADMM.

        ``eta`` and ``nu`` ``(..., n, n, q)`` hold η_ij = −η_ji and ν_ij = −ν_ji. By default ν is 0, and η is
        the penalty's proximal map of α_i − α_j + ν_ij/ϑ. Like an optimiser's step it has no gradient, and
        unless it is a batch, the parameters take the result. Given ``common``, β stays as it is.
        """
        (n, q), vartheta = self.z.shape, self.penalty.vartheta
        for name, pairs in {"eta": eta, "nu": nu}.items():
            _check_shape(name, pairs, (n, n, q))
        alpha, residual = self._residual(alpha, beta, common)
        dual = 0.0 if nu is None else nu / vartheta
        eta = self.penalty.prox(_differences(alpha) + dual, self.lam) if eta is None else eta
        pull, residual = torch.broadcast_tensors((eta - dual).sum(-2) / n, residual[..., None])
        data = self._problems(pull.shape[:-2], common)
        pi = self.loss.weight(residual[..., 0]).reshape(-1, 1, n)
        step = iprls_step(data, data.y[:, None], pi, pull.reshape(-1, n, q).mT, vartheta)
        return self._kept(pull.shape[:-2], *coefficients(step.deviation, step.common))

    @torch.no_grad()
    @threads.lent_to_kernels()
    def solve(
        self,
        alpha: Tensor | None = None,
        beta: Tensor | None = None,
        *,
        common: Tensor | None = None,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
    ) -> tuple[Tensor, Tensor]:
        """Return α and β at a local minimum, by ADMM until the optimality conditions hold to within ``tol``.

        It starts from the paper's ridge fit, unless ``alpha`` is given. The rows of α are exactly equal
        within each group. The result is kept as by ``iprls_step``. It warns if ``max_iter`` iterations do not
        suffice.
        """
        stop: dict[str, Any] = {
            "tol": number_above("tol", tol, 0),
            "max_iter": whole_number("max_iter", max_iter, 1),
        }
        (n, q), shape = self.z.shape, self._residual(alpha, beta, common)[1].shape[:-1]
        check_size(n, q, self.z.dtype)
        data = self._problems(shape, common)
        if alpha is None:
            start = published_start(data, self.loss)
        else:
            b, p = data.x.shape[:2]
            slopes = (self.beta if beta is None else beta)[..., :p].expand(*shape, p).reshape(b, p)
            start = alpha.expand(*shape, n, q).reshape(b, n, q).mT.contiguous().to(self.z), slopes.to(self.z)
        paths = solve_paths_exactly(data, start, self.lam[None], self.loss, self.penalty, **stop)
        found, slopes, converged = (
            torch.cat([getattr(path, name) for path in paths]) for name in ("alpha", "beta", "converged")
        )
        if not converged.all():
            warnings.warn("ADMM did not converge. Raise max_iter or tol.", ConvergenceWarning, stacklevel=4)
        return self._kept(shape, found.mT, slopes)

    def _residual(
        self, alpha: Tensor | None, beta: Tensor | None, common: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """α, and the residuals ``(..., n)``."""
        _check_shape("alpha", alpha, self.alpha.shape)
        _check_shape("beta", beta, self.beta.shape)
        _check_shape("common", common, self.y.shape)
        alpha = self.alpha if alpha is None else alpha
        if common is None:
            common = (self.beta if beta is None else beta) @ self.x.T
        elif beta is not None:
            raise InputError("common takes the place of xᵀβ: pass it or beta, and not both.")
        return alpha, self.y - (self.z * alpha).sum(-1) - common

    def _problems(self, shape: torch.Size, common: Tensor | None) -> FusionData:
        """A copy of the data for each problem of a batch. ``common`` is taken off the log times."""
        data = FusionData.from_columns(
            self.z, self.x if common is None else self.x[:, :0], self.y, self.weights
        )
        data = data.take(self.y.new_zeros(shape.numel(), dtype=torch.long))
        return (
            data
            if common is None
            else replace(data, y=(self.y - common).expand(*shape, -1).reshape_as(data.y))
        )

    def _kept(self, shape: torch.Size, alpha: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """From the solvers' layout to the user's. Where they had no x, β is the module's."""
        alpha = alpha.mT.reshape(*shape, *self.alpha.shape).contiguous()
        beta = slopes.reshape(*shape, -1) if slopes.numel() else self.beta.expand(*shape, -1).clone()
        if not shape:
            self.alpha.copy_(alpha)
            self.beta.copy_(beta)
        return alpha, beta


def _differences(alpha: Tensor) -> Tensor:
    return alpha[..., :, None, :] - alpha[..., None, :, :]


def _check_shape(name: str, value: Tensor | None, shape: tuple[int, ...]) -> None:
    """Broadcasting would turn a network's ``(n, 1)`` into n data sets, in silence."""
    if value is not None and tuple(value.shape[-len(shape) :]) != tuple(shape):
        wanted = ", ".join(map(str, shape))
        raise InputError(
            f"{name} has shape {tuple(value.shape)}: pass (..., {wanted}). Drop any last axis of 1."
        )
