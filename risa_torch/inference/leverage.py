"""Each cluster's share of the information, which gives its leverage and the degrees of freedom.

Without clusters each subject is one. The formulas are Bell and McCaffrey's for a weighted regression, here
with the curvature of a subject's log-likelihood as its weight.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from risa_torch.mixture.data import MixtureData
from risa_torch.mixture.params import Params
from risa_torch.ops.codes import ALL_GROUPS, LOCATION
from risa_torch.search.sampling import cluster_sums

Z95 = 1.959963984540054
MANY = 50  # degrees of freedom, from which normal limits are used. They then cover in 94.4% or more
_MOST_TERMS = 30  # of the series for (I − B)^(−½), which has no limit where a cluster's share is 1
_ALONE = 0.95  # the leverage from which a cluster leaves no residual to speak of
_AT_ONCE = 2**20  # coefficients × subjects


@dataclass(frozen=True)
class Student:
    """The t distribution of each of P coefficients. With its quantiles, torch alone can predict."""

    degrees_of_freedom: Tensor  # (P,)
    quantile: Tensor  # (P,): 97.5%

    @classmethod
    def of(cls, degrees_of_freedom: Tensor, device: torch.device) -> "Student | None":
        """From values on the host. None if the normal distribution serves for all."""
        if (degrees_of_freedom >= MANY).all():
            return None
        from scipy.special import stdtrit

        few, values = degrees_of_freedom < MANY, degrees_of_freedom.clamp(1, MANY)
        quantile = values.new_tensor(stdtrit(values.numpy(), 0.975))
        return cls(*torch.stack([values.where(few, torch.inf), quantile.where(few, Z95)]).to(device))


@dataclass(frozen=True)
class Leverage:
    """Subject i holds the information b_i b_iᵀ within each part of θ, and all together hold J.

    The effects on log time are one part, and each other channel is one.
    """

    design: Tensor  # (P, n): b
    together: Tensor  # (P, P): 1 for two free entries of one part, and otherwise 0
    inverse: Tensor  # (P, P): of J
    cluster: Tensor | None

    @classmethod
    def of(
        cls, data: MixtureData, params: Params, curvature: Tensor, membership: Tensor, cluster: Tensor | None
    ) -> "Leverage":
        """From the subjects' ``curvature`` ``(n,)`` in the location and their ``membership`` ``(K, n)``."""
        layout, root = params.layout, (curvature.nan_to_num(0).clamp(min=0) * data.row_weight).sqrt()
        weights, columns = {ALL_GROUPS: root, **dict(enumerate(membership * root))}, data.design(layout)
        entries = zip(layout.group[layout.channel].tolist(), layout.column.tolist(), strict=True)
        design = torch.stack([weights[group] * columns[column] for group, column in entries])
        part, free = (
            np.where(layout.predictor[layout.channel] == LOCATION, -1, layout.channel),
            params.free[0],
        )
        together = torch.from_numpy((part[:, None] == part) & free[:, None] & free).double()
        inverse = torch.linalg.pinv((design @ design.T).to(together) * together, hermitian=True)
        together, inverse = torch.stack([together, inverse * together]).to(design)
        return cls(design, together, inverse, cluster)

    def enlarged(self, sums: Tensor) -> Tensor:
        """The clusters' scores ``(P, G)`` times (I − B)^(−½), where B is a cluster's information times J⁻¹.

        The binomial series needs no matrix for each cluster, and soon ends if their shares are small.
        """
        total = term = sums
        for k in range(_MOST_TERMS):
            each = self.together @ (self.inverse @ term)[:, self.cluster].mul_(self.design)
            term = cluster_sums(each.mul_(self.design), self.cluster) * (k + 0.5) / (k + 1)
            total = total + term
            if term.norm() < 1e-4 * total.norm():
                break
        return total

    def degrees_of_freedom(self, slopes: Tensor, own: Tensor) -> Tensor:
        """Satterthwaite's, on the host, for combinations ``(m, P)`` of θ; 0 if one rests on one cluster.

        ``own`` ``(n,)`` is the part of each subject's variance that is estimated from its own score.
        """
        solved = slopes.to(self.design) @ self.inverse
        parts = solved.split(1 + _AT_ONCE // len(own))
        found = torch.cat([self._shares(part @ self.design, own).norm(dim=1) ** -2 for part in parts]).cpu()
        if few := (found < 2 * MANY).nonzero()[:, 0].tolist():  # elsewhere the leverages hardly matter
            found[few] = torch.stack([self._with_leverage(solved[j], own) for j in few]).cpu()
        return found.double()

    def _shares(self, influence: Tensor, own: Tensor) -> Tensor:
        """Each cluster's part of the variance. It overwrites the subjects' ``influence``."""
        total = influence.square_().sum(-1, keepdim=True).clamp(min=torch.finfo(influence.dtype).tiny)
        return cluster_sums(influence.mul_(own), self.cluster).div_(total)

    def _with_leverage(self, solved: Tensor, own: Tensor) -> Tensor:
        """A cluster that has drawn the fit towards itself says less about the variance."""
        influence, used = solved @ self.design, self.together @ solved.abs() > 0
        moved = cluster_sums(self.design * influence, self.cluster) * used[:, None]
        leverage = (self.inverse @ moved * moved).sum(0) / cluster_sums(influence.square(), self.cluster)
        shares, leverage = self._shares(influence, own), leverage.nan_to_num(0, 0).clamp(max=_ALONE)
        found = (1 / (shares.square() / (1 - leverage)).sum()).clamp(min=1)
        return found if self.cluster is None else found.where((shares * (leverage >= _ALONE)).sum() < 0.1, 0)
