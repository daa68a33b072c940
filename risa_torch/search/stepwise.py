"""Forward selection of features by score tests, and their addition to a design."""

import torch
from torch import Tensor

_UNEXPLAINED = 1e-7  # the share of a feature's sum of squares that the others must leave


def forward(features: Tensor, given: Tensor, score: Tensor, weight: Tensor, needed: float) -> list[int]:
    """The rows of ``features`` ``(d, n)`` that add most to ``given`` ``(g, n)``, one after another.

    Each must have a squared robust statistic above ``needed``, for Σ_i weight_i · score_i · feature_i.
    """
    rows = torch.cat([given, features]).double() * score.nan_to_num(0, 0, 0)
    gram, sums, chosen = (rows * weight) @ rows.T, rows @ weight.double(), []
    least, g = _UNEXPLAINED * gram.diagonal()[len(given) :], len(given)
    slopes = gram[g:, :g] @ torch.linalg.pinv(gram[:g, :g], hermitian=True)
    gram, sums = gram[g:, g:] - slopes @ gram[:g, g:], sums[g:] - slopes @ sums[:g]
    for _ in range(len(features)):
        best, j = torch.where(gram.diagonal() > least, sums.square() / gram.diagonal(), 0.0).max(0)
        if not best > needed:
            break
        chosen.append(int(j))
        slopes = gram[chosen[-1]] / gram[chosen[-1], chosen[-1]]
        gram, sums = gram - slopes[:, None] * gram[chosen[-1]], sums - slopes * sums[chosen[-1]]
    return chosen


def independent(rows: Tensor) -> list[int]:
    """Those of the ``rows`` ``(d, n)`` that the earlier ones do not span."""
    gram, kept = (rows.double() @ rows.double().T).cpu(), []
    least = (_UNEXPLAINED * gram.diagonal()).tolist()
    for j in range(len(rows)):
        if gram[j, j] > least[j]:
            kept.append(j)
            gram = gram - gram[:, j, None] * gram[j] / gram[j, j]
    return kept


def beyond(design: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal rows that extend an orthonormal ``design`` ``(g, n)`` to span ``features`` ``(d, n)``.

    Also returns the matrix that makes them from the rows of both, with a column for each of those.
    """
    rows, g = torch.cat([design, features.to(design)]).double(), len(design)
    kept = independent(rows)
    factor = torch.linalg.cholesky(rows[kept] @ rows[kept].T / rows.shape[1])
    picks = torch.eye(len(rows), dtype=rows.dtype, device=rows.device)[kept]
    matrix = torch.linalg.solve_triangular(factor, picks, upper=False)[g:]
    return (matrix @ rows).to(design), matrix
