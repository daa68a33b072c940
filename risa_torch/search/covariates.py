"""The columns of x that the spread or the cured share should be tried with."""

import torch
from torch import Tensor

from risa_torch.data.standardize import standardised
from risa_torch.mixture.blocks import choice_cost
from risa_torch.mixture.likelihood import by_parameter, of_block, rowwise
from risa_torch.search.sample import Fit, SearchSample

REACH = 3.0  # standard deviations from the mean beyond which a covariate moves σ no further


def spread_features(columns: Tensor) -> Tensor:
    """Covariates as they enter log σ."""
    return standardised(columns).clamp(-REACH, REACH)


def promising_columns(sample: SearchSample, fit: Fit) -> tuple[list[int], list[int]]:
    """Up to three columns of x for log σ, and as many for the cure logit, the strongest first.

    Their robust score statistics exceed what a column adds to the criterion. Trying them all would take
    too long, and with few events the likelihood ratio alone would let in too many.
    """
    plan, params, spec = sample.plan, fit.params, fit.spec
    if not plan.p or not (plan.automatic or spec.cure):
        return [], []
    data = sample.seen(spec.varying)
    scores, statistics = rowwise(data, params).score[0], data.z.new_zeros(2, plan.p)
    fitted = by_parameter(data, params, scores)
    if plan.automatic:
        added = data.designs["spread"][: plan.p] * of_block(params, "log_sigma", scores)
        statistics[0] = _statistics(added, fitted, data.row_weight)
    if spec.cure:
        added = data.designs["cure"][-plan.p :] * of_block(params, "cure", scores)
        statistics[1] = _statistics(added, fitted, data.row_weight)
    size = int(params.free.sum())
    needed = sample.price(spec, size + 1) - sample.price(spec, size) + choice_cost(plan.p)
    spread, cure = (
        sorted((j for j, value in enumerate(row) if value > needed), key=lambda j: -row[j])[:3]
        for row in statistics.tolist()
    )
    return spread, cure


def _statistics(added: Tensor, fitted: Tensor, weight: Tensor) -> Tensor:
    """For each row of subjects' scores in ``added``, with the ``fitted`` parameters' projected out."""
    gram = fitted * weight @ fitted.T
    gram.diagonal().mul_(1 + 1e-6).add_(1e-9)  # a parameter that is held has no score
    rest = added - torch.linalg.solve_ex(gram, fitted * weight @ added.T).result.T @ fitted
    variance = rest.square() @ weight + 1e-4 * added.square() @ weight  # a column that is in already has none
    return ((rest @ weight).square() / variance).nan_to_num(0)
