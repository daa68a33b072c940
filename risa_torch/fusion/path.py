"""The λ path as one batch, its groups, and the modified BIC."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from risa_torch.errors import InputError
from risa_torch.fusion.admm import Responses, solve_admm
from risa_torch.fusion.losses import Loss
from risa_torch.fusion.penalties import Penalty
from risa_torch.fusion.problem import FusionData
from risa_torch.ops import fused_labels, n_pairs

if TYPE_CHECKING:
    import pandas as pd

BATCH_BYTES = 2**29  # problems are solved together while their ν fits in this
LIMIT_BYTES = 2**32  # the largest ν of a single problem: n = 32,768 at q = 1 in float64


@dataclass(frozen=True)
class FusionPath:
    """One data set's solutions at L values of λ. A model saved without subjects has no alpha or labels."""

    lambdas: Tensor  # (L,)
    n_groups: Tensor  # (L,)
    loss: Tensor  # (L,): the mean weighted loss
    mbic: Tensor  # (L,)
    iterations: Tensor  # (L,)
    converged: Tensor  # (L,)
    primal: Tensor  # (L, most iterations), NaN after a problem stopped
    dual: Tensor  # (L, most iterations)
    beta: Tensor  # (L, p), with the intercept first if there is one
    alpha: Tensor  # (L, n_rows, q)
    labels: Tensor  # (L, n_rows)
    n_rows: int

    @property
    def best(self) -> int:
        """The index of the least modified BIC."""
        return int(self.mbic.argmin())

    @property
    def mbic_n_groups(self) -> int:
        """The number of groups that the modified BIC chooses."""
        return int(self.n_groups[self.best])

    def to_frame(self) -> "pd.DataFrame":
        """One row for each λ."""
        import pandas as pd

        columns = {field.name: getattr(self, field.name).tolist() for field in fields(self)[:6]}
        return pd.DataFrame(columns).rename(columns={"lambdas": "lambda"}).set_index("lambda")


def published_grid() -> Tensor:
    """λ = 0.8, 1.0, …, 4. The paper gives no grid; this one suits the scale of its examples only."""
    return torch.arange(4, 21, dtype=torch.float64, device="cpu") / 5


def modified_bic(mean_loss: Tensor, n_groups: Tensor, n: int, q: int, p: int) -> Tensor:
    """log(mean weighted loss) + C_n · log(n)/n · (K̂q + p), with C_n = log(nq + p)."""
    size = (n_groups * q + p).to(mean_loss.dtype)
    return mean_loss.log() + math.log(n * q + p) * math.log(n) / n * size


def check_size(n: int, q: int, dtype: torch.dtype) -> int:
    """Return the bytes of one problem's ν, or refuse a fit that would need too many."""
    size = n_pairs(n) * q * dtype.itemsize
    if size > LIMIT_BYTES:
        raise InputError(
            f"An exact all-pairs fit of {n:,} rows with q = {q} needs {size / 2**30:,.1f} GiB for each "
            f"lambda, over the limit of {LIMIT_BYTES / 2**30:g} GiB. Use RISAModel(), whose cost is linear "
            "in the rows, or fit a random subsample."
        )
    return size


def solve_paths(
    data: FusionData,
    start: tuple[Tensor, Tensor],
    lambdas: Tensor,
    loss: Loss,
    penalty: Penalty,
    *,
    tol: float,
    max_iter: int,
    tick: Callable[[int], object] | None = None,
    responses: Responses | None = None,
) -> list[FusionPath]:
    """Solve each data set at every λ, each from the data set's own start, within ``BATCH_BYTES``.

    ``responses``, one row a data set, replace ``data.y`` before each iteration.
    """
    (n_sets, d, n), q, count = data.design.shape, data.q, len(lambdas)
    at_once = max(1, BATCH_BYTES // check_size(n, q, data.y.dtype))
    lambdas = lambdas.to(data.y)

    def solve(problems: Tensor) -> list[Tensor]:
        source, lam = problems // count, lambdas[problems % count]
        part, alpha, beta = data.take(source), start[0][source], start[1][source]
        own = responses and responses.take(source)
        found = solve_admm(
            part, alpha, beta, lam, loss, penalty, tol=tol, max_iter=max_iter, tick=tick, responses=own
        )
        labels = fused_labels(found.alpha, found.nu, lam, penalty.vartheta)
        n_groups = labels.amax(1) + 1
        mean_loss = (part.weights * loss.value(found.y - part.fitted(found.alpha, found.beta))).mean(1)
        mbic = modified_bic(mean_loss, n_groups, n, q, d - q).nan_to_num(torch.inf, torch.inf, -torch.inf)
        summary = [lam, n_groups, mean_loss, mbic, found.iterations, found.converged]
        return [*summary, found.primal, found.dual, found.beta, found.alpha.mT, labels]

    parts = [solve(some) for some in torch.arange(n_sets * count, device=lambdas.device).split(at_once)]
    longest = max(part[6].shape[1] for part in parts)
    for part in parts:
        part[6:8] = [torch.nn.functional.pad(r, (0, longest - r.shape[1]), value=math.nan) for r in part[6:8]]
    columns = [torch.cat(column).unflatten(0, (n_sets, count)) for column in zip(*parts, strict=True)]
    names = [field.name for field in fields(FusionPath)]
    return [
        FusionPath(**{name: column[k] for name, column in zip(names, columns, strict=False)}, n_rows=n)
        for k in range(n_sets)
    ]
