"""The exact minimum of Q_n within a partition, and the check that it is stationary in every α_i.

With α_i = ρ_k throughout group k, whose size is n_k, Q_n has only Kq + p unknowns:

    Σ_i w_i ρ(y_i − z_iᵀρ_{g(i)} − x_iᵀβ) + Σ_{k<l} n_k n_l p(‖ρ_k − ρ_l‖, λ)
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risa_torch.fusion.grouped import group_means, grouped_design, one_hot, subject_effects
from risa_torch.fusion.losses import Loss
from risa_torch.fusion.path import has_room
from risa_torch.fusion.penalties import Penalty
from risa_torch.fusion.problem import FusionData
from risa_torch.ops import zero_duals

_MET = 1e-6  # groups this many λ apart have met; the penalty closes such a gap geometrically
_TINY = 1e-12  # the relative damping that leaves a group without events where it is
_BLOCK = 2**15  # rows whose terms are held at once, so that they stay in the cache
_SHARED = 16  # the most subjects whose force is shared out before a group's pairs are visited
_STALLED = 1e-3  # a relative fall in the unbalanced force that counts as none


@dataclass(frozen=True)
class Finished:
    """The solutions of the small problems."""

    alpha: Tensor  # (b, q, n), equal within each group
    beta: Tensor  # (b, p)
    labels: Tensor  # (b, n), numbered in order of first subject
    optimal: Tensor  # (b,): whether 0 is a subgradient of Q_n in (α, β), to within the tolerance


@dataclass(frozen=True)
class _Point:
    """The unknowns of the small problems. A group that has joined another stays, empty."""

    labels: Tensor  # (b, n)
    rho: Tensor  # (b, K, q)
    beta: Tensor  # (b, p)

    def residual(self, data: FusionData) -> Tensor:
        return data.y - data.fitted(subject_effects(self.rho, self.labels), self.beta)

    def blocks(self, data: FusionData) -> Iterator[tuple[FusionData, Tensor, Tensor]]:
        """The data, labels and residuals, for some rows at a time."""
        for first in range(0, self.labels.shape[1], _BLOCK):
            part, labels = data.rows(rows := slice(first, first + _BLOCK)), self.labels[:, rows]
            yield part, labels, replace(self, labels=labels).residual(part)

    def pairs(self) -> tuple[Tensor, Tensor, Tensor]:
        """n_k n_l and ‖ρ_k − ρ_l‖, both ``(b, K, K)``, and ρ_k − ρ_l."""
        ones = self.rho.new_ones(()).expand(self.labels.shape)
        sizes = torch.zeros_like(self.rho[:, :, 0]).scatter_add_(1, self.labels, ones)
        difference = self.rho[:, :, None] - self.rho[:, None]
        return sizes[:, :, None] * sizes[:, None], torch.linalg.vector_norm(difference, dim=3), difference

    def objective(self, data: FusionData, lam: Tensor, loss: Loss, penalty: Penalty) -> Tensor:
        """Its two sums ``(2, b)``. Added up, the penalty's n² terms would hide a small change in the loss."""
        count, distance, _ = self.pairs()
        fusion = (count * penalty.value(distance, lam[:, None, None])).sum((1, 2)) / 2
        losses = [(part.weights * loss.value(residual)).sum(1) for part, _, residual in self.blocks(data)]
        return torch.stack([torch.stack(losses).sum(0), fusion])

    def joined(self, lam: Tensor) -> "_Point":
        """Move each group's subjects to the first group that it has met."""
        count, distance, _ = self.pairs()
        met = (count > 0) & (distance <= _MET * lam[:, None, None])
        return replace(self, labels=met.to(torch.uint8).argmax(2).gather(1, self.labels))

    def moved(self, step: Tensor) -> "_Point":
        by_group, common = step.split([self.rho[0].numel(), self.beta.shape[1]], dim=1)
        return _Point(self.labels, self.rho + by_group.reshape(self.rho.shape), self.beta + common)

    def take(self, index: Tensor) -> "_Point":
        return _Point(self.labels[index], self.rho[index], self.beta[index])


