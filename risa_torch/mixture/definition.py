"""The model, defined once for fitting, for prediction and for the training loss.

Subject i is cured with probability c_i. Otherwise it is in group k with probability π_ik, and then

    log T_i = location_ik + σ_ik ε_i.

Under proportional hazards or odds, log T_i is first transformed, as ``transformation`` says. With a change
point it is then rescaled by the subject's late effect, as ``periods`` says. That effect, the location, log σ
and the logits of π and c are each a sum of linear terms. Shapes are ``(..., n, K)``, and an axis along which
a value is the same for all may have length 1.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from risa_torch.ops.codes import CURE, LATE_EFFECT, LOCATION, MEMBERSHIP, SCALE

NEVER = -1e30  # the log of a probability of 0, in a form whose derivatives stay finite


class Term(NamedTuple):
    """One part of a linear predictor."""

    predictor: int  # one of those in ``ops.codes``, but not SHAPE
    coefficients: Tensor  # (..., K or 1, d); without a design, the values themselves
    design: Tensor | None = None  # (n, d)


class Predictors(NamedTuple):
    location: Tensor
    log_sigma: Tensor
    log_prior: Tensor  # log π
    cure_logit: Tensor | None  # (..., n, 1)
    late_effect: Tensor | None = None  # (..., n, 1)


def linear_predictors(terms: Iterable[Term]) -> Predictors:
    """Add up the terms of each predictor."""
    sums: dict[int, Tensor] = {}
    for predictor, coefficients, design in terms:
        values = coefficients if design is None else design @ coefficients.mT
        sums[predictor] = sums[predictor] + values if predictor in sums else values
    log_prior = sums[MEMBERSHIP].log_softmax(-1)
    return Predictors(sums[LOCATION], sums[SCALE], log_prior, sums.get(CURE), sums.get(LATE_EFFECT))


def log_joint(
    if_uncured: Tensor, log_prior: Tensor, cure_logit: Tensor | None, censored: Tensor | None = None
) -> Tensor:
    """log P(the outcome, and group k), whose log-sum-exp over the groups is the log-likelihood.

    ``if_uncured`` is the outcome's log probability in each group. Only a ``censored`` subject may be
    cured; by default all are censored, which gives the survival function.
    """
    if cure_logit is None:
        return log_prior + if_uncured
    cured = (
        logsigmoid(cure_logit) if censored is None else torch.where(censored, logsigmoid(cure_logit), NEVER)
    )
    return log_prior + torch.logaddexp(if_uncured + logsigmoid(-cure_logit), cured)
