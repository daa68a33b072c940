"""What the two estimators are told."""

from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.fusion.losses import Loss
from risa_torch.fusion.penalties import Penalty
from risa_torch.networks.own import MakeModule
from risa_torch.search.plan import Option


@dataclass(frozen=True)
class Settings:
    """The arguments in the form that the solvers take."""

    selection: str
    loss: Loss
    penalty: Penalty
    lambdas: Tensor | None
    n_groups: int | None
    max_groups: int | None
    fit_intercept: bool
    families: tuple[str, ...]  # the named ones to choose among; none for a flexible law alone
    cure: Option
    own_spread: Option
    over_time: Option
    rivals: bool  # whether groups must beat other explanations
    sparse_gate: bool  # whether the columns of w must earn their place in the gate
    start: str  # of the modified BIC's path: "ridge" or "search"
    standardize: bool
    tol: float
    max_iter: int
    device: torch.device | None
    dtype: torch.dtype
    seed: int
    network: str | MakeModule | None

    def generator(self) -> torch.Generator:
        """A private CPU generator: the global state is untouched, and every device sees the same draws."""
        return torch.Generator().manual_seed(self.seed)