def _descent(
    data: FusionData, point: _Point, lam: Tensor, loss: Loss, penalty: Penalty, caution: Tensor
) -> tuple[Tensor, Tensor]:
    """The step ``(b, Kq + p)``, and the largest gradient ``(b,)`` over the norm of its column of [z, x].

    At ``caution`` 1 the step minimises the quadratic majorant, with weights ρ′(r)/r and p′(t)/t. At 0 it
    is Newton's: the loss has the curvature ρ″, and the penalty none along ρ_k − ρ_l.
    """
    (_, k, q), sums = point.rho.shape, []
    for part, labels, residual in point.blocks(data):
        design, force = grouped_design(part, labels, k), part.weights * loss.derivative(residual)
        curvature = torch.lerp(loss.curvature(residual).clamp(min=0), loss.weight(residual), caution[:, None])
        of_loss = (
            (design @ force[:, :, None])[:, :, 0],
            design * (part.weights * curvature)[:, None] @ design.mT,
        )
        sums.append((*of_loss, part.design.square().sum(2)))
    downhill, hessian, squares = (torch.stack(parts).sum(0) for parts in zip(*sums, strict=True))
    count, distance, difference = point.pairs()
    stiffness = torch.where(
        distance > 0, count * penalty.derivative(distance, lam[:, None, None]) / distance, 0
    )
    downhill[:, : k * q] -= (stiffness[..., None] * difference).sum(2).flatten(1)

    along = (difference / distance[..., None]).nan_to_num(0)
    radial = along[..., None] * along[..., None, :] * (1 - caution).view(-1, 1, 1, 1, 1)
    springs = stiffness[..., None, None] * (torch.eye(q, dtype=lam.dtype, device=lam.device) - radial)
    springs.diagonal(dim1=1, dim2=2).sub_(springs.sum(2).movedim(1, 3))
    hessian[:, : k * q, : k * q] -= springs.transpose(2, 3).reshape(-1, k * q, k * q)
    squares = torch.cat([squares[:, :q].repeat(1, k), squares[:, q:]], dim=1)
    hessian.diagonal(dim1=1, dim2=2).mul_(1 + _TINY).add_(squares, alpha=_TINY)
    return torch.linalg.solve_ex(hessian, downhill).result, (downhill.abs() / squares.sqrt()).amax(1)


def _minimise(
    data: FusionData, point: _Point, lam: Tensor, loss: Loss, penalty: Penalty, tol: float, max_iter: int
) -> tuple[_Point, Tensor]:
    """Descend from ``point``, and say which problems reached a gradient of ``tol``.

    A step that fails to lower Q_n raises the caution, up to the majorant's step, which cannot fail.
    """
    best = _Point(point.labels.clone(), point.rho.clone(), point.beta.clone())
    rows, caution = torch.arange(len(lam), device=lam.device), torch.ones_like(lam)
    stationary = torch.zeros_like(lam, dtype=torch.bool)
    for _ in range(max_iter + 1):
        point = point.joined(lam)
        step, slope = _descent(data, point, lam, loss, penalty, caution)
        best.labels[rows], best.rho[rows], best.beta[rows] = point.labels, point.rho, point.beta
        stationary[rows] = slope <= tol
        keep = (slope > tol).nonzero()[:, 0]
        if len(keep) == 0:
            break
        if len(keep) < len(rows):
            data, point = data.take(keep), point.take(keep)
            rows, lam, step, caution = rows[keep], lam[keep], step[keep], caution[keep]
        before, after = (one.objective(data, lam, loss, penalty) for one in (point, point.moved(step)))
        taken = ((after - before).sum(0) <= 0) | (caution == 1)
        point = point.moved(step.where(taken[:, None], 0))
        caution = torch.where(taken, caution / 4, caution * 16).clamp(4.0**-8, 1)
    return best, stationary


