"""The λ path as one batch, its groups, and the modified BIC."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from risa_torch.data.memory import at_once
from risa_torch.data.standardize import Scaling
from risa_torch.errors import InputError
from risa_torch.fusion.admm import Responses, Tick, solve_admm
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
    """The fusion estimator's solutions at L values of λ.

    Attributes:
        lambdas, n_groups, mbic: ``(L,)``: each λ, its number of groups and its modified BIC.
        loss: ``(L,)``: the mean weighted loss.
        iterations, converged: ``(L,)``: how many ADMM iterations ran, and whether the stopping rule was met.
        primal, dual: ``(L, most iterations)``: ADMM's residuals, with NaN after it stopped.
        beta: ``(L, p)``: the common effects, after the intercept if there is one.
        alpha, labels: ``(L, n_rows, q)`` and ``(L, n_rows)``: each subject's effects and group. A model that
            was saved without its subjects has neither.
        n_rows: The number of rows that the path used.
    """

    lambdas: Tensor
    n_groups: Tensor
    loss: Tensor
    mbic: Tensor
    iterations: Tensor
    converged: Tensor
    primal: Tensor
    dual: Tensor
    beta: Tensor
    alpha: Tensor
    labels: Tensor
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
        """A DataFrame with one row for each λ."""
        import pandas as pd

        columns = {field.name: getattr(self, field.name).tolist() for field in fields(self)[:6]}
        return pd.DataFrame(columns).rename(columns={"lambdas": "lambda"}).set_index("lambda")


_COLUMNS = [field.name for field in fields(FusionPath) if field.name != "n_rows"]


@dataclass(frozen=True)
class Solutions:
    """What a solver found for a batch of problems. The fields are as in ``ADMMSolution``."""

    alpha: Tensor
    beta: Tensor
    y: Tensor
    labels: Tensor  # (b, n)
    iterations: Tensor
    converged: Tensor
    primal: Tensor
    dual: Tensor


def restore_path(path: FusionPath, scaling: Scaling) -> FusionPath:
    """Express a standardised path's coefficients in the user's units."""
    alpha, beta = scaling.restore(path.alpha, path.beta)
    return replace(path, alpha=alpha, beta=beta)


def published_grid() -> Tensor:
    """λ = 0.8, 1.0, …, 4. The paper gives no grid; this one suits the scale of its examples only."""
    return torch.arange(4, 21, dtype=torch.float64, device="cpu") / 5


def modified_bic(mean_loss: Tensor, n_groups: Tensor, n: int, q: int, p: int) -> Tensor:
    """log(mean weighted loss) + C_n · log(n)/n · (K̂q + p), with C_n = log(nq + p)."""
    size = (n_groups * q + p).to(mean_loss.dtype)
    return mean_loss.log() + math.log(n * q + p) * math.log(n) / n * size


def _pair_bytes(n: int, q: int, dtype: torch.dtype) -> int:
    """Of one problem's ν."""
    return n_pairs(n) * q * dtype.itemsize


def has_room(z: Tensor) -> bool:
    """For the pairs of the subjects of ``z`` ``(..., q, n)``."""
    return _pair_bytes(z.shape[-1], z.shape[-2], z.dtype) <= LIMIT_BYTES


def check_size(n: int, q: int, dtype: torch.dtype) -> None:
    """Refuse to run ADMM on too many rows."""
    if (size := _pair_bytes(n, q, dtype)) > LIMIT_BYTES:
        raise InputError(
            f"ADMM on all pairs of {n:,} rows with q = {q} needs {size / 2**30:,.1f} GiB for each lambda, "
            f"over the limit of {LIMIT_BYTES / 2**30:g} GiB. Use RISAModel(), or selection='mbic' with its "
            "own start and grid, whose costs are linear in the rows; or fit a random subsample."
        )


def _joined(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate along the first axis. Records of unequal length are padded with NaN."""
    if parts[0].ndim == 2 and parts[0].is_floating_point():
        longest = max(part.shape[1] for part in parts)
        parts = [
            torch.nn.functional.pad(part, (0, longest - part.shape[1]), value=math.nan) for part in parts
        ]
    return torch.cat(list(parts))


def trace_paths(
    data: FusionData, lambdas: Tensor, loss: Loss, solve: Callable[[FusionData, Tensor, Tensor], Solutions]
) -> list[FusionPath]:
    """Solve and score each data set at every λ, in batches within ``BATCH_BYTES``.

    ``solve`` takes a batch's data, the index of each problem's data set, and its λ.
    """
    (n_sets, d, n), q, count = data.design.shape, data.q, len(lambdas)
    size = max(1, at_once(BATCH_BYTES, data.y.device) // max(_pair_bytes(n, q, data.y.dtype), 1))
    lambdas = lambdas.to(data.y)

    def score(problems: Tensor) -> list[Tensor]:
        source, lam = problems // count, lambdas[problems % count]
        part = data.take(source)
        found = solve(part, source, lam)
        n_groups = found.labels.amax(1) + 1
        mean_loss = (part.weights * loss.value(found.y - part.fitted(found.alpha, found.beta))).mean(1)
        mbic = modified_bic(mean_loss, n_groups, n, q, d - q).nan_to_num(torch.inf, torch.inf, -torch.inf)
        summary = [lam, n_groups, mean_loss, mbic, found.iterations, found.converged]
        return [*summary, found.primal, found.dual, found.beta, found.alpha.mT, found.labels]

    parts = [score(some) for some in torch.arange(n_sets * count, device=lambdas.device).split(size)]
    columns = [_joined(column).unflatten(0, (n_sets, count)) for column in zip(*parts, strict=True)]
    return [_path_of([column[k] for column in columns], n) for k in range(n_sets)]


def _path_of(columns: Sequence[Tensor], n_rows: int) -> FusionPath:
    return FusionPath(**dict(zip(_COLUMNS, columns, strict=True)), n_rows=n_rows)


def joined(paths: Sequence[FusionPath]) -> FusionPath:
    """One data set's paths, end to end."""
    return _path_of([_joined([getattr(path, name) for path in paths]) for name in _COLUMNS], paths[0].n_rows)


def solve_paths(
    data: FusionData,
    start: tuple[Tensor, Tensor],
    lambdas: Tensor,
    loss: Loss,
    penalty: Penalty,
    *,
    tol: float,
    max_iter: int,
    tick: Tick | None = None,
    responses: Responses | None = None,
) -> list[FusionPath]:
    """Solve each data set at every λ, each from the data set's own start, by Algorithm 1.

    ``responses``, one row a data set, replace ``data.y`` before each iteration.
    """
    check_size(data.y.shape[1], data.q, data.y.dtype)

    def solve(part: FusionData, source: Tensor, lam: Tensor) -> Solutions:
        alpha, beta, own = start[0][source], start[1][source], responses and responses.take(source)
        found = solve_admm(
            part, alpha, beta, lam, loss, penalty, tol=tol, max_iter=max_iter, tick=tick, responses=own
        )
        labels = fused_labels(found.alpha, found.nu, lam, penalty.vartheta)
        return Solutions(
            labels=labels, **{name: value for name, value in vars(found).items() if name != "nu"}
        )

    return trace_paths(data, lambdas, loss, solve)
