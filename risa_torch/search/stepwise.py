"""Forward selection of features by score tests, and their addition to a design."""

import torch
from torch import Tensor

_UNEXPLAINED = 1e-7  # the share of a feature's sum of squares that the others must leave


def forward(
    features: Tensor,
    given: Tensor,
    score: Tensor,
    weight: Tensor,
    needed: float,
    variance: Tensor | None = None,
) -> list[int]:
    """The rows of ``features`` ``(d, n)`` that add most to ``given`` ``(g, n)``, one after another.

    Each must have a squared robust statistic above ``needed``, for Σ_i weight_i · score_i · feature_i. Each
    score's ``variance`` is by default its square.
    """
    score, weight = score.double().nan_to_num(0, 0, 0), weight.double()
    features, given = features.double(), given.double()
    metric = weight * (score.square() if variance is None else variance)
    # The features' Gram matrix under that metric is never formed. What ``given`` and the chosen features
    # explain of it is the product of ``shared`` and ``slopes``.
    shared, squares = features @ (given * metric).T, features.square() @ metric
    slopes = shared @ torch.linalg.pinv(given * metric @ given.T, hermitian=True)
    sums = features @ (weight * score) - slopes @ (given @ (weight * score))
    least, squares, chosen = _UNEXPLAINED * squares, squares - (slopes * shared).sum(1), []
    for _ in range(len(features)):
        best, j = torch.where(squares > least, sums.square() / squares, 0.0).max(0)
        if not best > needed:
            break
        chosen.append(k := int(j))
        products = features @ (features[k] * metric) - shared @ slopes[k]
        slope = products / products[k]
        shared, slopes = torch.column_stack([shared, products]), torch.column_stack([slopes, slope])
        squares, sums = squares - slope * products, sums - slope * sums[k]
    return chosen


def residual(values: Tensor, given: Tensor, weight: Tensor) -> Tensor:
    """Of weighted least squares on the rows of ``given``; exactly 0 if they span the values.

    ``values`` is ``(n,)`` or ``(k, n)``, and ``given`` is ``(g, n)`` or a batch of those.
    """
    inverse = torch.linalg.pinv(given * weight @ given.mT, hermitian=True)
    rest = values - weight * values @ given.mT @ inverse @ given
    return rest * (rest.norm(dim=-1, keepdim=True) > 1e-9 * values.norm(dim=-1, keepdim=True))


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
