"""The model in which the effect of z is the same for all, made safe against covariates' own effects."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from risa_torch.inference.marker import Ranks
from risa_torch.mixture.families import get_family
from risa_torch.mixture.likelihood import by_parameter, rowwise
from risa_torch.mixture.newton import evaluate
from risa_torch.mixture.params import like
from risa_torch.ops import codes
from risa_torch.search.covariates import REACH, standardised
from risa_torch.search.moves import in_families
from risa_torch.search.plan import best_of
from risa_torch.search.prepare import Prepared
from risa_torch.search.search import Found
from risa_torch.search.stage import Candidate, Stage
from risa_torch.search.stepwise import beyond, forward, independent

_ROWS = 20_000  # of the shuffled data, on which the common effects' shapes are chosen
_LAWS = tuple(map(get_family, ("normal", "logistic", "extreme_value")))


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
    stage, z, whole = found.stage, prepared.source.z[prepared.order].T, prepared.views.whole
    fit = max((fit for fit in found.pool if fit.k == 1), key=lambda fit: (not fit.form.cure, fit.merit))
    fit = _log_concave(stage, Candidate(whole.adopt(fit.params, fit.view).with_form(cure=()), whole))
    data, weight = stage.data, stage.data.row_weight.double()
    predictors = []  # of each column of z
    if not fit.view.baseline:
        design, constant = torch.cat([data.z, data.x]), torch.ones_like(z[:1])
        columns = torch.cat([prepared.source.x[prepared.order], w], 1)
        shapes = _Shapes.of(columns[:, independent(standardised(columns).T) or [0]])
        for column in z:
            chosen = shapes.predicting(_residual(column, constant, weight), constant, weight)
            predictors.append(torch.cat([constant, chosen]))
        scores = rowwise(data, fit.params).score[0]
        own = shapes.predicting(scores[codes.LOCATION], design, weight)
        x = torch.cat([data.x, beyond(design, torch.cat([*predictors, own]))[0]])
        v = data.v if fit.form.spread_varies else data.v[:1]
        spread = (
            shapes.joined(_Shapes.of(z.T)).predicting(scores[codes.SCALE], v, weight).clamp(-REACH, REACH)
        )
        stage = stage.with_data(x=x, v=torch.cat([v, (spread - spread.mean(1, keepdim=True)).to(v)]))
        start = fit.params.widened(v=len(v)).widened(x=len(x), v=len(stage.data.v))
        fit = _log_concave(stage, fit.restarted(start.with_form(spread_varies=True)))
    [fit] = stage.finish([fit], tol=1e-6)
    data, rows, free = stage.data, rowwise(stage.data, fit.params), like(fit.params.free[0], weight)
    score, curvature = rows.score[0] * weight, rows.location_curvature[0] * weight
    information = evaluate(data, fit.params).information[0].double()[free][:, free]
    if predictors:
        # Censoring leaves an arm that lives longer with less information, so that is what z is centred by.
        informed = curvature[codes.LOCATION].clamp(min=0)
        z = torch.stack([_residual(*pair, informed) for pair in zip(z, predictors, strict=True)])
    return Adjusted(
        z,
        weight,
        score[codes.LOCATION],
        curvature[codes.LOCATION],
        by_parameter(data, fit.params, score)[free],
        by_parameter(data, fit.params, curvature)[free],
        torch.linalg.pinv(information.nan_to_num(0, 0, 0), hermitian=True),
    )


def _log_concave(stage: Stage, fit: Candidate) -> Candidate:
    """The best fit under a law whose score rises with the residual.

    A law with several peaks, or a cured share, can imitate the groups. Its score is then blind to who
    is in which.
    """
    return best_of(stage.finish(in_families(stage, fit, _LAWS)))


def _residual(values: Tensor, given: Tensor, weight: Tensor) -> Tensor:
    """Of weighted least squares on the rows of ``given``; exactly 0 if they span the values."""
    inverse = torch.linalg.pinv(given * weight @ given.T, hermitian=True)
    rest = values - inverse @ (given @ (weight * values)) @ given
    return rest * (rest.norm() > 1e-9 * values.norm())


@dataclass(frozen=True)
class _Shapes:
    """Each column, and the first three powers of its centred rank."""

    columns: Tensor  # (d, n)
    ranks: Tensor

    @classmethod
    def of(cls, columns: Tensor) -> "_Shapes":
        return cls(standardised(columns).T, 2 * Ranks.of(columns)(columns) - 1)

    def joined(self, other: "_Shapes") -> "_Shapes":
        return _Shapes(torch.cat([self.columns, other.columns]), torch.cat([self.ranks, other.ranks]))

    def predicting(self, score: Tensor, given: Tensor, weight: Tensor) -> Tensor:
        """The shapes ``(c, n)`` on which a score depends by more than the best useless one would."""
        d, some = len(self.columns), slice(_ROWS)
        features = torch.cat([self.columns[:, some], *(self.ranks[:, some] ** power for power in (1, 2, 3))])
        chosen = forward(features, given[:, some], score[some], weight[some], 2 * math.log(len(features)))
        rows = [self.ranks[j % d] ** (j // d) if j >= d else self.columns[j] for j in chosen]
        return torch.stack(rows) if rows else self.columns[:0]
