"""The model in which the effect of z is the same for all, made safe against covariates' own effects."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risa_torch.inference.marker import Ranks
from risa_torch.mixture.likelihood import by_parameter, rowwise
from risa_torch.mixture.newton import evaluate
from risa_torch.mixture.params import like
from risa_torch.ops import codes
from risa_torch.search.covariates import standardised
from risa_torch.search.plan import best_of
from risa_torch.search.prepare import Prepared
from risa_torch.search.search import Found
from risa_torch.search.stepwise import beyond, forward

_ROWS = 20_000  # of the shuffled data, on which the common effects' shapes are chosen
_NEEDED = 4.0  # a shape's squared statistic. It is low, since a needless one costs the test little


@dataclass(frozen=True)
class Adjusted:
    """Each subject's terms in that model, in the shuffled order and in float64."""

    z: Tensor  # (q, n): less what the covariates predict of it; 0 for a constant beside other columns
    weight: Tensor  # (n,)
    score: Tensor  # (n,): ∂ log L_i/∂ location, weighted
    curvature: Tensor  # (n,): minus its derivative in the location
    nuisance: Tensor  # (P, n): the weighted scores of the fitted parameters
    cross: Tensor  # (P, n): minus their derivatives in the location
    inverse: Tensor  # (P, P): of their information


def adjusted(prepared: Prepared, found: Found, w: Tensor) -> Adjusted:
    """Add to the search's best single group the shapes of x and ``w`` that predict the outcome or z.

    A false interaction then needs both to be misspecified. If z is a constant, its effect is the
    baseline, so a covariate's own effect is what is looked for, and nothing is added.
    """
    fit = best_of(fit for fit in found.pool if fit.k == 1)
    fit = replace(fit, params=prepared.views.whole.adopt(fit.params, fit.view), view=prepared.views.whole)
    stage, z = found.stage, prepared.source.z[prepared.order].T
    data, weight = stage.data, stage.data.row_weight.double()
    if not fit.view.baseline:
        design, constant = torch.cat([data.z, data.x]), torch.ones_like(z[:1])
        shapes = _Shapes.of(torch.cat([prepared.source.x[prepared.order], w], 1))
        score = rowwise(data, fit.params).score[0, codes.LOCATION]
        added, rests = [constant, shapes.predicting(score, design, weight)], []
        for column in z:
            centred = (column - column @ weight / weight.sum()) * (column.amin() < column.amax())
            added.append(shapes.predicting(centred, constant, weight, math.log(data.size * shapes.count)))
            known = torch.cat([constant, added[-1]])
            inverse = torch.linalg.pinv(known * weight @ known.T, hermitian=True)
            rest = centred - inverse @ (known @ (weight * centred)) @ known
            rests.append(rest * (rest.norm() > 1e-6 * centred.norm()))
        z = torch.stack(rests)
        stage = stage.with_data(x=torch.cat([data.x, beyond(design, torch.cat(added))[0]]))
        fit = fit.restarted(fit.params.widened(x=len(stage.data.x)))
    [fit] = stage.finish([fit], tol=1e-6)
    data, rows, free = stage.data, rowwise(stage.data, fit.params), like(fit.params.free[0], weight)
    score, curvature = rows.score[0] * weight, rows.location_curvature[0] * weight
    information = evaluate(data, fit.params).information[0].double()[free][:, free]
    return Adjusted(
        z,
        weight,
        score[codes.LOCATION],
        curvature[codes.LOCATION],
        by_parameter(data, fit.params, score)[free],
        by_parameter(data, fit.params, curvature)[free],
        torch.linalg.pinv(information.nan_to_num(0, 0, 0), hermitian=True),
    )


@dataclass(frozen=True)
class _Shapes:
    """Each column, and the first three powers of its centred rank."""

    columns: Tensor  # (d, n)
    ranks: Tensor

    @classmethod
    def of(cls, columns: Tensor) -> "_Shapes":
        return cls(standardised(columns).T, 2 * Ranks.of(columns)(columns) - 1)

    @property
    def count(self) -> int:
        return 4 * len(self.columns)

    def predicting(self, score: Tensor, given: Tensor, weight: Tensor, needed: float = _NEEDED) -> Tensor:
        """The shapes ``(c, n)`` on which a score depends."""
        d, some = len(self.columns), slice(_ROWS)
        features = torch.cat([self.columns[:, some], *(self.ranks[:, some] ** power for power in (1, 2, 3))])
        chosen = forward(features, given[:, some], score[some], weight[some], needed)
        rows = [self.ranks[j % d] ** (j // d) if j >= d else self.columns[j] for j in chosen]
        return torch.stack(rows) if rows else self.columns[:0]
