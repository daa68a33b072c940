"""Which columns vary by group: rotations of the standardised design, with the varying ones first."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.params import Params


@dataclass(frozen=True)
class View:
    """Views are equal when the same things vary in them."""

    varies: tuple[bool, ...]  # by column of z; none does in a rival that varies a baseline outside z
    baseline: bool  # whether the groups differ in their baseline alone
    q: int
    rotation: Tensor | None = None  # (d, d), orthogonal; None where all of z varies

    def __eq__(self, other: object) -> bool:
        return isinstance(other, View) and (self.varies, self.baseline) == (other.varies, other.baseline)

    def __hash__(self) -> int:
        return hash((self.varies, self.baseline))

    def of(self, data: MixtureData) -> MixtureData:
        """Data in which all of z varies, seen in this view."""
        if self.rotation is None:
            return data
        rotated = self.rotation.T.to(data.z) @ torch.cat([data.z, data.x])
        z = rotated[: self.q]  # zeros, which mark subjects that are not informative, must stay exact
        return replace(data, z=z * (z.abs() > 1000 * torch.finfo(z.dtype).eps), x=rotated[self.q :])

    def coefficients(self, params: Params) -> Tensor:
        """Each group's coefficients of the whole unrotated design, ``(b, K, d)``."""
        both = torch.cat([params.rho, params.beta[:, None].expand(-1, params.rho.shape[1], -1)], dim=2)
        return both if self.rotation is None else both @ self.rotation.T.to(both)

    def adopt(self, params: Params, source: "View") -> Params:
        """Fits of another view as starts in this one: what no longer varies takes its mean."""
        both = source.coefficients(params)
        both = both if self.rotation is None else both @ self.rotation.to(both)
        beta = (params.gate[:, :, :1].softmax(1) * both[:, :, self.q :]).sum(1)
        return params.widened(z=self.q, x=beta.shape[1]).set(rho=both[:, :, : self.q], beta=beta)


@dataclass(frozen=True)
class Views:
    """The views of one design."""

    columns: Tensor  # (d, q): each column of z in the standardised design
    constant: Tensor | None  # (d,): a constant likewise, if the design spans one

    @classmethod
    def of(cls, u: Tensor, inverse: Tensor, q: int) -> "Views":
        """From the standardised design ``(n, d)`` and its R⁻¹."""
        identity = torch.eye(len(inverse), q, dtype=inverse.dtype, device=inverse.device)
        columns, mean = torch.linalg.solve_triangular(inverse, identity, upper=True), u.mean(0)
        return cls(columns / columns.norm(dim=0), mean if mean.square().sum() > 1 - 1e-9 else None)

    def spans_constant(self, varies: tuple[bool, ...]) -> bool:
        """Whether these columns of z give each group its own baseline."""
        if self.constant is None or not any(varies):
            return False
        basis = torch.linalg.qr(self.columns[:, [j for j, flag in enumerate(varies) if flag]]).Q
        return bool((self.constant @ basis).square().sum() > 1 - 1e-9)

    @property
    def whole(self) -> View:
        """All of z varies."""
        q = self.columns.shape[1]
        return View((True,) * q, q == 1 and self.spans_constant((True,)), q)

    def some(self, varies: tuple[bool, ...]) -> View:
        """Only these columns of z vary."""
        chosen = [j for j, flag in enumerate(varies) if flag]
        return self._rotated(
            self.columns[:, chosen], varies, len(chosen) == 1 and self.spans_constant(varies)
        )

    def baseline(self) -> View | None:
        """Only the baseline varies. The columns of z that make up a constant, if any do, vary with it."""
        if self.constant is None:
            return None
        q = self.columns.shape[1]
        varies = (False,) * q
        if self.spans_constant((True,) * q):
            parts = torch.linalg.solve_triangular(self.columns[:q], self.constant[:q, None], upper=True)
            varies = tuple((parts[:, 0].abs() > 1e-7).tolist())
        return self._rotated(self.constant[:, None], varies, baseline=True)

    def _rotated(self, directions: Tensor, varies: tuple[bool, ...], baseline: bool) -> View:
        q = self.columns.shape[1]
        within_z = any(varies)  # then x is left as it is, so that every group keeps the same β
        basis, triangle = torch.linalg.qr(directions[:q] if within_z else directions, mode="complete")
        basis[:, : directions.shape[1]] *= triangle.diagonal().sign()
        rest = torch.eye(len(directions) - len(basis), dtype=basis.dtype, device=basis.device)
        return View(varies, baseline, directions.shape[1], torch.block_diag(basis, rest))
