"""The model in which the effect of z is the same for all, made safe against covariates' own effects."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from risa_torch.data.standardize import standardised
from risa_torch.inference.shapes import Shapes
from risa_torch.mixture.families import CLASSICAL, get_family
from risa_torch.mixture.likelihood import by_parameter, of_block, rowwise
from risa_torch.mixture.newton import evaluate
from risa_torch.mixture.params import Params
from risa_torch.ops.codes import SCALE
from risa_torch.search.conversions import in_family
from risa_torch.search.covariates import REACH
from risa_torch.search.neighbours import with_other_changes
from risa_torch.search.prepare import Prepared
from risa_torch.search.sample import Fit, SearchSample, Start, best_of
from risa_torch.search.search import Found
from risa_torch.search.stepwise import beyond, independent, residual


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

    def moved(self, shift: Tensor) -> "Adjusted":
        """To first order, if ``shift`` ``(n,)`` were added to the location."""
        score, nuisance = self.score - self.curvature * shift, self.nuisance - self.cross * shift
        return replace(self, score=score, nuisance=nuisance)


def adjusted(prepared: Prepared, found: Found, w: Tensor) -> Adjusted:
    """Add to the search's best single group the terms in x and ``w`` that predict the outcome or z.

    A false interaction then needs both to be misspecified. If z is a constant, its effect is the
    baseline, so a covariate's own effect is what is looked for, and nothing is added.
    """
    sample, z = found.sample, prepared.source.z[prepared.order].T
    fit = _one_group(found)
    data, weight = sample.data, sample.data.row_weight.double()
    predictors = []  # of each column of z
    if not fit.spec.varying.baseline:
        design = torch.cat([data.z, data.x])
        columns = torch.cat([prepared.source.x[prepared.order], w], 1)
        shapes = Shapes.of(columns[:, independent(standardised(columns).T) or [0]])
        with_z = shapes.joined(Shapes.of(z.T))
        predictors = [_predictors(column, shapes, weight) for column in z]
        scores = rowwise(data, fit.params).score[0]
        own = shapes(shapes.predicting(of_block(fit.params, "beta", scores)[0], design, weight))
        x = torch.cat([data.x, beyond(design, torch.cat([*predictors, own]))[0]])
        of_scale = of_block(fit.params, "log_sigma", scores)[0]
        given = torch.cat([data.w[:1], data.columns(fit.params.layout, "spread")])
        spread = with_z(with_z.predicting(of_scale, given, weight, products=False)).clamp(-REACH, REACH)
        sample, added = sample.with_designs(beta=x).with_more_spread(spread - spread.mean(1, keepdim=True))
        fit = _log_concave(sample, fit.params.for_data(sample.data).but(spread=fit.spec.spread + added))
    [fit] = sample.fit([fit.start()], tol=1e-6)
    data, params, free = sample.data, fit.params, fit.params.free[0].nonzero()[0]
    rows = rowwise(data, params)
    information = torch.from_numpy(evaluate(data, params).information[0][free][:, free])
    score, curvature = rows.score[0] * weight, rows.location_curvature[0] * weight
    # A term is measured in units of σ. Otherwise its score would grow as σ falls, and where a change of pace
    # can make up for σ, projecting out that direction would take the term's whole signal with it.
    for channel in (params.layout.predictor == SCALE).nonzero()[0]:
        curvature[channel] -= of_block(params, "beta", score)[0]
    if predictors:
        # Censoring leaves an arm that lives longer with less information, so that is what z is centred by.
        informed = of_block(params, "beta", curvature)[0].clamp(min=0)
        z = torch.stack([residual(*pair, informed) for pair in zip(z, predictors, strict=True)])
    return Adjusted(
        z,
        weight,
        of_block(params, "beta", score)[0],
        of_block(params, "beta", curvature)[0],
        by_parameter(data, params, score)[free.tolist()],
        by_parameter(data, params, curvature)[free.tolist()],
        torch.linalg.pinv(information.nan_to_num(0, 0, 0), hermitian=True).to(weight),
    )


def _one_group(found: Found) -> Fit:
    """Without a cure. A change with time that lost to groups is left out, since it would imitate them."""
    sample, fits = found.sample, [fit for fit in found.ranking.fits if fit.k == 1]
    params = best_of([fit for fit in fits if not fit.spec.cure] or fits).params.but(cure=())
    spec = found.fit.spec
    if spec.effects_differ and not (spec.changes_with_time or sample.plan.n_groups):
        return _log_concave(sample, params.as_spec(params.spec.constant_in_time()))
    return _with_periods(sample, _log_concave(sample, params))


def _log_concave(sample: SearchSample, params: Params) -> Fit:
    """The best fit under a law whose score rises with the residual.

    A law with several peaks, or a cured share, can imitate the groups. Its score is then blind to who
    is in which.
    """
    laws = sample.plan.transformed_near(params.spec.family)
    if sample.plan.named or not laws:
        laws = [*map(get_family, CLASSICAL), *laws]
    return best_of(sample.fit([Start(in_family(sample.data, params, law)) for law in laws]))


def _with_periods(sample: SearchSample, fit: Fit) -> Fit:
    """Where the effect may change with time, let it, whether or not the criterion would.

    Otherwise a covariate that predicts early failure would pass for a modifier.
    """
    specs = [fit.spec] if fit.spec.late else [spec for spec in with_other_changes(sample, fit) if spec.late]
    starts = [Start(fit.params.as_spec(spec)) for spec in dict.fromkeys(specs)]
    return best_of(sample.fit(starts) or [fit])


def _predictors(column: Tensor, shapes: Shapes, weight: Tensor) -> Tensor:
    """A constant, and the terms that predict a column of z."""
    constant = torch.ones_like(column[None])
    terms = shapes.predicting(residual(column, constant, weight), constant, weight)
    return torch.cat([constant, shapes(terms)])