def holds_together(force: Tensor, labels: Tensor, lam: Tensor, tol: Tensor) -> Tensor:
    """Whether, in each problem ``(b,)``, the fused pairs can balance the subjects' ``force`` ``(b, q, n)``.

    At α_i = α_j the penalty's subgradients are the ν_ij with ‖ν_ij‖ ≤ λ. So with g_i the force less its
    group's mean, each group needs such a ν with Aᵀν = g, to within ``tol`` ``(b,)``. The choice
    ν_ij = (g_i − g_j)/n_k serves if 2 max‖g_i‖ ≤ λn_k, and none can if max‖g_i‖ > λ(n_k − 1). Only a
    group between the two may have its pairs visited.
    """
    k = int(labels.max()) + 1
    member = one_hot(labels, k)
    force = force - subject_effects(group_means(force, labels, k), labels)
    largest = (member * torch.linalg.vector_norm(force, dim=1)[:, None]).amax(2)
    capacity = lam[:, None] * member.sum(2).clamp(min=1)
    held = (largest <= capacity - lam[:, None] + tol[:, None]).all(1)
    for problem, group in (held[:, None] & (2 * largest > capacity)).nonzero().tolist():
        own, limit = force[problem][:, member[problem, group]], float(tol[problem])
        if not _holds_one_by_one(own, float(lam[problem])):
            held[problem] &= has_room(own) and _unbalanced(own[None], lam[problem, None], limit) <= limit
    return held


def _holds_one_by_one(force: Tensor, lam: float) -> bool:
    """A sufficient check for one group ``(q, n)``, in which a few large censoring weights pull hardest.

    The subject with the largest force shares it equally among all the others, which leaves a smaller group.
    """
    for n in range(force.shape[1], max(force.shape[1] - _SHARED, 0), -1):
        largest, who = torch.linalg.vector_norm(force, dim=0).max(0)
        if not lam * n / 2 < largest <= lam * (n - 1):
            return bool(largest <= lam * n / 2)
        force = force[:, torch.arange(n, device=who.device) != who]
        force = force - force.mean(1, keepdim=True)
    return False


def _unbalanced(force: Tensor, lam: Tensor, tol: float) -> float:
    """The least ‖g − Aᵀν‖ of one group, by projected gradient steps: these are the pair step of λt."""
    nu, slot, left, size = zero_duals(force), torch.zeros_like(lam, dtype=torch.long), force, math.inf
    while size > tol:
        left = force - torch.ops.risa.pair_step(left / force.shape[2], nu, slot, lam, "l1", 0.0, 1.0)[0]
        size, before = float(torch.linalg.vector_norm(left)), size
        if size > before * (1 - _STALLED):
            break
    return size


def finish(
    data: FusionData,
    alpha: Tensor,
    beta: Tensor,
    labels: Tensor,
    lam: Tensor,
    loss: Loss,
    penalty: Penalty,
    *,
    tol: float,
    max_iter: int,
) -> Finished:
    """Minimise Q_n from the means of α within ``labels``. Groups may join, but none is split.

    The work is in float64, because the penalty's weights grow without bound as two groups meet.
    """
    k, dtype = int(labels.max()) + 1, alpha.dtype
    data = replace(data, design=data.design.double(), y=data.y.double(), weights=data.weights.double())
    lam, start = lam.double(), _Point(labels, group_means(alpha.double(), labels, k), beta.double())
    point, stationary = _minimise(data, start, lam, loss, penalty, tol, max_iter)

    force = data.z * (data.weights * loss.derivative(point.residual(data)))[:, None]
    held = holds_together(force, point.labels, lam, tol * data.z_norm2.sum((1, 2)).sqrt())
    member = one_hot(point.labels, k)
    first = member.to(torch.uint8).argmax(2).where(member.any(2), labels.shape[1])
    labels = first.argsort(dim=1).argsort(dim=1).gather(1, point.labels)
    alpha = subject_effects(point.rho, point.labels)
    return Finished(alpha.to(dtype), point.beta.to(dtype), labels, stationary & held)
